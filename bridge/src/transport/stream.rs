//! Packets on a byte stream, and the transport that a serial line and `tcp:` make of them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use cardbridge_runtime::timeout;
use secure_msg::line_control::{Control, request, status};
use secure_msg::stream::{Decoder, Framing, Packet, QUIET};
use secure_msg::{Endpoint, Protocol};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use zeroize::{Zeroizing, zeroize_bytes};

use super::interface::{Capabilities, Fragment, TAKE_A_COMMAND, Transport, within};
use super::telnet::TelnetWatch;
use crate::system::LONGEST_WAIT;
use crate::{Error, ErrorKind, Result};

/// How many frames may come while a control request waits for its reply.
const MAX_HELD: usize = 256;
/// The most that a framing adds to a frame: a start byte, an endpoint and an LRC.
const FRAMING_LEN: usize = 3;

/// More than the longest answers of 255 slots.
const MAX_READ_WHILE_WRITING: u64 = 17 << 20;

/// A reader that sends a little and takes nothing is given this many times a write's limit.
const MAX_WRITE_LIMITS: u32 = 24;

enum Moved {
    Written(usize),
    Flushed,
    Read(usize),
}

/// To a control request.
pub(super) struct Answer {
    status: u8,
    #[cfg_attr(not(feature = "tcp"), expect(dead_code, reason = "only `net:` reads descriptors"))]
    pub(super) data: Vec<u8>,
}

/// What carries the bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(dead_code, reason = "a build may lack some of the transports")]
pub(super) enum Medium {
    /// A bad checksum may be noise that looked like a frame.
    Serial,
    Tcp,
    Network,
}

impl Medium {
    fn starts_frame(self, byte: u8) -> bool {
        match self {
            // The start bytes of Direct and of CCID.
            Self::Serial | Self::Tcp => matches!(byte, 0x16 | 0xCD),
            // There is no start byte, and no noise either. This leaves room for a server's banner.
            Self::Network => !matches!(byte, b' '..=b'~' | b'\t' | b'\r' | b'\n'),
        }
    }
}

/// Its buffers are wiped after each use, since an unsealed APDU may hold a PIN.
pub(super) struct Stream<L> {
    line: L,
    medium: Medium,
    framing: Framing,
    pub(super) capabilities: Capabilities,
    /// Whether the line may hold back what is written until it is flushed.
    pub(super) needs_flush: bool,
    /// Until then an error report can only be about bytes that were meant for Direct.
    is_ccid_started: bool,
    /// A request for a descriptor has no answer yet. Its refusal may come after we have given up.
    awaits_descriptor: bool,
    telnet: TelnetWatch,
    decoder: Decoder,
    held: VecDeque<Fragment>,
    received: Vec<u8>,
    bytes_read: u64,
    to_send: Zeroizing<Vec<u8>>,
    /// How much of `to_send` has left.
    sent: usize,
}

impl<L: AsyncRead + AsyncWrite + Unpin + Send> Stream<L> {
    pub(super) fn new(line: L, medium: Medium) -> Self {
        let framing = if medium == Medium::Network { Framing::Network } else { Framing::Serial };
        Self {
            line,
            medium,
            framing,
            capabilities: Capabilities {
                direct: medium != Medium::Network,
                may_not_seal_ccid: true,
                ..Capabilities::default()
            },
            needs_flush: true,
            is_ccid_started: false,
            awaits_descriptor: false,
            telnet: TelnetWatch::default(),
            decoder: Decoder::new(framing),
            held: VecDeque::new(),
            received: vec![0; 16 * 1024],
            bytes_read: 0,
            to_send: Zeroizing::default(),
            sent: 0,
        }
    }

    /// The request leaves with the next [`flush`](Self::flush).
    pub(super) fn queue_request(&mut self, request: Control<'_>) {
        self.framing.encode(&Packet::ControlRequest(request.encode()), &mut self.to_send);
    }

    /// Cancel safe.
    pub(super) async fn flush(&mut self) -> Result<()> {
        self.flush_within(LONGEST_WAIT).await
    }

    /// Fails once no byte has moved either way for `silence`. Cancel safe.
    async fn flush_within(&mut self, silence: Duration) -> Result<()> {
        let read_limit = self.bytes_read + MAX_READ_WHILE_WRITING;
        while !self.to_send.is_empty() {
            let may_read = self.bytes_read < read_limit;
            let moved = poll_fn(|context| self.poll_write_or_read(context, may_read).map_err(lost));
            match within(silence, TAKE_A_COMMAND, moved).await? {
                Moved::Written(0) => return Err(lost(io::ErrorKind::WriteZero.into())),
                Moved::Written(count) => self.sent += count,
                Moved::Read(count) => self.handle_read(count)?,
                Moved::Flushed => {
                    zeroize_bytes(&mut self.to_send);
                    self.to_send.clear();
                    self.sent = 0;
                }
            }
        }
        Ok(())
    }

    /// A reader may be writing one slot's answer while it is sent another's command. If neither end
    /// read meanwhile, both would wait for ever.
    fn poll_write_or_read(
        &mut self,
        context: &mut Context<'_>,
        may_read: bool,
    ) -> Poll<io::Result<Moved>> {
        let line = Pin::new(&mut self.line);
        let written = match &self.to_send[self.sent..] {
            [] if self.needs_flush => line.poll_flush(context).map_ok(|()| Moved::Flushed),
            [] => Poll::Ready(Ok(Moved::Flushed)),
            unsent => line.poll_write(context, unsent).map_ok(Moved::Written),
        };
        if written.is_ready() || !may_read {
            return written;
        }
        let mut buffer = ReadBuf::new(&mut self.received);
        let read = Pin::new(&mut self.line).poll_read(context, &mut buffer);
        read.map_ok(|()| Moved::Read(buffer.filled().len()))
    }

    /// Cancel safe.
    pub(super) async fn next_packet(&mut self) -> Result<Packet> {
        loop {
            if let Some(packet) = self.poll_packet()? {
                return Ok(packet);
            }
            let may_be_stuck_on_noise = self.medium == Medium::Serial && !self.decoder.is_empty();
            if !may_be_stuck_on_noise {
                self.receive().await?;
                continue;
            }
            match timeout(QUIET, self.receive()).await {
                Ok(received) => received?,
                Err(_) => {
                    self.decoder.resynchronise();
                }
            }
        }
    }

    fn poll_packet(&mut self) -> Result<Option<Packet>> {
        if self.medium == Medium::Serial {
            return Ok(self.decoder.poll_packet_in_noise());
        }
        // The network's framing would fail at the first byte of an offer that is still to be completed.
        if self.telnet.may_be_in_offer() {
            return Ok(None);
        }
        self.decoder.poll_packet().map_err(|garbled| {
            ErrorKind::Integrity
                .with(format!("a {} frame is bad: {}", garbled.protocol, garbled.cause))
        })
    }

    /// Hands the line's next bytes to the decoder. Cancel safe.
    async fn receive(&mut self) -> Result<()> {
        let count = self.line.read(&mut self.received).await.map_err(lost)?;
        self.handle_read(count)
    }

    fn handle_read(&mut self, count: usize) -> Result<()> {
        self.bytes_read += count as u64;
        if count == 0 {
            return Err(ErrorKind::Disconnected.with("the reader closed the connection"));
        }
        let bytes = &mut self.received[..count];
        self.decoder.handle_bytes(bytes);
        let verdict = match self.medium {
            Medium::Serial => Ok(()),
            medium => self.telnet.handle_bytes(bytes, |byte| medium.starts_frame(byte)),
        };
        zeroize_bytes(bytes);
        verdict
    }

    /// The next frame, or `None` for a packet that the link has no use for. Cancel safe.
    pub(super) async fn next_frame(&mut self) -> Result<Option<Fragment>> {
        if let Some(fragment) = self.held.pop_front() {
            return Ok(Some(fragment));
        }
        match self.next_packet().await? {
            Packet::Frame(protocol, endpoint, bytes) => {
                Ok(Some(Fragment::new(protocol, endpoint, bytes)))
            }
            Packet::ControlReply(reply) if self.awaits_descriptor && is_unknown_request(&reply) => {
                self.awaits_descriptor = false;
                Ok(None)
            }
            Packet::ControlReply(reply) if self.is_ccid_started => {
                check_report(&reply)?;
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    /// Starts CCID with this request.
    pub(super) async fn start_ccid(&mut self, start: Control<'_>) -> Result<()> {
        if self.request(start).await?.status != status::STARTED {
            return Err(ErrorKind::Unsupported.with("the reader did not start CCID"));
        }
        self.is_ccid_started = true;
        Ok(())
    }

    /// Sends a control request, and returns its answer. Cancel safe.
    pub(super) async fn request(&mut self, asked: Control<'_>) -> Result<Answer> {
        self.awaits_descriptor = asked.request == request::GET_DESCRIPTOR;
        self.queue_request(asked);
        self.flush().await?;
        for _ in 0..MAX_HELD {
            match self.next_packet().await? {
                Packet::ControlReply(reply) => match Control::parse(&reply) {
                    Some(answer) if answer.request == asked.request => {
                        self.awaits_descriptor = false;
                        return Ok(Answer { status: answer.status, data: answer.data.into() });
                    }
                    // A reader need not have descriptors, whichever error it reports for that.
                    Some(Control { request: request::STATUS, status, .. })
                        if self.awaits_descriptor && status != status::OK =>
                    {
                        self.awaits_descriptor = false;
                        return Ok(Answer { status, data: Vec::new() });
                    }
                    // A reader with CCID alone may be complaining about bytes that were meant for Direct.
                    Some(Control {
                        request: request::STATUS, status: status::BAD_FRAME, ..
                    }) => {}
                    _ => check_report(&reply)?,
                },
                Packet::Frame(protocol, endpoint, bytes) => {
                    self.held.push_back(Fragment::new(protocol, endpoint, bytes))
                }
                _ => {}
            }
        }
        Err(ErrorKind::Protocol.with("the reader talks on, and does not answer a control request"))
    }
}

#[async_trait]
impl<L: AsyncRead + AsyncWrite + Unpin + Send> Transport for Stream<L> {
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        if protocol == Protocol::Ccid {
            self.start_ccid(Control::START).await?;
        }
        Ok(())
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        self.write_within(protocol, bytes, LONGEST_WAIT).await
    }

    async fn write_within(
        &mut self,
        protocol: Protocol,
        bytes: &[u8],
        limit: Duration,
    ) -> Result<()> {
        // Growing with part of the frame in it would leave a copy behind.
        self.to_send.reserve(bytes.len() + FRAMING_LEN);
        self.framing.encode_frame(protocol, Endpoint::Command, bytes, &mut self.to_send);
        let longest = LONGEST_WAIT.min(limit * MAX_WRITE_LIMITS);
        within(longest, TAKE_A_COMMAND, pin!(self.flush_within(limit))).await
    }

    fn bytes_read_in_frame(&self) -> Option<u64> {
        (!self.decoder.is_empty()).then_some(self.bytes_read)
    }

    async fn read(&mut self) -> Result<Fragment> {
        loop {
            if let Some(fragment) = self.next_frame().await? {
                return Ok(fragment);
            }
        }
    }
}

fn is_unknown_request(frame: &[u8]) -> bool {
    Control::parse(frame)
        .is_some_and(|it| (it.request, it.status) == (request::STATUS, status::UNKNOWN_REQUEST))
}

/// Fails if a control frame is the reader's report of an error.
fn check_report(frame: &[u8]) -> Result<()> {
    let Some(report) = Control::parse(frame) else { return Ok(()) };
    match report.reported_error() {
        Some(meaning) => {
            let code = report.status;
            Err(ErrorKind::Protocol
                .with(format!("the reader reports the error {code:02X}: {meaning}")))
        }
        None => Ok(()),
    }
}

fn lost(cause: io::Error) -> Error {
    ErrorKind::Disconnected.because("the connection to the reader broke", cause)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn the_read_buffer_keeps_nothing_of_a_frame() {
        let (hosts_end, mut reader) = duplex(64);
        let mut stream = Stream::new(hosts_end, Medium::Tcp);
        let frame = b"\x80\x00\x00\x04\x001234";
        let mut bytes = Vec::new();
        Framing::Serial.encode_frame(Protocol::Direct, Endpoint::Response, frame, &mut bytes);
        reader.write_all(&bytes).await.unwrap();
        assert_eq!(stream.read().await.unwrap().bytes, frame);
        assert!(stream.received.iter().all(|&byte| byte == 0));
    }

    #[tokio::test]
    async fn a_telnet_offer_is_recognised_a_byte_at_a_time() {
        for medium in [Medium::Tcp, Medium::Network] {
            let (hosts_end, mut server) = duplex(1);
            tokio::spawn(async move { server.write_all(b"\xFF\xFD\x00\xFF\xFB\x03").await });
            let error = Stream::new(hosts_end, medium).read().await.unwrap_err();
            assert!(error.to_string().contains("telnet mode"), "{error}");
        }
    }
}
