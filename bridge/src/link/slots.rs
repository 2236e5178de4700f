//! The slots: their status, and the APDUs for their cards.

use cardbridge_runtime::{Instant, sleep_until};
use futures_util::future::join_all;
use secure_msg::Protocol;
use secure_msg::ccid::{Icc, Outcome, error, kind};
use secure_msg::class_cc::{ASKS_FOR_FACTS, ASKS_FOR_FEATURES, Features, SlotFacts};
use secure_msg::direct::{CC_OVERHEAD, Status, class, control, item};

use super::commands::Commands;
use super::event::Event;
use super::notifications::{Movement, Question};
use super::slot_answer::SlotAnswer;
use super::state::{Id, Power};
use crate::retry::{Decision, Failure, Goal, Retries};
use crate::{Error, ErrorKind, Result, Retry};

/// How far slots are probed on a reader that does not tell how many it has.
const MAX_PROBED: u8 = 16;
/// `bError` values of the vendor's firmware: the card was removed, and it was powered down.
const VENDOR_CARD_LOST: [u8; 2] = [0xC1, 0xC2];

impl Commands {
    /// The first command of a session for the slots. It shows whether a protocol has slots at all, and
    /// in class `CC` it learns what the reader announces.
    pub(super) async fn first_status(&self, slot: u8) -> Result<(Icc, Features)> {
        let is_class_cc = self.slots == Protocol::Direct;
        let last_ticket = self.publisher.read(|state| state.info.features.ticket);
        let data = match &last_ticket {
            Some(ticket) if is_class_cc => &ticket[..],
            _ => &[],
        };
        let ask = || async {
            let mut command = self.next_ccid(kind::GET_SLOT_STATUS, slot, data);
            command.parameters[0] = if is_class_cc { ASKS_FOR_FEATURES } else { 0 };
            let answer = self.slot_command(command).await?;
            let features =
                if is_class_cc { Features::parse(&answer.data) } else { Features::default() };
            Ok((self.status_in(slot, &answer)?, features))
        };
        insist(ask).await
    }

    /// The state of every slot at the start of a session, given that of the first one that is wanted.
    pub(super) async fn read_slots(&self, first: Icc) -> Result<Vec<Icc>> {
        if let Some(slot) = self.only_slot {
            return Ok([vec![Icc::Absent; slot.into()], vec![first]].concat());
        }
        let count = match self.capabilities.slot_count {
            Some(count) => Some(count),
            None => self.ask_slot_count().await?,
        };
        let ask = |slot| async move {
            match count {
                Some(_) => insist(|| self.ask_status(slot)).await,
                // One false answer would hide the later slots for the whole session.
                None => match self.ask_status(slot).await {
                    Err(error) if error.ccid_error() == Some(error::BAD_SLOT) => {
                        self.ask_status(slot).await
                    }
                    status => status,
                },
            }
        };
        let mut cards = vec![first];
        let others: Vec<_> = (1..count.unwrap_or(MAX_PROBED)).collect();
        // Each batch is seen through, so that no command is left in flight.
        for batch in others.chunks(self.busy_slots()) {
            for status in join_all(batch.iter().copied().map(ask)).await {
                match status {
                    Ok(icc) => cards.push(icc),
                    Err(error) if error.ccid_error() == Some(error::BAD_SLOT) => return Ok(cards),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(cards)
    }

    async fn ask_slot_count(&self) -> Result<Option<u8>> {
        let asked = [item::SLOT_COUNT];
        match self.instruction(self.control, class::CONTROL, control::GET_DATA, &asked).await {
            Ok((Status::DONE, data)) if data.len() == 1 => Ok(Some(data[0])),
            Err(error) if error.ends_session() => Err(error),
            _ => Ok(None),
        }
    }

    /// Publishes the slots that the reader has gained. Their status is asked for as a chore.
    pub(super) async fn add_new_slots(&self) -> Result<()> {
        self.mailbox().notifications.has_unknown_slots = false;
        let known = self.publisher.read(|state| state.slots.len());
        if self.only_slot.is_some() || known == 0 {
            return Ok(());
        }
        let count = self.ask_slot_count().await?.unwrap_or(0);
        for slot in (0..count).skip(known) {
            self.publisher.add_slot();
            self.mailbox().notifications.ask(slot, Question::Routine);
        }
        Ok(())
    }

    async fn ask_status(&self, slot: u8) -> Result<Icc> {
        let answer = self.slot_command(self.next_ccid(kind::GET_SLOT_STATUS, slot, &[])).await?;
        self.status_in(slot, &answer)
    }

    fn status_in(&self, slot: u8, answer: &SlotAnswer) -> Result<Icc> {
        match answer.outcome {
            // Some readers fail a GetSlotStatus for an empty slot, each with an error of its own.
            Outcome::Failed(error::ICC_MUTE) => Ok(answer.icc),
            Outcome::Failed(code)
                if code != error::BAD_SLOT
                    && code != error::SLOT_BUSY
                    && answer.icc == Icc::Absent =>
            {
                Ok(Icc::Absent)
            }
            Outcome::Failed(code) => Err(self.slot_failure(slot, answer.icc, code)),
            _ => Ok(answer.icc),
        }
    }

    /// Asks for a slot's status, and publishes it.
    pub(super) async fn settle_question(&self, slot: u8, question: Question) -> Result<()> {
        let Some(was_present) = self.publisher.is_present(slot) else { return Ok(()) };
        let icc = self.ask_status(slot).await?;
        let has_lost_power =
            icc == Icc::Inactive && matches!(self.publisher.power(slot), Power::On(_));
        self.publisher.set_status(slot, icc);
        // A notification that has come meanwhile has its own question.
        if !self.mailbox().notifications.movements.contains_key(&slot) {
            self.publisher.set_said_out(slot, false);
        }
        if was_present && icc != Icc::Absent && (question == Question::Swap || has_lost_power) {
            self.publisher.announce(Event::CardRemoved { slot });
            self.publisher.announce(Event::CardInserted { slot });
        }
        Ok(())
    }

    pub(super) async fn transmit(&self, slot: u8, card: Id, apdu: &[u8]) -> Result<Vec<u8>> {
        self.publisher.read(|state| state.info.check_apdus())?;
        if !self.is_alive(slot, card) {
            let message =
                format!("the card in slot {slot} was removed or reset; connect to it again");
            return Err(ErrorKind::CardRemoved.with(message));
        }
        let (len, limit) = (apdu.len(), self.max_apdu());
        if len > limit {
            let message = format!("an APDU of {len} bytes is over this link's limit of {limit}");
            return Err(ErrorKind::TooLong.with(message));
        }
        let answer = self.slot_command(self.next_ccid(kind::XFR_BLOCK, slot, apdu)).await?;
        // After a removal alone the answer can only be this card's. After an arrival it may not be.
        if self.mailbox().notifications.movements.get(&slot) == Some(&Movement::Arrival) {
            let message = format!("the card in slot {slot} was swapped during the command");
            return Err(ErrorKind::CardRemoved.with(message).after_sending());
        }
        self.take_in(slot, answer)
    }

    fn max_apdu(&self) -> usize {
        let overhead = if self.slots == Protocol::Direct { CC_OVERHEAD } else { 0 };
        self.max_payload(self.slots).saturating_sub(overhead)
    }

    /// CCID has no question for a slot's facts. Class `CC` has, and so has the stand-in for a PC/SC reader.
    fn knows_facts(&self) -> bool {
        self.slots == Protocol::Direct || self.capabilities.ordinary
    }

    /// A reader that tells no facts could not say whether it has worked, and is not asked.
    pub(super) async fn choose_protocol(&self, slot: u8, card: Id, number: u8) -> Result<()> {
        if self.knows_facts() && self.is_alive(slot, card) {
            let mut command = self.next_ccid(kind::SET_PARAMETERS, slot, &[]);
            command.parameters[0] = number;
            self.take_in(slot, self.slot_command(command).await?)?;
        }
        Ok(())
    }

    /// What the reader says of a slot, with this link's own limit on APDUs.
    pub(super) async fn facts(&self, slot: u8) -> Result<SlotFacts> {
        self.check_slot(slot)?;
        let mut facts = SlotFacts::default();
        if self.knows_facts() {
            let mut command = self.next_ccid(kind::GET_SLOT_STATUS, slot, &[]);
            command.parameters[0] = ASKS_FOR_FACTS;
            facts = SlotFacts::parse(&self.slot_command(command).await?.data);
        }
        let own_limit = u32::try_from(self.max_apdu()).unwrap_or(u32::MAX);
        facts.max_apdu = Some(facts.max_apdu.map_or(own_limit, |limit| limit.min(own_limit)));
        Ok(facts)
    }

    pub(super) fn is_alive(&self, slot: u8, card: Id) -> bool {
        self.publisher.read(|state| state.slot(slot).is_some_and(|slot| slot.has_handle(card)))
    }

    pub(super) fn check_slot(&self, slot: u8) -> Result<()> {
        self.publisher.read(|state| state.info.slots.clone())?;
        match self.publisher.is_present(slot) {
            Some(_) => Ok(()),
            None => Err(ErrorKind::Usage.with(format!("there is no slot {slot}"))),
        }
    }

    /// Publishes what an answer says of the slot, and returns its data or its failure.
    pub(super) fn take_in(&self, slot: u8, answer: SlotAnswer) -> Result<Vec<u8>> {
        let Outcome::Failed(code) = answer.outcome else {
            self.publisher.set_status(slot, answer.icc);
            return Ok(answer.data);
        };
        let error = self.slot_failure(slot, answer.icc, code);
        let is_in_use = matches!(self.publisher.power(slot), Power::On(_));
        let is_about_card = !matches!(code, error::SLOT_BUSY | error::DENIED);
        let is_lost = answer.icc != Icc::Active
            || matches!(code, error::ICC_MUTE | error::TIMED_OUT)
            || VENDOR_CARD_LOST.contains(&code);
        if error.kind() == ErrorKind::CardRemoved {
            self.publisher.card_is_out(slot);
        } else if is_in_use && is_about_card && is_lost {
            self.publisher.doubt_card(slot);
        }
        if is_about_card && is_lost {
            self.mailbox().notifications.ask(slot, Question::Routine);
        }
        Err(error)
    }
}

/// Asks again while the failure may pass. Unlike an APDU, a question does no harm when it runs twice.
async fn insist<T, F: Future<Output = Result<T>>>(ask: impl Fn() -> F) -> Result<T> {
    insist_while(may_pass, ask).await
}

/// Tries again after each error that `is_worth_a_try`, for as long as the policy allows.
pub(super) async fn insist_while<T, F: Future<Output = Result<T>>>(
    is_worth_a_try: impl Fn(&Error) -> bool,
    attempt: impl Fn() -> F,
) -> Result<T> {
    let mut retries = Retries::new(Goal::SlotCommand);
    loop {
        let error = match attempt().await {
            Err(error) if is_worth_a_try(&error) => error,
            result => return result,
        };
        let Decision::TryAt(time) = retries.handle_failure(Failure::of(&error), Instant::now())
        else {
            return Err(error);
        };
        sleep_until(time).await;
    }
}

fn may_pass(error: &Error) -> bool {
    !error.ends_session() && error.retry() == Retry::MayHelp
}
