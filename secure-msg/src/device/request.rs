//! One view of a command, whichever protocol carried it.

use alloc::vec::Vec;

use crate::Protocol;
use crate::ccid::{self, kind};
use crate::class_cc::{ALONE, SIDE_BY_SIDE};
use crate::direct::{self, Status, class, protocol};

/// A plain command. It has no `Debug`, since its data may be a secret.
#[non_exhaustive]
pub enum Request<'a> {
    /// A Direct command, or the same inside a CCID Escape.
    Reader(Instruction<'a>),
    /// Any other CCID command.
    Slot(ccid::Message<'a>),
}

/// An instruction for the reader itself.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Instruction<'a> {
    /// What carried it.
    pub origin: Origin,
    /// See [`class`].
    pub class: u8,
    /// Its number within the class.
    pub code: u8,
    /// What follows that.
    pub data: &'a [u8],
}

impl<'a> Request<'a> {
    /// Reads a whole plain frame.
    pub fn parse(protocol: Protocol, plain: &'a [u8]) -> Option<Self> {
        if protocol == Protocol::Direct {
            let direct::Message { class, code, data, .. } = direct::Message::parse(plain).ok()?;
            let origin = Origin::Direct { class };
            return Some(Self::Reader(Instruction { origin, class, code, data }));
        }
        let command = ccid::Message::parse(plain).ok()?;
        Some(match (command.kind, command.data) {
            (kind::ESCAPE, &[class, code, ref data @ ..]) => {
                let origin = Origin::Escape { slot: command.slot, sequence: command.sequence };
                Self::Reader(Instruction { origin, class, code, data })
            }
            _ => Self::Slot(command),
        })
    }

    /// The command for a slot, whether it came over CCID or in class `CC`.
    pub fn slot_command(&self) -> Option<ccid::Message<'a>> {
        match *self {
            Self::Slot(command) => Some(command),
            Self::Reader(Instruction {
                class: class::CC,
                code: ALONE | SIDE_BY_SIDE,
                data,
                ..
            }) => ccid::Message::parse(data).ok(),
            Self::Reader(_) => None,
        }
    }

    /// Whether a frame, as it travelled, starts an authentication.
    pub fn is_plain_authenticate(protocol: Protocol, wire: &'a [u8]) -> bool {
        matches!(
            Self::parse(protocol, wire),
            Some(Self::Reader(Instruction {
                class: class::PROTOCOL,
                code: protocol::AUTHENTICATE,
                ..
            }))
        )
    }
}

/// What a response repeats of its command.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Origin {
    /// A Direct frame.
    Direct {
        /// Its class.
        class: u8,
    },
    /// A CCID Escape.
    Escape {
        /// `bSlot`.
        slot: u8,
        /// `bSeq`.
        sequence: u8,
    },
}

impl Origin {
    /// From the header of a frame that failed its check, as far as it has one.
    pub(super) fn of_refused(protocol: Protocol, wire: &[u8]) -> Self {
        let byte = |at: usize| wire.get(at).copied().unwrap_or(0);
        match protocol {
            Protocol::Direct => Self::Direct { class: byte(1) },
            _ => Self::Escape { slot: byte(5), sequence: byte(6) },
        }
    }

    /// The protocol that it came by.
    pub fn protocol(self) -> Protocol {
        match self {
            Self::Direct { .. } => Protocol::Direct,
            Self::Escape { .. } => Protocol::Ccid,
        }
    }

    /// The plain response, or no bytes if `data` does not fit a frame.
    pub fn response(self, status: Status, data: &[u8]) -> Vec<u8> {
        match self {
            Self::Direct { class } => direct::Message::response(class, status, data).encode(),
            Self::Escape { slot, sequence } => {
                let payload = [&[status.0], data].concat();
                ccid::Message::new(kind::ESCAPE_REPLY, slot, sequence, &payload).encode()
            }
        }
        .unwrap_or_default()
    }
}
