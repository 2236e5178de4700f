use async_trait::async_trait;
use secure_msg::apdu::{Command, Response};
use secure_msg::atr::Atr;
use zeroize::Zeroizing;

use crate::link::{Reply, Request, SlotState, State};
use crate::{ErrorKind, Reader, Result, printable};

/// The most that [`ApduChannel::exchange`] gathers, and in how many parts.
const MAX_GATHERED: usize = 1 << 20;
const MAX_PARTS: usize = 8192;

/// Something that runs APDUs: a [`Card`], or a secure channel around one.
#[async_trait]
pub trait ApduChannel: Send {
    /// Sends one APDU, once, and returns the answer as it is.
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response>;

    /// As [`transmit`](Self::transmit), but corrects the length once after `6Cxx`, with which a
    /// card says that it has not run the command, and gathers what `61xx` announces.
    async fn exchange(&mut self, apdu: &[u8]) -> Result<Response> {
        let mut command = Zeroizing::new(apdu.to_vec());
        let (mut data, mut corrected, mut has_run) = (Vec::new(), false, false);
        for _ in 0..MAX_PARTS {
            let response = self.transmit(&command).await;
            let response = response.map_err(|e| if has_run { e.after_sending() } else { e })?;
            let next = match (response.status.bytes(), Command::parse(&command)) {
                ([0x6C, le], Ok(sent)) if !corrected && response.data.is_empty() => {
                    corrected = true;
                    sent.with_short_le(le).encode().ok()
                }
                ([0x61, le], _) => {
                    (corrected, has_run) = (false, true);
                    Command::get_response(plain_class(apdu), le).encode().ok()
                }
                _ => None,
            };
            data.extend_from_slice(&response.data);
            match next {
                None => return Ok(Response::new(data, response.status)),
                Some(_) if data.len() > MAX_GATHERED => break,
                Some(next) => command = next.into(),
            }
        }
        let message = format!(
            "the card's answer goes on past the limit of {MAX_GATHERED} bytes or {MAX_PARTS} parts"
        );
        Err(ErrorKind::TooLong.with(message).after_sending())
    }
}

pub(crate) fn encode(command: Command<'_>) -> Result<Zeroizing<Vec<u8>>> {
    command.encode().map(Zeroizing::new).map_err(|cause| ErrorKind::TooLong.with(cause.to_string()))
}

/// The class of a GET RESPONSE: the command's logical channel and nothing else, except for GSM.
fn plain_class(apdu: &[u8]) -> u8 {
    match apdu.first().copied().unwrap_or(0) {
        class @ (0xA0 | 0xFF) => class,
        class if class & 0x40 != 0 => class & 0x4F,
        class => class & 0x03,
    }
}

#[async_trait]
impl<T: ApduChannel + ?Sized> ApduChannel for Box<T> {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        (**self).transmit(apdu).await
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

    /// Waits for a card, however long. An error means that the reader is closed.
    pub async fn wait_for_card(&self) -> Result<()> {
        self.wait_until(|slot| slot.is_some_and(|slot| slot.insertion.is_some())).await
    }

    /// Powers the card if it is off, and returns a handle to it.
    pub async fn connect(&self) -> Result<Card> {
        self.power_on(false).await
    }

    /// Powers the card anew. Earlier handles to it no longer work.
    pub async fn reset(&self) -> Result<Card> {
        self.power_on(true).await
    }

    async fn power_on(&self, anew: bool) -> Result<Card> {
        let Reply { data, card, .. } =
            self.reader.call(Request::PowerOn { slot: self.number, anew }).await?;
        Ok(Card { slot: self.clone(), id: card, atr: data })
    }

    /// A number that no other stay of a card in this slot has.
    pub(crate) fn insertion(&self) -> Option<u64> {
        self.of(&self.reader.state().borrow())?.insertion
    }

    pub(crate) async fn wait_until_ended(&self, insertion: Option<u64>) {
        let _ = self.wait_until(|slot| slot.and_then(|slot| slot.insertion) != insertion).await;
    }

    async fn wait_until(&self, holds: impl Fn(Option<&SlotState>) -> bool) -> Result<()> {
        let mut state = self.reader.state().clone();
        let came = state.wait_for(|state| holds(self.of(state))).await.is_ok();
        if came { Ok(()) } else { Err(self.reader.end()) }
    }

    fn of<'a>(&self, state: &'a State) -> Option<&'a SlotState> {
        state.slots.get(usize::from(self.number)).filter(|_| state.down.is_none())
    }
}

/// A powered card. Once it has been removed or reset, or the link has broken, the handle is dead:
/// an APDU meant for this card never reaches the next.
#[derive(Debug, Clone)]
pub struct Card {
    slot: Slot,
    id: u64,
    atr: Vec<u8>,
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

    /// Cuts its power.
    pub async fn power_off(self) -> Result<()> {
        let request = Request::PowerOff { slot: self.slot.number, card: self.id };
        self.slot.reader.call(request).await.map(drop)
    }

    /// Waits until this handle is dead.
    pub async fn removed(&self) {
        let is_dead = |slot: Option<&SlotState>| !slot.is_some_and(|slot| slot.powers(self.id));
        let _ = self.slot.wait_until(is_dead).await;
    }
}

#[async_trait]
impl ApduChannel for Card {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        if apdu.len() < 4 {
            return Err(ErrorKind::Usage.with("an APDU has at least 4 bytes"));
        }
        let (slot, card, apdu) = (self.slot.number, self.id, apdu.to_vec().into());
        let reply = self.slot.reader.call(Request::Transmit { slot, card, apdu }).await?;
        Response::parse(reply.data).map_err(|_| {
            ErrorKind::Card.with("the card's answer has no status word").after_sending()
        })
    }
}
