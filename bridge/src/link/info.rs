//! How a link is protected, and what that allows.

use std::fmt;

use secure_msg::class_cc::Features;
use secure_msg::{KeyIndex, Protocol};

use crate::transport::interface::Capabilities;
use crate::{ErrorKind, Result};

/// How frames are protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// Not at all.
    Plain,
    /// Both ends have proved the key, but frames travel plain: CCID over USB.
    Authenticated,
    /// Every frame is ciphered and carries a MAC.
    Sealed,
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Plain => "plain",
            Self::Authenticated => "authenticated, not sealed",
            Self::Sealed => "sealed",
        })
    }
}

/// How a link carries what.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkInfo {
    /// The key that was proved.
    pub key: Option<KeyIndex>,
    /// What carries the reader's own instructions and events.
    pub control: (Protocol, Protection),
    /// What carries the slots and their APDUs, or why nothing does.
    pub slots: Result<(Protocol, Protection)>,
    pub(crate) allows_plain: bool,
    /// The one slot that the link has asked about, if it has left out the others.
    pub(crate) only_slot: Option<u8>,
    pub(crate) capabilities: Capabilities,
    /// What the reader has announced in class `CC`.
    pub(crate) features: Features,
}

impl LinkInfo {
    /// Whether APDUs can be sent, and if not, why.
    ///
    /// # Errors
    ///
    /// [`PlainNotAllowed`](crate::ErrorKind::PlainNotAllowed) if they would travel unciphered, or
    /// the error in [`slots`](Self::slots).
    pub fn check_apdus(&self) -> Result<()> {
        self.check_ciphered("APDUs", self.slots.clone()?.1)
    }

    /// Whether the reader is an ordinary one, which cannot authenticate or seal.
    pub fn is_ordinary(&self) -> bool {
        self.capabilities.ordinary
    }

    /// How many slots can have a command in flight at once. It is 1 unless the reader announces more.
    pub fn busy_slots(&self) -> u8 {
        let announced = match self.slots {
            Ok((Protocol::Direct, _)) => self.features.busy_slots,
            _ => self.capabilities.busy_slots,
        };
        announced.max(1)
    }

    pub(crate) fn follows_slot(&self, slot: u8) -> bool {
        self.only_slot.is_none_or(|only| only == slot)
    }

    /// The longest APDU that the reader takes, if it has told.
    pub(crate) fn max_apdu(&self) -> Option<usize> {
        let is_ccid = matches!(self.slots, Ok((Protocol::Ccid, _)));
        let message = self.capabilities.max_ccid_message.filter(|_| is_ccid)?;
        Some(message.saturating_sub(Protocol::Ccid.header_len()))
    }

    pub(crate) fn check_ciphered(&self, what: &str, protection: Protection) -> Result<()> {
        let cause = match protection {
            _ if self.allows_plain => return Ok(()),
            Protection::Sealed => return Ok(()),
            Protection::Plain => "no reader key was given",
            Protection::Authenticated => "CCID is not sealed on this transport",
        };
        Err(ErrorKind::PlainNotAllowed.with(format!("{what} would travel unciphered, as {cause}")))
    }
}
