//! What the handles ask of the link's task, and what it answers.

use secure_msg::Wiped;
use tokio::sync::{mpsc, oneshot};

use super::state::{ClaimState, Id, Turns};
use crate::error::Cause;
use crate::{Error, ErrorKind, Result};

pub(crate) enum Request {
    Instruction {
        class: u8,
        code: u8,
        data: Wiped,
    },
    /// Takes the slot, or makes the caller's own claim on trial a firm one.
    Claim {
        slot: u8,
        claim: ClaimState,
    },
    Release {
        slot: u8,
        claim: Id,
    },
    /// `claim` is `None` from a caller that holds none.
    PowerOn {
        slot: u8,
        claim: Option<Id>,
        mode: PowerMode,
    },
    PowerOff {
        slot: u8,
        card: Id,
    },
    Transmit {
        slot: u8,
        card: Id,
        apdu: Wiped,
    },
    #[cfg_attr(not(any(feature = "share", all(unix, feature = "driver"))), allow(dead_code))]
    ChooseProtocol {
        slot: u8,
        card: Id,
        number: u8,
    },
    /// The answer's data is the slot's facts, encoded.
    Describe {
        slot: u8,
    },
    Close,
}

impl Request {
    /// The slot that it is for, if any.
    pub(super) fn slot(&self) -> Option<u8> {
        match *self {
            Self::Claim { slot, .. }
            | Self::Release { slot, .. }
            | Self::PowerOn { slot, .. }
            | Self::PowerOff { slot, .. }
            | Self::ChooseProtocol { slot, .. }
            | Self::Describe { slot }
            | Self::Transmit { slot, .. } => Some(slot),
            Self::Instruction { .. } | Self::Close => None,
        }
    }
}

/// What to do with a card that the same caller has powered already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PowerMode {
    Keep,
    Reset,
    /// The same as `Reset`. A reader with several hosts neither waits for the card nor takes it from one.
    #[cfg_attr(not(any(feature = "share", all(unix, feature = "driver"))), allow(dead_code))]
    ResetIfFree,
}

#[derive(Default)]
pub(crate) struct Reply {
    /// After `Instruction`, the reader's status.
    pub(crate) status: u8,
    pub(crate) data: Vec<u8>,
    /// After `PowerOn`, what later requests name the card by.
    pub(crate) card: Id,
    /// After `PowerOn`, the card's insertion.
    pub(crate) insertion: Option<Id>,
    /// After `PowerOn`, what the card's handles share.
    pub(crate) turns: Option<Turns>,
}

pub(crate) struct Call {
    pub(crate) request: Request,
    pub(crate) reply: oneshot::Sender<Result<Reply>>,
}

/// Ends a claim when it is dropped, so that no path can skip that.
#[derive(Debug)]
pub(crate) struct ClaimGuard {
    pub(crate) slot: u8,
    pub(crate) id: Id,
    /// It has no bound, since a drop cannot wait. The link's task empties it before each request,
    /// and each guard needs a request, so it stays short.
    pub(crate) dropped: mpsc::UnboundedSender<(u8, Id)>,
}

impl ClaimGuard {
    pub(crate) fn end(&self) {
        let _ = self.dropped.send((self.slot, self.id));
    }
}

impl Drop for ClaimGuard {
    fn drop(&mut self) {
        self.end();
    }
}

pub(crate) fn closed() -> Error {
    ErrorKind::Disconnected.with("the reader is closed").with_cause(Cause::Closed)
}
