//! Powering a card for its user, and taking from it all that the user has left in it.

use secure_msg::Protocol;
use secure_msg::ccid::{Icc, Outcome, error, kind};
use secure_msg::class_cc::{KEEPS_SLOT, ONLY_IF_FREE};

use super::commands::Commands;
use super::request::PowerMode;
use super::slots::insist_while;
use super::state::{Id, Power, PoweredCard, Turns};
use crate::error::Cause;
use crate::retry::SLOT_COMMAND_TRIES;
use crate::{Error, ErrorKind, Result};

/// Whether a slot still has its user once its card is off. A reader with several hosts wants to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterPowerOff {
    Keep,
    Release,
}

/// What a reader has made of a PowerOff.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PowerCut {
    Done,
    /// The card keeps its power, and so its PIN.
    Ignored,
    /// The same, and the reader has said so with an error that may pass.
    Refused,
}

impl Commands {
    pub(super) async fn power_on(
        &self,
        slot: u8,
        claim: Option<Id>,
        mode: PowerMode,
    ) -> Result<PoweredCard> {
        self.check_slot(slot)?;
        self.publisher.check_claim(slot, claim)?;
        if let Power::On(card) = self.publisher.power(slot)
            && card.claim == claim
            && mode == PowerMode::Keep
        {
            return Ok(card);
        }
        for _ in 0..SLOT_COMMAND_TRIES {
            let atr = self.power_cycle(slot, mode).await.map_err(|error| match error.kind() {
                ErrorKind::CardRemoved => no_card(slot),
                _ => error.before_sending(),
            })?;
            // The claim may have been dropped meanwhile. The card is then still owed its power-off.
            if claim.is_some_and(|claim| !self.publisher.is_claimed_by(slot, claim)) {
                return Err(
                    ErrorKind::CardRemoved.with(format!("the claim on slot {slot} has ended"))
                );
            }
            // If a card moved meanwhile, the ATR may be that of one which has left.
            if !self.mailbox().notifications.movements.contains_key(&slot) {
                let card = PoweredCard {
                    id: Id::unique(),
                    atr: atr.into(),
                    claim,
                    turns: Turns::default(),
                };
                self.publisher.set_power(slot, Power::On(card.clone()));
                self.publisher.set_kept(slot, false);
                self.publisher.set_said_out(slot, false);
                return Ok(card);
            }
            let question = self.mailbox().notifications.questions.remove(&slot);
            if let Some(question) = question {
                self.settle_question(slot, question).await.map_err(Error::before_sending)?;
            }
        }
        Err(ErrorKind::CardRemoved.with(format!("the card in slot {slot} keeps coming and going")))
    }

    /// Some readers answer a PowerOn for a card that has power with its old ATR, so such a card is powered
    /// off first. If the reader cannot do that, the PowerOn is all that is left.
    async fn power_cycle(&self, slot: u8, mode: PowerMode) -> Result<Vec<u8>> {
        let mut cut = PowerCut::Done;
        if self.publisher.power(slot) != Power::Off {
            cut = self.insist_on_cut(slot, AfterPowerOff::Keep).await?;
        }
        // Whatever the answer, or with none, the card may have power from here on.
        self.publisher.set_power(slot, Power::Abandoned);
        let mut command = self.next_ccid(kind::POWER_ON, slot, &[]);
        if mode == PowerMode::ResetIfFree && self.slots == Protocol::Direct {
            command.parameters[1] = ONLY_IF_FREE;
        }
        let answer = self.slot_command(command).await?;
        if cut != PowerCut::Done && answer.outcome == Outcome::Done {
            self.publisher.warn_once_of_kept_power();
        }
        self.take_in(slot, answer).map_err(|error| match (cut, error.kind()) {
            (PowerCut::Ignored | PowerCut::Refused, ErrorKind::Card) => cannot_clear(slot, error),
            _ => error,
        })
    }

    pub(super) async fn insist_on_power_off(&self, slot: u8, after: AfterPowerOff) -> Result<()> {
        let cut = self.insist_on_cut(slot, after).await?;
        self.while_owed(slot, || self.reset_after(cut, slot)).await
    }

    async fn insist_on_cut(&self, slot: u8, after: AfterPowerOff) -> Result<PowerCut> {
        match self.while_owed(slot, || self.cut_power(slot, after)).await {
            Err(error) if error.kind() == ErrorKind::Card => Ok(PowerCut::Refused),
            cut => cut,
        }
    }

    /// Tries again for as long as the policy allows, and the card is still owed its power-off.
    async fn while_owed<T, F>(&self, slot: u8, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let is_still_owed =
            |error: &Error| !error.ends_session() && self.publisher.power(slot) == Power::Abandoned;
        insist_while(is_still_owed, attempt).await
    }

    /// Cuts the card's power, or else resets it. After an error the card is still owed that, unless this
    /// host may not touch it.
    pub(super) async fn power_off(&self, slot: u8, after: AfterPowerOff) -> Result<()> {
        self.reset_after(self.cut_power(slot, after).await?, slot).await
    }

    async fn cut_power(&self, slot: u8, after: AfterPowerOff) -> Result<PowerCut> {
        self.publisher.set_power(slot, Power::Abandoned);
        let mut command = self.next_ccid(kind::POWER_OFF, slot, &[]);
        let is_kept = after == AfterPowerOff::Keep && self.is_side_by_side();
        if is_kept {
            command.parameters[0] = KEEPS_SLOT;
            self.publisher.set_kept(slot, true);
        }
        let icc = self.slot_command(command).await.and_then(|answer| match answer.outcome {
            // This reader has no way to cut the power, whatever it says of the card.
            Outcome::Failed(error::NOT_SUPPORTED) if answer.icc != Icc::Absent => Ok(Icc::Active),
            Outcome::Failed(code) if !answer.tells_status() => {
                Err(self.slot_failure(slot, answer.icc, code))
            }
            _ => Ok(answer.icc),
        });
        let icc = match icc {
            Ok(icc) => icc,
            Err(error) if error.kind() == ErrorKind::CardRemoved => Icc::Absent,
            Err(error) => {
                if error.has_cause(Cause::NoReaderKey) {
                    self.publisher.set_power(slot, Power::Off);
                }
                return Err(error);
            }
        };
        self.publisher.set_status(slot, icc);
        self.publisher.set_kept(slot, is_kept && icc != Icc::Absent);
        Ok(if icc == Icc::Active { PowerCut::Ignored } else { PowerCut::Done })
    }

    /// Resets a card that has kept its power. CCID has no command for that but PowerOn, and a reader that
    /// only repeats the old ATR cannot be told from one that resets.
    async fn reset_after(&self, cut: PowerCut, slot: u8) -> Result<()> {
        if cut == PowerCut::Done {
            return Ok(());
        }
        let answer = self.slot_command(self.next_ccid(kind::POWER_ON, slot, &[])).await?;
        match answer.outcome {
            Outcome::Failed(code) if !answer.tells_status() && answer.icc != Icc::Absent => {
                Err(cannot_clear(slot, self.slot_failure(slot, answer.icc, code)))
            }
            _ => {
                self.publisher.warn_once_of_kept_power();
                // After a refusal the card is still owed its power-off, which a chore tries again.
                if cut == PowerCut::Ignored {
                    self.publisher.set_power(slot, Power::Inherited);
                }
                self.publisher.set_status(slot, answer.icc);
                Ok(())
            }
        }
    }
}

fn cannot_clear(slot: u8, cause: Error) -> Error {
    ErrorKind::Card
        .with(format!(
            "the reader can neither power off nor reset the card in slot {slot}, so a PIN may still \
             be presented: take the card out"
        ))
        .with_cause(Cause::CardNotCleared)
        .caused_by(cause)
}

fn no_card(slot: u8) -> Error {
    ErrorKind::NoCard.with(format!("slot {slot} has no card"))
}
