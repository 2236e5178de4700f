//! Faults of a firmware that announces commands side by side. Each acts on the sound one's responses.

use secure_msg::Protocol;
use secure_msg::ccid::{self, Outcome, error};
use secure_msg::class_cc::SIDE_BY_SIDE;
use secure_msg::device::Request;
use secure_msg::direct::{self, Status, class};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SideBySideBug {
    NoSequence,
    DeafWhileBusy,
    TakesBusySlot,
    NoSignsOfLife,
}

/// What it has seen of one session.
#[derive(Default)]
pub(super) struct SideBySideSpoiler {
    is_in_use: bool,
    /// The slot that has last asked for more time, until it has answered.
    working: Option<u8>,
}

impl SideBySideSpoiler {
    pub(super) fn handle_command(&mut self, via: Protocol, plain: &[u8]) {
        if let Some(Request::Reader(asked)) = Request::parse(via, plain) {
            self.is_in_use |= (asked.class, asked.code) == (class::CC, SIDE_BY_SIDE);
        }
    }

    /// A plain Direct response as it is to leave, if at all.
    pub(super) fn spoil(&mut self, bug: SideBySideBug, plain: Vec<u8>) -> Option<Vec<u8>> {
        if !self.is_in_use {
            return Some(plain);
        }
        let response = direct::Message::parse(&plain).ok()?;
        let for_slot =
            ccid::Message::parse(response.data).ok().filter(|_| response.class == class::CC);
        let is_for_another =
            self.working.is_some_and(|slot| for_slot.is_none_or(|reply| reply.slot != slot));
        if bug == SideBySideBug::DeafWhileBusy && is_for_another {
            return None;
        }
        let Some(mut reply) = for_slot else { return Some(plain) };
        self.working = (reply.outcome() == Outcome::MoreTime).then_some(reply.slot);
        match (bug, reply.outcome()) {
            (SideBySideBug::NoSequence, _) => reply.sequence = 0,
            (SideBySideBug::TakesBusySlot, Outcome::Failed(error::SLOT_BUSY)) => {
                reply.parameters = [0; 3]
            }
            (SideBySideBug::NoSignsOfLife, Outcome::MoreTime) => return None,
            _ => {}
        }
        direct::Message::response(class::CC, Status::DONE, &reply.encode().ok()?).encode().ok()
    }
}
