//! The PDU of section 6.2.

use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

use crate::Error;

/// The most data in one PDU.
pub const MAX_DATA: usize = 240;
pub(crate) const MAX_PDU: usize = 5 + MAX_DATA;

/// One message between two agents. `Debug` shows the length of its data, which may hold a PIN.
#[derive(Clone, PartialEq, Eq)]
pub struct Pdu {
    /// The agent that sent it.
    pub source: Reference,
    /// The agent that it is for.
    pub destination: Reference,
    /// The bits of [`flag`].
    pub flags: u8,
    data: Zeroizing<Vec<u8>>,
}

/// The number of an agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Reference(pub u16);

impl Reference {
    /// The switch itself.
    pub const SWITCH: Self = Self(0);
    /// The host's TCP client, as the draft numbers it.
    pub const TCP_CLIENT: Self = Self(1);
    /// The card's web server.
    pub const WEB_SERVER: Self = Self(2);
    /// The host's TCP client, as its author's paper numbers it.
    pub const TCP_CLIENT_OF_PAPER: Self = Self(5);
}

/// The bits of a PDU's flags.
pub mod flag {
    /// It begins a session.
    pub const OPEN: u8 = 0x80;
    /// It ends a session, and is never answered.
    pub const CLOSE: u8 = 0x40;
    /// Set on all that is sent.
    pub const ACK: u8 = 0x20;
    /// Something failed, and the session is over.
    pub const NACK: u8 = 0x10;
    /// With Close and Nack: the data is the cause, and is not for the socket.
    pub const DATA: u8 = 0x08;
    /// The sender waits for an answer.
    pub const BLOCK: u8 = 0x04;
    /// The data is for the socket, or comes from it.
    pub const WRITE: u8 = 0x02;
}

impl Pdu {
    /// A PDU with these flags and Ack. It fails for data over [`MAX_DATA`].
    pub fn new(
        source: Reference,
        destination: Reference,
        flags: u8,
        data: &[u8],
    ) -> Result<Self, Error> {
        Error::check_len(data.len(), MAX_DATA)?;
        Ok(Self { data: data.to_vec().into(), ..Self::token(source, destination, flags) })
    }

    /// A PDU with these flags and Ack, and no data.
    pub fn token(source: Reference, destination: Reference, flags: u8) -> Self {
        Self { source, destination, flags: flags | flag::ACK, data: Zeroizing::default() }
    }

    /// What a card answers when it has nothing to say.
    pub fn null() -> Self {
        Self::token(Reference::SWITCH, Reference::SWITCH, 0)
    }

    /// Reads a PDU.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let (&[source_low, source_high, low, high, flags], data) =
            bytes.split_first_chunk().ok_or(Error::Malformed("a PDU has at least 5 bytes"))?;
        let source = Reference(u16::from_le_bytes([source_low, source_high]));
        Ok(Self {
            flags,
            ..Self::new(source, Reference(u16::from_le_bytes([low, high])), 0, data)?
        })
    }

    /// The bytes.
    pub fn encode(&self) -> Zeroizing<Vec<u8>> {
        let source = self.source.0.to_le_bytes();
        let destination = self.destination.0.to_le_bytes();
        [&source[..], &destination, &[self.flags], &self.data].concat().into()
    }

    /// Its data.
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// Whether all of these flags are set.
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags == flags
    }

    /// The answer to this PDU that a card gives by a bare `9000`.
    pub(super) fn implicit_token(&self) -> Self {
        Self::token(self.destination, self.source, 0)
    }

    /// Takes as much of `data` as fits, and returns how much that was.
    pub(super) fn fill(&mut self, data: &[u8]) -> usize {
        self.data = data[..data.len().min(MAX_DATA)].to_vec().into();
        self.data.len()
    }
}

impl fmt::Debug for Pdu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, destination, flags, data } = self;
        write!(f, "Pdu({} to {}, flags {flags:02X}, {} bytes)", source.0, destination.0, data.len())
    }
}
