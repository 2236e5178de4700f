//! One command for a slot and its answer, over CCID or in Direct's class `CC`.

use secure_msg::Protocol;
use secure_msg::Wiped;
use secure_msg::ccid::{self, Icc, Outcome, block, error, kind};
use secure_msg::class_cc::{ALONE, SIDE_BY_SIDE};
use secure_msg::direct::{Status, class};

use super::commands::{Commands, header_of, waits_for};
use super::in_flight::{Awaits, malformed, refusal};
use super::notifications::Question;
use super::slot_answer::SlotAnswer;
use crate::error::{Answer, Cause};
use crate::{Error, ErrorKind, Remedy, Result, Retry};

impl Commands {
    /// A reader may give a long response in blocks, each of which is asked for (CCID 1.1, 6.2.1).
    pub(super) async fn slot_command(&self, command: ccid::Message<'_>) -> Result<SlotAnswer> {
        let ccid::Message { kind, slot, .. } = command;
        self.mailbox().notifications.movements.remove(&slot);
        let mut answer = self.one_block(&command).await?;
        match answer.block {
            block::WHOLE => return Ok(answer),
            block::FIRST if kind == kind::XFR_BLOCK => {}
            _ => return Err(no_answer()),
        }
        while answer.block != block::LAST {
            let mut command = self.next_ccid(kind, slot, &[]);
            command.parameters[1] = block::NEXT;
            let next = self.one_block(&command).await.map_err(Error::after_sending)?;
            if next.outcome == Outcome::Failed(error::ICC_MUTE) {
                return Ok(next);
            }
            answer.append(next).map_err(|_| no_answer())?;
        }
        Ok(answer)
    }

    async fn one_block(&self, command: &ccid::Message<'_>) -> Result<SlotAnswer> {
        let frame = match self.slots {
            Protocol::Direct => self.class_cc(command).await?,
            _ => self.ccid(command).await?,
        };
        let reply = ccid::Message::parse(&frame).map_err(malformed)?;
        let answer = SlotAnswer::of(&reply);
        if !reply.answers(command) || answer.outcome == Outcome::MoreTime {
            return Err(no_answer());
        }
        self.question_stale_status(command.slot, answer.icc);
        Ok(answer)
    }

    /// An answer and a notification come on two endpoints, so either may be the older. If they differ on
    /// whether there is a card, the reader is asked once more.
    fn question_stale_status(&self, slot: u8, icc: Icc) {
        let has_moved = self.mailbox().notifications.movements.contains_key(&slot);
        if has_moved && self.publisher.is_present(slot) != Some(icc != Icc::Absent) {
            self.mailbox().notifications.ask(slot, Question::Routine);
        }
    }

    async fn class_cc(&self, command: &ccid::Message<'_>) -> Result<Wiped> {
        let message = Wiped::from(command.encode().map_err(malformed)?);
        let status = if self.is_side_by_side() {
            let awaits = Awaits::SideBySide(header_of(command));
            let patience = self.patience(waits_for(command), message.len());
            let answer =
                self.exchange_direct(class::CC, SIDE_BY_SIDE, &message, awaits, patience).await;
            match answer.as_ref().err().and_then(Error::reader_status) {
                Some(status) => Status(status),
                None => return answer,
            }
        } else {
            match self.direct(waits_for(command), class::CC, ALONE, &message).await? {
                (Status::DONE, frame) => return Ok(frame.into()),
                (status, _) => status,
            }
        };
        Err(match status {
            Status::UNKNOWN_CLASS | Status::UNKNOWN_INSTRUCTION => ErrorKind::Unsupported
                .with("the reader has no APDU class (CC) on Direct")
                .answered(Answer::Reader(status.0))
                .with_cause(Cause::NoClassCc)
                .with_remedy(Remedy::UseCcid)
                .after_sending(),
            Status::DENIED | Status::AUTHENTICATION if self.key.is_none() => {
                needs_key().answered(Answer::Reader(status.0))
            }
            _ => refusal(status),
        })
    }

    /// The error for a command that failed with `bError` = `code`.
    pub(super) fn slot_failure(&self, slot: u8, icc: Icc, code: u8) -> Error {
        let (kind, what) = match (code, icc) {
            (error::DENIED, _) if self.key.is_none() => {
                return needs_key().answered(Answer::Ccid(code));
            }
            (error::SLOT_BUSY, _) => (ErrorKind::Busy, "is held by another program".into()),
            (error::TIMED_OUT, _) if self.slots == Protocol::Direct => {
                let what = "timed out at the shared reader, whose own timeout may be too short";
                return ErrorKind::Timeout
                    .with(format!("the card in slot {slot} {what}"))
                    .answered(Answer::Ccid(code))
                    .after_sending();
            }
            (error::BAD_SLOT, _) => {
                (ErrorKind::Card, "is out of reach: the reader denies that slot".into())
            }
            (_, Icc::Absent) => (ErrorKind::CardRemoved, "was removed".into()),
            (error::BAD_LENGTH, _) => (ErrorKind::TooLong, "was refused that length".into()),
            (error::OVERRUN, _) => (ErrorKind::TooLong, "gave more than a frame carries".into()),
            (error::ICC_MUTE, _) => (ErrorKind::Card, "is mute, or was removed or reset".into()),
            _ => (ErrorKind::Card, format!("failed with CCID error {code:02X}{}", meaning(code))),
        };
        kind.with(format!("the card in slot {slot} {what}"))
            .answered(Answer::Ccid(code))
            .after_sending()
    }
}

/// What a reader says of a card's contacts.
fn meaning(code: u8) -> &'static str {
    match code {
        error::PARITY => ": its characters arrive damaged; clean its contacts",
        error::BAD_ATR_START | error::BAD_ATR_CHECKSUM => ": its ATR is not valid",
        error::PROTOCOL_NOT_SUPPORTED => ": it has no protocol and rate in common with the reader",
        error::PROCEDURE_BYTE => ": it breaks the rules of T=0, or the APDU has the wrong case",
        _ => "",
    }
}

fn needs_key() -> Error {
    let error = ErrorKind::Refused.with("the reader lets no host at its cards without a key");
    error
        .with_retry(Retry::Useless)
        .with_cause(Cause::NoReaderKey)
        .with_remedy(Remedy::GiveReaderKey)
}

fn no_answer() -> Error {
    let message = "the reader's response does not answer the command; the session is over";
    ErrorKind::Protocol.with(message).after_sending()
}
