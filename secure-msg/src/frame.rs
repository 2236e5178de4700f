use alloc::vec::Vec;
use core::fmt;

use crate::chain::{BLOCK, MAC_LEN};
use crate::wiped::WipedQueue;
use crate::{Error, ccid, direct};

/// One of a reader's two host protocols. Each has a session of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// SpringCore Direct: three sealed endpoints.
    Direct = 0,
    /// USB CCID 1.1 messages: commands and responses can be sealed, slot changes cannot.
    Ccid = 1,
}

impl Protocol {
    /// The length of a frame's header.
    pub const fn header_len(self) -> usize {
        match self {
            Self::Direct => direct::HEADER_LEN,
            Self::Ccid => ccid::HEADER_LEN,
        }
    }

    /// The longest payload that a frame carries, before sealing if it is to be `sealed`.
    pub const fn max_payload(self, sealed: bool) -> usize {
        let on_wire = match self {
            Self::Direct => direct::MAX_PAYLOAD,
            Self::Ccid => ccid::MAX_PAYLOAD,
        };
        if sealed { (on_wire - MAC_LEN) / BLOCK * BLOCK - 1 } else { on_wire }
    }

    /// The length of the frame that starts `bytes`, once its header is all there.
    pub fn frame_len(self, bytes: &[u8]) -> Result<Option<usize>, Error> {
        let Some(header) = bytes.get(..self.header_len()) else { return Ok(None) };
        let payload = match self {
            Self::Direct => usize::from(u16::from_be_bytes([header[2], header[3]])) + 1,
            Self::Ccid => {
                let top = header[4] & !ccid::SEALED;
                let len = u32::from_le_bytes([header[1], header[2], header[3], top]);
                usize::try_from(len).unwrap_or(usize::MAX)
            }
        };
        Error::check_len(payload, self.max_payload(false))?;
        Ok(Some(header.len() + payload))
    }

    /// Whether a frame's header says that it is sealed.
    pub fn is_sealed(self, frame: &[u8]) -> bool {
        match self {
            Self::Direct => frame.first().is_some_and(|pcb| pcb & direct::SEALED != 0),
            Self::Ccid => frame.get(4).is_some_and(|top| top & ccid::SEALED != 0),
        }
    }

    /// The endpoint that a frame's header names.
    pub fn endpoint_of(self, frame: &[u8]) -> Option<Endpoint> {
        let first = *frame.first()?;
        match self {
            Self::Direct => direct::endpoint_of(first),
            Self::Ccid => Some(ccid::endpoint_of(first)),
        }
    }

    /// Checks that `frame` is one whole frame, and that it belongs on `endpoint`.
    ///
    /// All chains start from one IV, so only this check stops a reflected first frame.
    pub fn check_frame(self, endpoint: Endpoint, frame: &[u8]) -> Result<(), Error> {
        self.check_whole(frame)?;
        if self.endpoint_of(frame) != Some(endpoint) {
            return Err(Error::WrongEndpoint);
        }
        Ok(())
    }

    pub(crate) fn check_whole(self, frame: &[u8]) -> Result<(), Error> {
        if self.frame_len(frame)? != Some(frame.len()) {
            return Err(Error::Malformed("its length is not the one in its header"));
        }
        Ok(())
    }

    pub(crate) fn write_plain_header(self, frame: &mut [u8], payload_len: usize) {
        self.write_header(frame, payload_len, Marked::Plain);
    }

    pub(crate) fn write_sealed_header(self, frame: &mut [u8], payload_len: usize) {
        self.write_header(frame, payload_len, Marked::Sealed);
    }

    fn write_header(self, frame: &mut [u8], payload_len: usize, marked: Marked) {
        let sealed = marked == Marked::Sealed;
        match self {
            Self::Direct => {
                frame[0] = frame[0] & !direct::SEALED | if sealed { direct::SEALED } else { 0 };
                frame[2..4].copy_from_slice(&(payload_len as u16).wrapping_sub(1).to_be_bytes());
            }
            Self::Ccid => {
                frame[1..5].copy_from_slice(&(payload_len as u32).to_le_bytes());
                frame[4] |= if sealed { ccid::SEALED } else { 0 };
            }
        }
    }

    /// The MAC covers the plain length, with the secure bit set in Direct and clear in CCID.
    pub(crate) fn write_mac_header(self, frame: &mut [u8], payload_len: usize) {
        match self {
            Self::Direct => self.write_sealed_header(frame, payload_len),
            Self::Ccid => self.write_plain_header(frame, payload_len),
        }
    }
}

/// What a header's secure bit says.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Marked {
    Plain,
    Sealed,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "Direct",
            Self::Ccid => "CCID",
        })
    }
}

/// One of the three ways a frame travels. Each has a rolling IV of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Endpoint {
    /// From the host.
    Command = 0,
    /// From the device, in answer to a command.
    Response = 1,
    /// From the device, unasked.
    Event = 2,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Command => "command",
            Self::Response => "response",
            Self::Event => "event",
        })
    }
}

/// Rebuilds one endpoint's frames from fragments of any size, by the length in each header.
///
/// Call [`poll_frame`](Self::poll_frame) until it gives `None` after each fragment; no more than
/// a frame and a fragment is then held. It wipes its copy of each frame that it gives.
#[derive(Debug)]
pub struct Reassembler {
    protocol: Protocol,
    pending: WipedQueue,
}

impl Reassembler {
    /// Starts between two frames.
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, pending: WipedQueue::default() }
    }

    /// Takes the next fragment, which may be empty.
    pub fn handle_fragment(&mut self, fragment: &[u8]) {
        self.pending.push(fragment);
    }

    /// The next whole frame. A header with an impossible length drops all that is held.
    pub fn poll_frame(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let len = self.protocol.frame_len(&self.pending);
        if len.is_err() {
            self.pending.clear();
        }
        let Some(frame) = len?.and_then(|len| self.pending.get(..len)) else { return Ok(None) };
        let frame = frame.to_vec();
        self.pending.discard(frame.len());
        Ok(Some(frame))
    }

    /// Whether nothing is held: no frame has begun.
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Forgets a frame that has begun.
    pub fn clear(&mut self) {
        self.pending.clear();
    }
}
