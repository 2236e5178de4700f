//! Slots, and the cards in them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cardbridge_runtime::{Instant, timeout, timeout_at};
use secure_msg::apdu::Response;
use secure_msg::atr::Atr;
use secure_msg::class_cc::SlotFacts;
use secure_msg::exchange::Dialect;

use super::channel::{ApduChannel, follow};
use crate::error::Cause;
use crate::link::request::{ClaimGuard, PowerMode, Reply, Request};
use crate::link::state::{ClaimStage, Id, State, Turns};
use crate::reader::handle::Reader;
use crate::{Error, ErrorKind, Result, printable};

/// How long a caller waits while another finds out whether it wants the card.
const LONGEST_TRIAL: Duration = Duration::from_secs(30);
/// How long a firm claim has to end before others are refused. One that was just dropped on another
/// thread needs a moment.
const RELEASE_TIME: Duration = Duration::from_millis(200);

impl Reader {
    /// All the slots.
    ///
    /// # Errors
    ///
    /// Why this link reaches no slot: [`Unsupported`](crate::ErrorKind::Unsupported) for a reader
    /// that carries no APDUs, for example.
    pub fn slots(&self) -> Result<Vec<Slot>> {
        let state = self.state().borrow();
        state.info.slots.clone()?;
        let numbers =
            (0..=u8::MAX).take(state.slots.len()).filter(|&number| state.info.follows_slot(number));
        Ok(numbers.map(|number| Slot::new(self.clone(), number)).collect())
    }

    /// One slot, counted from 0.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if there is no such slot, or the error of
    /// [`slots`](Self::slots).
    pub fn slot(&self, number: u8) -> Result<Slot> {
        let slots = self.slots()?;
        let count = slots.len();
        slots.into_iter().find(|slot| slot.number == number).ok_or_else(|| {
            ErrorKind::Usage.with(match self.link().only_slot {
                Some(only) => format!("the reader was opened for slot {only} alone"),
                None => format!("there is no slot {number}: the reader has {count}, from 0"),
            })
        })
    }

    /// Waits until the reader has this slot. A shared reader gains slots when another reader joins it.
    ///
    /// # Errors
    ///
    /// Why the reader has closed, once it has.
    pub async fn wait_for_slot(&self, number: u8) -> Result<Slot> {
        let slot = Slot::new(self.clone(), number);
        self.wait_until(|state| state.slot(number).is_some() && state.info.follows_slot(number))
            .await?;
        Ok(slot)
    }
}

/// One of a reader's slots. It stays valid across cards and reconnections.
#[derive(Debug, Clone)]
pub struct Slot {
    reader: Reader,
    number: u8,
}

impl Slot {
    pub(crate) fn new(reader: Reader, number: u8) -> Self {
        Self { reader, number }
    }

    /// Its number, from 0.
    pub fn number(&self) -> u8 {
        self.number
    }

    /// Whether the link is up and a card is in.
    pub fn has_card(&self) -> bool {
        self.insertion().is_some()
    }

    /// Whether a card is in.
    ///
    /// # Errors
    ///
    /// Why the link is down, while it is.
    pub fn presence(&self) -> Result<bool> {
        let state = self.reader.state().borrow();
        match &state.down {
            Some(cause) => Err(cause.clone()),
            None => Ok(self.insertion_in(&state).is_some()),
        }
    }

    /// Waits for a card, however long.
    ///
    /// # Errors
    ///
    /// Why the reader has closed, once it has.
    pub async fn wait_for_card(&self) -> Result<()> {
        self.reader.wait_until(|state| self.insertion_in(state).is_some()).await
    }

    /// Powers the card if it is off, and returns a handle to it.
    ///
    /// Callers of this method share the card, which keeps its power until
    /// [`power_off`](Card::power_off) or until the reader is closed. To have it for yourself, use
    /// [`claim`](Self::claim).
    ///
    /// # Errors
    ///
    /// [`NoCard`](crate::ErrorKind::NoCard) if the slot is empty, [`Card`](crate::ErrorKind::Card)
    /// if the card is mute, [`Busy`](crate::ErrorKind::Busy) if another user has it, or any [error
    /// of the link](crate#errors).
    pub async fn connect(&self) -> Result<Card> {
        self.power_on(None, PowerMode::Keep).await
    }

    /// Powers the card anew. Earlier handles to it no longer work.
    ///
    /// # Errors
    ///
    /// [`NoCard`](crate::ErrorKind::NoCard) if the slot is empty, [`Card`](crate::ErrorKind::Card)
    /// if the card is mute, [`Busy`](crate::ErrorKind::Busy) if another user has it, or any [error
    /// of the link](crate#errors).
    pub async fn reset(&self) -> Result<Card> {
        self.power_on(None, PowerMode::Reset).await
    }

    pub(crate) async fn power_on(
        &self,
        guard: Option<Arc<ClaimGuard>>,
        mode: PowerMode,
    ) -> Result<Card> {
        let claim = guard.as_ref().map(|guard| guard.id);
        let reply =
            self.call_past_claims(|| Request::PowerOn { slot: self.number, claim, mode }).await?;
        Ok(Card {
            slot: self.clone(),
            id: reply.card,
            insertion: reply.insertion,
            atr: reply.data,
            turns: reply.turns.unwrap_or_default(),
            _claim: guard,
        })
    }

    /// What is known of the slot without touching its card.
    pub(crate) async fn facts(&self) -> Result<SlotFacts> {
        Ok(SlotFacts::parse(&self.reader.call(Request::Describe { slot: self.number }).await?.data))
    }

    /// A handle to the card, if someone who holds no claim has powered it.
    pub(crate) fn shared_card(&self) -> Option<Card> {
        let state = self.reader.state().borrow();
        let slot = state.slot(self.number)?;
        let card = slot.powered_card().filter(|card| card.claim.is_none())?;
        Some(Card {
            slot: self.clone(),
            id: card.id,
            insertion: slot.insertion,
            atr: card.atr.to_vec(),
            turns: card.turns.clone(),
            _claim: None,
        })
    }

    /// Makes a request that another's claim would stop, and waits for a claim that is about to end.
    pub(crate) async fn call_past_claims(&self, request: impl Fn() -> Request) -> Result<Reply> {
        let mut deadline = None;
        loop {
            let busy = match self.reader.call(request()).await {
                Err(error) if error.has_cause(Cause::SlotClaimed) => error,
                other => return other,
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + LONGEST_TRIAL);
            let is_decided = |state: &State| self.claim_stage(state) != Some(ClaimStage::Trial);
            let is_not_firm = |state: &State| self.claim_stage(state) != Some(ClaimStage::Firm);
            let has_ended = timeout_at(deadline, self.reader.wait_until(is_decided)).await.is_ok()
                && timeout(RELEASE_TIME, self.reader.wait_until(is_not_firm)).await.is_ok();
            if !has_ended || Instant::now() >= deadline {
                return Err(busy);
            }
        }
    }

    /// Waits until nobody holds a claim on the slot, or until the reader is closed.
    pub(crate) async fn wait_until_unclaimed(&self) {
        let _ = self.reader.wait_until(|state| self.claim_stage(state).is_none()).await;
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Names the time that the present card spends in the slot.
    pub(crate) fn insertion(&self) -> Option<Id> {
        self.insertion_in(&self.reader.state().borrow())
    }

    /// A count that grows each time that the reader vouches for a removal.
    pub(crate) fn proven_removals(&self) -> u64 {
        let state = self.reader.state().borrow();
        state.slots.get(usize::from(self.number)).map_or(0, |slot| slot.proven_removals)
    }

    /// Waits until the card of `insertion` has left or is in doubt.
    pub(crate) async fn wait_until_ended(&self, insertion: Option<Id>) {
        let _ = self.reader.wait_until(|state| self.insertion_in(state) != insertion).await;
    }

    fn insertion_in(&self, state: &State) -> Option<Id> {
        state.slot(self.number)?.shown_insertion()
    }

    fn claim_stage(&self, state: &State) -> Option<ClaimStage> {
        state.claims.get(&self.number).map(|claim| claim.stage)
    }
}

/// A powered card. At any sign that it has been removed or has lost its power, and when the link
/// breaks, the handle dies: an APDU meant for this card never reaches the next.
///
/// All handles to one card take turns, in any task or thread. No APDU comes between the steps of another
/// handle's [`exchange`](ApduChannel::exchange).
#[derive(Debug, Clone)]
pub struct Card {
    slot: Slot,
    id: Id,
    insertion: Option<Id>,
    atr: Vec<u8>,
    turns: Turns,
    /// Keeps the claim under which it was powered.
    _claim: Option<Arc<ClaimGuard>>,
}

impl Card {
    /// Its answer to reset.
    pub fn atr(&self) -> &[u8] {
        &self.atr
    }

    /// The historical bytes of its ATR, made [`printable`]. TLS-SE takes them as the card's name.
    pub fn name(&self) -> String {
        Atr::parse(&self.atr).map(|atr| printable(atr.historical)).unwrap_or_default()
    }

    /// Its slot.
    pub fn slot(&self) -> &Slot {
        &self.slot
    }

    /// The insertion during which it was powered.
    pub(crate) fn insertion(&self) -> Option<Id> {
        self.insertion
    }

    /// Passes a program's command on, and its answer back. Neither need be an APDU: DESFire's own can
    /// be as short as a byte.
    pub(crate) async fn pass_through(&self, command: &[u8]) -> Result<Vec<u8>> {
        if command.is_empty() {
            return Err(ErrorKind::Usage.with("the command is empty"));
        }
        let (slot, card, apdu) = (self.slot.number, self.id, command.to_vec().into());
        let answer = self.slot.reader.call(Request::Transmit { slot, card, apdu }).await?.data;
        if answer.is_empty() { Err(no_status_word()) } else { Ok(answer) }
    }

    /// Asks for T=`number`, which may reset the card. The slot's facts tell whether it has worked.
    #[cfg(any(feature = "share", all(unix, feature = "driver")))]
    pub(crate) async fn choose_protocol(&self, number: u8) -> Result<()> {
        let request = Request::ChooseProtocol { slot: self.slot.number, card: self.id, number };
        self.slot.reader.call(request).await.map(drop)
    }

    /// Cuts its power. A reader that cannot do that resets the card instead.
    ///
    /// # Errors
    ///
    /// [`Card`](crate::ErrorKind::Card) if the reader can do neither, or any [error of the
    /// link](crate#errors).
    pub async fn power_off(self) -> Result<()> {
        let request = Request::PowerOff { slot: self.slot.number, card: self.id };
        self.slot.reader.call(request).await.map(drop)
    }

    /// Waits until this handle is dead.
    pub async fn removed(&self) {
        let is_dead = |state: &State| {
            !state.slot(self.slot.number).is_some_and(|slot| slot.has_handle(self.id))
        };
        let _ = self.slot.reader.wait_until(is_dead).await;
    }
}

#[async_trait]
impl ApduChannel for Card {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        let _turn = self.turns.take().await;
        InTurn(self).send(apdu).await
    }

    async fn exchange(&mut self, apdu: &[u8]) -> Result<Response> {
        let _turn = self.turns.take().await;
        follow(&mut InTurn(self), Dialect::Iso, apdu).await
    }
}

/// A handle whose turn it is.
struct InTurn<'a>(&'a Card);

impl InTurn<'_> {
    async fn send(&self, apdu: &[u8]) -> Result<Response> {
        if apdu.len() < 4 {
            return Err(ErrorKind::Usage.with("an APDU has at least 4 bytes"));
        }
        Response::parse(self.0.pass_through(apdu).await?).map_err(|_| no_status_word())
    }
}

#[async_trait]
impl ApduChannel for InTurn<'_> {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        self.send(apdu).await
    }
}

fn no_status_word() -> Error {
    ErrorKind::Card.with("the card's answer has no status word").after_sending()
}
