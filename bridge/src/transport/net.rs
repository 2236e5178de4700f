//! A reader on a network, in the vendor's protocol: CCID alone, for one client, with a keep-alive.

use std::net::Ipv6Addr;
use std::time::Duration;

use async_trait::async_trait;
use secure_msg::line_control::Control;
use secure_msg::{Endpoint, Protocol};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, timeout, timeout_at};

use super::interface::{Capabilities, Connector, Fragment, Transport};
use super::settings::TransportSettings;
use super::stream::{Medium, Stream};
use super::tcp::dial;
use crate::deadline::SecondChances;
use crate::{Error, ErrorKind, Result, Retry};

const DEFAULT_PORT: u16 = 3999;
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// A reader may not answer the keep-alive while its card works, so it then has this many timeouts.
const TIMEOUTS_WHILE_BUSY: u32 = 4;
const STOP_TIME: Duration = Duration::from_millis(500);
const DESCRIPTOR_TIME: Duration = Duration::from_secs(1);
/// The indexes of two string descriptors.
const MAKER: u8 = 1;
const SIMULATORS_REVISION: u8 = 4;
const ONE_CLIENT: &str = "it serves one client at a time, and may be busy with another";

pub(crate) struct Net {
    address: String,
    timeout: Duration,
}

impl Net {
    pub(crate) fn new(name: &str, settings: &TransportSettings) -> Result<Self> {
        let is_ipv6 = |host: &str| host.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_ok();
        let address = match name.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') && port.parse::<u16>().is_ok() => name.into(),
            _ if is_ipv6(name) => format!("[{}]:{DEFAULT_PORT}", name.trim_matches(['[', ']'])),
            None if !name.is_empty() => format!("{name}:{DEFAULT_PORT}"),
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => name.into(),
            _ => {
                return Err(ErrorKind::Usage
                    .with(format!("write net:HOST or net:HOST:PORT, not \"net:{name}\"")));
            }
        };
        Ok(Self { address, timeout: settings.timeout })
    }
}

#[async_trait]
impl Connector for Net {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let address = &self.address;
        let limit = self.timeout;
        let silent = |what| {
            ErrorKind::Timeout
                .with(format!("the reader at {address} does not answer within {limit:?}: {what}"))
        };
        let socket =
            timeout(limit, dial(address)).await.map_err(|_| silent("check its address"))??;
        let mut stream = Stream::new(socket, Medium::Network);
        let answer = timeout(limit, stream.request(Control::STATUS)).await;
        match answer.map_err(|_| silent(ONE_CLIENT))? {
            Ok(_) => Ok(Box::new(NetTransport::new(stream, limit))),
            Err(error) if error.kind() == ErrorKind::Disconnected => Err(ErrorKind::Busy
                .with(format!(
                    "the reader at {address} closed the connection at once: {ONE_CLIENT}"
                ))
                .caused_by(error)),
            // The port's own setting is at fault, whatever is behind it.
            Err(error) if error.retry() == Retry::Useless => Err(error),
            Err(error) => Err(error
                .into_kind(ErrorKind::Protocol)
                .context(format_args!("{address} is no network reader"))),
        }
    }
}

struct NetTransport<L> {
    stream: Stream<L>,
    timeout: Duration,
    /// When the reader was last heard.
    quiet_since: Instant,
    last_keep_alive: Instant,
    /// Whether nothing has come since the last keep-alive.
    awaits_sign_of_life: bool,
    has_command_out: bool,
    /// The reader counts as silent no sooner than this.
    not_before: Instant,
    /// How far a frame had come when the reader was last about to count as silent.
    read_at_alarm: Option<u64>,
    /// Those since the reader was last heard.
    second_chances: SecondChances,
}

impl<L> NetTransport<L> {
    fn new(stream: Stream<L>, timeout: Duration) -> Self {
        let now = Instant::now();
        Self {
            stream,
            timeout,
            quiet_since: now,
            last_keep_alive: now,
            awaits_sign_of_life: false,
            has_command_out: false,
            not_before: now,
            read_at_alarm: None,
            second_chances: SecondChances::default(),
        }
    }

    fn next_alarm(&self) -> Instant {
        let wait = match (self.awaits_sign_of_life, self.has_command_out) {
            (false, _) => KEEP_ALIVE,
            (true, false) => self.timeout,
            (true, true) => self.timeout * TIMEOUTS_WHILE_BUSY,
        };
        self.not_before.max(self.last_keep_alive + wait)
    }

    fn gone_silent(&self) -> Error {
        let seconds = self.quiet_since.elapsed().as_secs();
        ErrorKind::Timeout.with(format!(
            "the network reader has been silent for {seconds} s, and does not answer the \
             keep-alive"
        ))
    }
}

impl<L: AsyncRead + AsyncWrite + Unpin + Send> NetTransport<L> {
    /// The keep-alive's time is up. Returns until when to wait on, if its answer may be behind a frame
    /// that is still arriving, or if we were not there to hear it.
    fn wait_on(&mut self) -> Result<Instant> {
        let (now, read) = (Instant::now(), self.stream.bytes_read_in_frame());
        if read.is_some() && read != self.read_at_alarm {
            self.read_at_alarm = read;
            return Ok(now + self.timeout);
        }
        self.second_chances.take(self.next_alarm(), now).ok_or_else(|| self.gone_silent())
    }

    /// Our simulators that give no revision tell of slot changes only after a serial line's start request.
    async fn is_early_simulator(&mut self) -> Result<bool> {
        let ours: Vec<_> = "cardbridge".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let maker = self.stream.request(Control::get_string(MAKER)).await?.data;
        // A descriptor starts with its length and its type.
        if maker.get(2..) != Some(&ours) {
            return Ok(false);
        }
        let revision = self.stream.request(Control::get_string(SIMULATORS_REVISION)).await?.data;
        Ok(revision.is_empty())
    }
}

#[async_trait]
impl<L: AsyncRead + AsyncWrite + Unpin + Send> Transport for NetTransport<L> {
    fn capabilities(&self) -> Capabilities {
        self.stream.capabilities()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        if protocol != Protocol::Ccid {
            return Ok(());
        }
        self.stream.start_ccid(Control::START_ON_NETWORK).await?;
        // A reader that is silent about its descriptors is no simulator of ours.
        let patience = DESCRIPTOR_TIME.min(self.timeout / 4);
        let is_early = timeout(patience, self.is_early_simulator()).await.unwrap_or(Ok(false))?;
        if is_early {
            self.stream.start_ccid(Control::START).await?;
        }
        Ok(())
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        self.has_command_out = true;
        self.stream.write(protocol, bytes).await
    }

    async fn write_within(
        &mut self,
        protocol: Protocol,
        bytes: &[u8],
        limit: Duration,
    ) -> Result<()> {
        self.has_command_out = true;
        self.stream.write_within(protocol, bytes, limit).await
    }

    fn bytes_read_in_frame(&self) -> Option<u64> {
        self.stream.bytes_read_in_frame()
    }

    async fn read(&mut self) -> Result<Fragment> {
        loop {
            self.stream.flush().await?;
            match timeout_at(self.next_alarm(), self.stream.next_frame()).await {
                Ok(frame) => {
                    self.quiet_since = Instant::now();
                    self.second_chances = SecondChances::default();
                    self.awaits_sign_of_life = false;
                    let Some(frame) = frame? else { continue };
                    if frame.endpoint == Endpoint::Response {
                        self.has_command_out = false;
                    }
                    return Ok(frame);
                }
                Err(_) if self.awaits_sign_of_life => self.not_before = self.wait_on()?,
                Err(_) => {
                    self.stream.queue_request(Control::STATUS);
                    self.last_keep_alive = Instant::now();
                    self.awaits_sign_of_life = true;
                }
            }
        }
    }

    /// The answer shows that the reader has let go, so that the next client is not turned away.
    async fn close(&mut self) {
        let _ = timeout(STOP_TIME, self.stream.request(Control::STOP)).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[test]
    fn the_port_is_3999_unless_one_is_given() {
        let address =
            |name| Net::new(name, &TransportSettings::default()).ok().map(|net| net.address);
        for (name, expected) in [
            ("door", "door:3999"),
            ("door:1", "door:1"),
            ("::1", "[::1]:3999"),
            ("[::1]", "[::1]:3999"),
            ("[::1]:2", "[::1]:2"),
        ] {
            assert_eq!(address(name).as_deref(), Some(expected));
        }
        assert_eq!(["", ":1", "door:x"].map(address), [None, None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_keep_alive_comes_every_ten_seconds_and_finds_a_silent_reader() {
        for (has_command_out, last_seconds) in [(false, 35), (true, 50)] {
            let (host, mut reader) = tokio::io::duplex(64);
            let start = Instant::now();
            let mut transport =
                NetTransport::new(Stream::new(host, Medium::Network), Duration::from_secs(5));
            transport.has_command_out = has_command_out;
            let answer_twice = async {
                for seconds in [10, 20] {
                    let mut request = [0xFF; 11];
                    reader.read_exact(&mut request).await.unwrap();
                    assert_eq!((request, start.elapsed().as_secs()), ([0; 11], seconds));
                    reader.write_all(&[0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]).await.unwrap();
                }
            };
            let error = tokio::join!(transport.read(), answer_twice).0.unwrap_err();
            assert_eq!(
                (error.kind(), start.elapsed().as_secs()),
                (ErrorKind::Timeout, last_seconds)
            );
        }
    }
}
