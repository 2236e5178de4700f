//! What the firmware hands to the task around it.

use std::time::Duration;

use secure_msg::{Endpoint, Protocol};

use super::control::Effect;
use crate::cards::{Action, Reply};

/// A response or an event, as it leaves the reader.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Its protocol.
    pub protocol: Protocol,
    /// The endpoint it travels on.
    pub endpoint: Endpoint,
    /// The whole frame. A CCID event is a bare `RDR_to_PC_NotifySlotChange`.
    pub bytes: Vec<u8>,
}

pub(crate) enum Output {
    Frame(Frame),
    /// Answer with `Firmware::handle_reply`.
    Card {
        slot: u8,
        action: Action,
    },
    /// As `Card`, for an answer that the reader makes itself.
    Own {
        protocol: Protocol,
        reply: Reply,
        delay: Duration,
    },
    /// Nobody waits for that answer any more.
    Abandon(Actor),
    /// The card of this slot has lost its power, with no command for that.
    PowerCut(u8),
    /// A host has just tried a wrong key. The answer to that follows.
    WrongKey,
    Effect(Effect),
}

/// Who is working on an answer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Actor {
    /// The card in this slot.
    Card(u8),
    /// The reader itself, for a command over Direct.
    OwnForDirect,
    OwnForCcid,
}

impl Actor {
    pub(crate) fn own(via: Protocol) -> Self {
        if via == Protocol::Direct { Self::OwnForDirect } else { Self::OwnForCcid }
    }
}
