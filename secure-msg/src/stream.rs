//! Frames on a byte stream: a serial line, or TCP.
//!
//! Direct is `16 ‖ frame ‖ LRC`, and CCID is `CD ‖ endpoint ‖ frame ‖ LRC`. The LRC is the XOR of
//! every byte after the start byte. A network reader has [a framing of its own](Framing::Network).

use alloc::vec::Vec;
use core::time::Duration;

use crate::wiped::WipedQueue;
use crate::{Endpoint, Error, Protocol, ccid};

const START_DIRECT: u8 = 0x16;
const START_CCID: u8 = 0xCD;
const CONTROL_OUT: u8 = 0x00;
const CONTROL_IN: u8 = 0x80;
const COMMAND: u8 = 0x02;
const RESPONSE: u8 = 0x81;
const SLOT_CHANGE: u8 = 0x83;

/// The CCID control request that starts the protocol, with slot changes turned on.
pub const SET_CONFIGURATION: [u8; 10] = [0x09, 0, 0, 0, 0, 0x01, 0, 0, 0, 0x01];

/// How long a noisy line is quiet in mid-frame before it is time to [`Decoder::resynchronise`].
pub const QUIET: Duration = Duration::from_millis(50);

/// How packets are told apart on a stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// Both protocols, each packet between a start byte and an LRC.
    #[default]
    Serial,
    /// CCID alone, as `endpoint ‖ frame`.
    Network,
}

impl Framing {
    /// Appends a packet, as it travels, to `out`.
    pub fn encode(self, packet: &Packet, out: &mut Vec<u8>) {
        match packet {
            Packet::Frame(protocol, endpoint, frame) => {
                self.encode_frame(*protocol, *endpoint, frame, out)
            }
            Packet::ControlRequest(frame) => self.wrap(START_CCID, &[&[CONTROL_OUT], frame], out),
            Packet::ControlReply(frame) => self.wrap(START_CCID, &[&[CONTROL_IN], frame], out),
        }
    }

    /// Appends a [`Packet::Frame`] to `out`, from borrowed bytes.
    pub fn encode_frame(
        self,
        protocol: Protocol,
        endpoint: Endpoint,
        frame: &[u8],
        out: &mut Vec<u8>,
    ) {
        match (protocol, endpoint) {
            (Protocol::Direct, _) => self.wrap(START_DIRECT, &[frame], out),
            (Protocol::Ccid, Endpoint::Command) => self.wrap(START_CCID, &[&[COMMAND], frame], out),
            (Protocol::Ccid, Endpoint::Response) => {
                self.wrap(START_CCID, &[&[RESPONSE], frame], out)
            }
            (Protocol::Ccid, Endpoint::Event) => {
                // On a stream every CCID message has the 10-byte header, this one too.
                let (kind, bitmap) = frame.split_at(frame.len().min(1));
                let len = (bitmap.len() as u32).to_le_bytes();
                self.wrap(START_CCID, &[&[SLOT_CHANGE], kind, &len, &[0; 5], bitmap], out);
            }
        }
    }

    fn wrap(self, start: u8, parts: &[&[u8]], out: &mut Vec<u8>) {
        let is_serial = self == Self::Serial;
        if is_serial {
            out.push(start);
        }
        let from = out.len();
        parts.iter().for_each(|part| out.extend_from_slice(part));
        if is_serial {
            out.push(lrc(&out[from..]));
        }
    }
}

/// What travels on the stream.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Packet {
    /// A whole frame. A CCID event is a bare `RDR_to_PC_NotifySlotChange`, as on USB.
    Frame(Protocol, Endpoint, Vec<u8>),
    /// A CCID control request from the host. Never sealed.
    ControlRequest(Vec<u8>),
    /// The device's answer to one.
    ControlReply(Vec<u8>),
}

impl Packet {
    /// Appends this packet to `out`, in the serial framing.
    pub fn encode(&self, out: &mut Vec<u8>) {
        Framing::Serial.encode(self, out);
    }

    fn of_ccid(endpoint: u8, frame: &[u8]) -> Self {
        match endpoint {
            CONTROL_OUT => Self::ControlRequest(frame.to_vec()),
            CONTROL_IN => Self::ControlReply(frame.to_vec()),
            COMMAND => Self::Frame(Protocol::Ccid, Endpoint::Command, frame.to_vec()),
            RESPONSE => Self::Frame(Protocol::Ccid, Endpoint::Response, frame.to_vec()),
            _ => {
                let bare = [&frame[..1], &frame[ccid::HEADER_LEN..]].concat();
                Self::Frame(Protocol::Ccid, Endpoint::Event, bare)
            }
        }
    }
}

/// Appends a [`Packet::Frame`] to `out` in the serial framing, from borrowed bytes.
pub fn encode_frame(protocol: Protocol, endpoint: Endpoint, frame: &[u8], out: &mut Vec<u8>) {
    Framing::Serial.encode_frame(protocol, endpoint, frame, out);
}

fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum ^ byte)
}

/// Finds the packets in a stream, skipping the bytes between them.
///
/// Call [`poll_packet`](Self::poll_packet) until it gives `Ok(None)` after each read. It wipes
/// its copy of all that it gives or skips.
#[derive(Debug, Default)]
pub struct Decoder {
    framing: Framing,
    pending: WipedQueue,
    limit: Option<usize>,
}

/// Something that began as a frame and is none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Garbled {
    /// The protocol that its start byte named.
    pub protocol: Protocol,
    /// What is wrong with it.
    pub cause: Error,
    /// How many bytes it spans, as far as that is known.
    pub len: usize,
}

impl Decoder {
    /// For a stream with this framing. The default is the serial one.
    pub fn new(framing: Framing) -> Self {
        Self { framing, pending: WipedQueue::default(), limit: None }
    }

    /// In the serial framing, a longer packet is garbled as soon as its header is in.
    pub(crate) fn set_limit(&mut self, limit: usize) {
        self.limit = Some(limit);
    }

    pub(crate) fn held(&self) -> &[u8] {
        &self.pending
    }

    pub(crate) fn protocol_begun(&self) -> Protocol {
        if self.pending.first() == Some(&START_CCID) { Protocol::Ccid } else { Protocol::Direct }
    }

    /// Takes the next bytes of the stream.
    pub fn handle_bytes(&mut self, bytes: &[u8]) {
        self.pending.push(bytes);
    }

    /// The next whole packet.
    ///
    /// An error repeats until the caller [skips](Self::skip): one byte on a noisy line, where a
    /// start byte may be noise and a true frame may follow it, or else [`Garbled::len`].
    pub fn poll_packet(&mut self) -> Result<Option<Packet>, Garbled> {
        if self.framing == Framing::Network {
            return self.poll_network_packet();
        }
        self.skip_noise();
        let (protocol, prefix) = match *self.pending {
            [START_DIRECT, ..] => (Protocol::Direct, 1),
            [START_CCID, _, ..] => (Protocol::Ccid, 2),
            _ => return Ok(None),
        };
        let garbled = |cause, len| Garbled { protocol, cause, len };
        let len = protocol.frame_len(&self.pending[prefix..]);
        let Some(len) = len.map_err(|cause| garbled(cause, prefix))? else { return Ok(None) };
        let total = prefix + len + 1;
        Error::check_len(total, self.limit.unwrap_or(usize::MAX))
            .map_err(|cause| garbled(cause, total))?;
        let Some(whole) = self.pending.get(..total) else { return Ok(None) };
        if lrc(&whole[1..]) != 0 {
            return Err(garbled(Error::BadChecksum, total));
        }
        let frame = &whole[prefix..total - 1];
        let packet = match (protocol, whole[1]) {
            (Protocol::Direct, _) => {
                // A PCB that names no endpoint is passed on, for the receiver's check to refuse.
                let endpoint = protocol.endpoint_of(frame).unwrap_or(Endpoint::Command);
                Packet::Frame(protocol, endpoint, frame.to_vec())
            }
            (_, endpoint) => Packet::of_ccid(endpoint, frame),
        };
        self.pending.discard(total);
        Ok(Some(packet))
    }

    /// With no start byte to look for, nothing after an error can be found again.
    fn poll_network_packet(&mut self) -> Result<Option<Packet>, Garbled> {
        let Some((&endpoint, rest)) = self.pending.split_first() else { return Ok(None) };
        let garbled = |cause| Garbled { protocol: Protocol::Ccid, cause, len: self.pending.len() };
        if ![CONTROL_OUT, CONTROL_IN, COMMAND, RESPONSE, SLOT_CHANGE].contains(&endpoint) {
            return Err(garbled(Error::Malformed("its first byte names no CCID endpoint")));
        }
        let len = Protocol::Ccid.frame_len(rest).map_err(garbled)?;
        let Some(frame) = len.and_then(|len| rest.get(..len)) else { return Ok(None) };
        let packet = Packet::of_ccid(endpoint, frame);
        let total = 1 + frame.len();
        self.pending.discard(total);
        Ok(Some(packet))
    }

    /// As [`poll_packet`](Self::poll_packet), for a line on which a start byte may be noise.
    pub fn poll_packet_in_noise(&mut self) -> Option<Packet> {
        loop {
            match self.poll_packet() {
                Ok(packet) => return packet,
                Err(_) => self.skip(1),
            }
        }
    }

    /// For a noisy line that has gone quiet in mid-frame. If a whole frame lies further on, what
    /// looked like a start was noise, and is dropped. Returns whether it was.
    pub fn resynchronise(&mut self) -> bool {
        let is_frame = |at: &usize| {
            let (protocol, prefix) = match self.pending[*at] {
                START_DIRECT => (Protocol::Direct, 1),
                START_CCID => (Protocol::Ccid, 2),
                _ => return false,
            };
            let rest = &self.pending[*at..];
            let len = rest.get(prefix..).and_then(|frame| protocol.frame_len(frame).ok()?);
            len.and_then(|len| rest.get(1..=prefix + len)).is_some_and(|summed| lrc(summed) == 0)
        };
        let Some(noise) = (1..self.pending.len()).find(is_frame) else { return false };
        self.skip(noise);
        true
    }

    /// Drops the next `count` bytes.
    pub fn skip(&mut self, count: usize) {
        self.pending.discard(count);
    }

    /// Whether nothing is held. A packet that has begun and stalls may have been noise.
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    fn skip_noise(&mut self) {
        let starts_at = |at: &usize| {
            matches!(
                self.pending[*at..],
                [START_DIRECT, ..]
                    | [START_CCID]
                    | [START_CCID, CONTROL_OUT | CONTROL_IN | COMMAND | RESPONSE | SLOT_CHANGE, ..]
            )
        };
        let noise = (0..self.pending.len()).find(starts_at).unwrap_or(self.pending.len());
        self.pending.discard(noise);
    }
}
