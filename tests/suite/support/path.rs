//! A network path in memory between a host and a shared reader, which a test can slow, stall or spoil.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge::share::Share;
use cardbridge::transport::{Capabilities, Connector, Fragment, Transport};
use cardbridge::{Endpoint, ErrorKind, Protocol, Result, async_trait};
use secure_msg::stream::{Decoder, Packet, encode_frame};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

const BUFFER: usize = 1 << 16;
const PACKET: usize = 1400;

/// Clones are handles to the same path.
#[derive(Clone)]
pub(crate) struct Path {
    share: Share,
    weather: Arc<Mutex<Weather>>,
}

#[derive(Default)]
struct Weather {
    /// Each way.
    delay: Duration,
    /// Each way, if the path is narrow.
    bytes_a_second: Option<u32>,
    /// The writes, counted over both directions, that do not arrive as they are.
    mishaps: Vec<(u32, Mishap)>,
    writes: u32,
    stalls_until: Option<Instant>,
    connections: u32,
    /// The connections up to this one carry nothing any more, not even their end.
    last_dead: u32,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Mishap {
    Cut,
    ChangedBit,
}

impl Path {
    pub(crate) fn to(share: &Share) -> Self {
        Self { share: share.clone(), weather: Arc::default() }
    }

    pub(crate) fn set_round_trip(&self, time: Duration) {
        self.weather.lock().unwrap().delay = time / 2;
    }

    pub(crate) fn set_rate(&self, bytes_a_second: u32) {
        self.weather.lock().unwrap().bytes_a_second = Some(bytes_a_second);
    }

    pub(crate) fn plan(&self, nth_write: u32, mishap: Mishap) {
        self.weather.lock().unwrap().mishaps.push((nth_write, mishap));
    }

    /// Nothing arrives for this long, and then all of it does.
    pub(crate) fn stall(&self, time: Duration) {
        self.weather.lock().unwrap().stalls_until = Some(Instant::now() + time);
    }

    /// The open connections fall silent for good, as when a router forgets them. New ones work.
    pub(crate) fn forget_connections(&self) {
        let mut weather = self.weather.lock().unwrap();
        weather.last_dead = weather.connections;
    }

    async fn arrival(&self, connection: u32, sent_for: Instant) {
        loop {
            let stall_end = self.weather.lock().unwrap().stalls_until;
            let due = stall_end.map_or(sent_for, |end| end.max(sent_for));
            if due <= Instant::now() {
                break;
            }
            sleep_until(due).await;
        }
        if connection <= self.weather.lock().unwrap().last_dead {
            std::future::pending().await
        }
    }

    async fn carry(
        self,
        connection: u32,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) {
        let (sender, mut on_the_way) = mpsc::unbounded_channel();
        let this = self.clone();
        let take = async move {
            let mut bytes = vec![0; BUFFER];
            while let Ok(count @ 1..) = from.read(&mut bytes).await {
                let Some(packet) = this.pass(bytes[..count].to_vec()) else { break };
                let _ = sender.send(packet);
            }
        };
        let deliver = async {
            while let Some((due, bytes)) = on_the_way.recv().await {
                self.arrival(connection, due).await;
                let rate = self.weather.lock().unwrap().bytes_a_second;
                for packet in bytes.chunks(rate.map_or(BUFFER, |_| PACKET)) {
                    if let Some(rate) = rate {
                        sleep(Duration::from_secs(packet.len() as u64) / rate).await;
                    }
                    let _ = to.write_all(packet).await;
                }
            }
            self.arrival(connection, Instant::now()).await;
            let _ = to.shutdown().await;
        };
        tokio::join!(take, deliver);
    }

    /// When the bytes arrive and what they are then, or `None` if the connection is cut.
    fn pass(&self, mut bytes: Vec<u8>) -> Option<(Instant, Vec<u8>)> {
        let mut weather = self.weather.lock().unwrap();
        weather.writes += 1;
        match weather.mishaps.iter().find(|(nth, _)| *nth == weather.writes) {
            Some((_, Mishap::Cut)) => return None,
            Some((nth, Mishap::ChangedBit)) => {
                let at = *nth as usize % bytes.len();
                bytes[at] ^= 4;
            }
            None => {}
        }
        Some((Instant::now() + weather.delay, bytes))
    }
}

#[async_trait]
impl Connector for Path {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let connection = {
            let mut weather = self.weather.lock().unwrap();
            weather.connections += 1;
            weather.connections
        };
        let (host, near_end) = tokio::io::duplex(BUFFER);
        let (far_end, reader) = tokio::io::duplex(BUFFER);
        let (from_host, to_host) = tokio::io::split(near_end);
        let (from_reader, to_reader) = tokio::io::split(far_end);
        tokio::spawn(self.clone().carry(connection, from_host, to_reader));
        tokio::spawn(self.clone().carry(connection, from_reader, to_host));
        tokio::spawn(self.share.serve_stream(reader, "192.0.2.1:9".parse().unwrap()));
        Ok(Box::new(HostEnd { stream: host, decoder: Decoder::default(), bytes_read: 0 }))
    }
}

struct HostEnd {
    stream: DuplexStream,
    decoder: Decoder,
    bytes_read: u64,
}

#[async_trait]
impl Transport for HostEnd {
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::default();
        capabilities.may_stall = true;
        capabilities
    }

    async fn write(&mut self, protocol: Protocol, frame: &[u8]) -> Result<()> {
        let mut bytes = Vec::new();
        encode_frame(protocol, Endpoint::Command, frame, &mut bytes);
        self.stream.write_all(&bytes).await.map_err(|_| ErrorKind::Disconnected.with("it is cut"))
    }

    fn bytes_read_in_frame(&self) -> Option<u64> {
        (!self.decoder.is_empty()).then_some(self.bytes_read)
    }

    async fn read(&mut self) -> Result<Fragment> {
        let mut bytes = [0; 4096];
        loop {
            match self.decoder.poll_packet() {
                Ok(Some(Packet::Frame(protocol, endpoint, frame))) => {
                    return Ok(Fragment::new(protocol, endpoint, frame));
                }
                Ok(None) => {}
                _ => return Err(ErrorKind::Integrity.with("a packet is garbled")),
            }
            match self.stream.read(&mut bytes).await {
                Ok(count @ 1..) => {
                    self.bytes_read += count as u64;
                    self.decoder.handle_bytes(&bytes[..count]);
                }
                _ => return Err(ErrorKind::Disconnected.with("it is cut")),
            }
        }
    }
}
