//! What the pcscd driver and its service say to each other. It is private to those two.
//!
//! A message is a header and its data. An *insertion* is a number that names one card's time in its slot,
//! and 0 is no card. A request that names an old insertion is refused, so it never reaches the next card.

#![forbid(unsafe_code)]

use std::io;

use secure_msg::{Wiped, WipedQueue};

/// Kind, slot, 8 bytes of insertion and 4 of length.
const HEADER_LEN: usize = 14;
/// The longest extended APDU.
pub const MAX_DATA: usize = 65_544;
const READ_SIZE: usize = 4096;

/// The start of every message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// See [`request`] and [`reply`].
    pub kind: u8,
    /// From 0.
    pub slot: u8,
    /// In a request, the insertion that the driver knows. In a reply, the present one.
    pub insertion: u64,
}

impl Header {
    /// Returns the length of the data too, unless that is over the limit.
    fn parse(bytes: [u8; HEADER_LEN]) -> Option<(Self, usize)> {
        let [kind, slot, insertion @ .., a, b, c, d] = bytes;
        let len = usize::try_from(u32::from_be_bytes([a, b, c, d]))
            .ok()
            .filter(|&len| len <= MAX_DATA)?;
        Some((Self { kind, slot, insertion: u64::from_be_bytes(insertion) }, len))
    }

    /// The whole message.
    pub fn encode(&self, data: &[u8]) -> Wiped {
        [
            &[self.kind, self.slot][..],
            &self.insertion.to_be_bytes(),
            &(data.len() as u32).to_be_bytes(),
            data,
        ]
        .concat()
        .into()
    }
}

/// Finds the messages in what is read from a socket. A PIN passes through it, so it keeps no copy of
/// a message that has been taken.
pub struct Decoder {
    read_buffer: Wiped,
    unread: WipedQueue,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { read_buffer: vec![0; READ_SIZE].into(), unread: WipedQueue::default() }
    }
}

impl Decoder {
    /// What to read into. Call [`handle_read`](Self::handle_read) afterwards.
    pub fn read_buffer(&mut self) -> &mut [u8] {
        &mut self.read_buffer
    }

    /// Takes the `count` bytes that have been read. A count of 0 is the end of the socket, and an error.
    pub fn handle_read(&mut self, count: usize) -> io::Result<()> {
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.unread.push(&self.read_buffer[..count]);
        self.read_buffer[..count].fill(0);
        Ok(())
    }

    /// The next message, once it is whole. One that is over the limit is an error.
    pub fn poll_message(&mut self) -> io::Result<Option<(Header, Wiped)>> {
        let Some((&header, rest)) = self.unread.split_first_chunk() else { return Ok(None) };
        let (header, len) = Header::parse(header).ok_or(io::ErrorKind::InvalidData)?;
        let Some(data) = rest.get(..len) else { return Ok(None) };
        let data = Wiped::from(data.to_vec());
        self.unread.discard(HEADER_LEN + len);
        Ok(Some((header, data)))
    }
}

/// What the driver asks.
pub mod request {
    /// Answer when the insertion is another, or after a short while.
    pub const WATCH: u8 = 1;
    /// Claim the slot and power the card anew. The answer is its ATR.
    pub const POWER_ON: u8 = 2;
    /// Cut the power, and end the claim unless a power-on follows at once.
    pub const POWER_OFF: u8 = 3;
    /// Run an APDU.
    pub const TRANSMIT: u8 = 4;
    /// Run a class, an instruction and its data. The answer is a status and data.
    pub const INSTRUCTION: u8 = 5;
    /// Give the text of one [item](secure_msg::direct::item).
    pub const ITEM: u8 = 6;
    /// Give the slot's [facts](secure_msg::class_cc::SlotFacts). An older service fails it.
    pub const FACTS: u8 = 7;
    /// Ask for the protocol with this number. The facts tell whether it has worked.
    pub const CHOOSE_PROTOCOL: u8 = 8;
}

/// What the service answers.
pub mod reply {
    /// Here is the answer.
    pub const DONE: u8 = 0x80;
    /// It is still working, and another reply follows.
    pub const WAIT: u8 = 0x81;
    /// That card has gone.
    pub const REMOVED: u8 = 0x82;
    /// It failed, and the service's log says why.
    pub const FAILED: u8 = 0x83;
    /// The card took too long, and may have run the command. An older driver takes it for a removal.
    pub const TIMED_OUT: u8 = 0x84;
}
