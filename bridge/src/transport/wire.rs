//! Whole frames over any transport.

use std::time::Duration;

use cardbridge_runtime::timeout;
use secure_msg::{Endpoint, Protocol, Reassembler};
use zeroize::zeroize_bytes;

use super::interface::{Capabilities, Connector, Fragment, Transport, within};
use super::settings::TransportSettings;
use crate::{Error, ErrorKind, Result};

/// Finding and connecting a BLE reader takes longer than any answer.
const MIN_CONNECT_TIME: Duration = Duration::from_secs(45);
/// BlueZ takes 2 s to disconnect, and refuses a new connection meanwhile.
const CLOSE_TIME: Duration = Duration::from_secs(5);
/// The endpoints whose frames may come in fragments. A CCID event comes whole.
const FRAGMENTED: [(Protocol, Endpoint); 3] = [
    (Protocol::Direct, Endpoint::Response),
    (Protocol::Direct, Endpoint::Event),
    (Protocol::Ccid, Endpoint::Response),
];

pub(crate) struct Wire {
    transport: Box<dyn Transport>,
    pub(crate) capabilities: Capabilities,
    chosen_write_size: Option<usize>,
    /// Whether the reader is known to join writes of any size.
    pub(crate) joins_writes: bool,
    /// For opening a protocol, and for each write.
    pub(crate) timeout: Duration,
    partial_frames: [PartialFrame; 3],
    bytes_read: u64,
}

/// What has come on one endpoint, and is not yet a whole frame.
struct PartialFrame {
    protocol: Protocol,
    endpoint: Endpoint,
    frames: Reassembler,
}

impl Wire {
    pub(crate) async fn connect(
        connector: &dyn Connector,
        settings: &TransportSettings,
    ) -> Result<Self> {
        let limit = settings.timeout.max(MIN_CONNECT_TIME);
        let transport = within(limit, "come within reach", connector.connect()).await?;
        let partial_frames = FRAGMENTED.map(|(protocol, endpoint)| PartialFrame {
            protocol,
            endpoint,
            frames: Reassembler::new(protocol),
        });
        Ok(Self {
            capabilities: transport.capabilities(),
            transport,
            chosen_write_size: settings.write_size,
            joins_writes: false,
            timeout: settings.timeout,
            partial_frames,
            bytes_read: 0,
        })
    }

    pub(crate) async fn open(&mut self, protocol: Protocol) -> Result<()> {
        if !self.capabilities.offers(protocol) {
            return Err(ErrorKind::Unsupported.with(format!("the reader has no {protocol} here")));
        }
        within(self.timeout, format!("open {protocol}"), self.transport.open(protocol)).await?;
        self.capabilities = self.transport.capabilities();
        Ok(())
    }

    pub(crate) async fn send(&mut self, protocol: Protocol, frame: &[u8]) -> Result<()> {
        self.send_in_parts(protocol, frame, self.write_size()).await
    }

    fn write_size(&self) -> usize {
        let Some(packet_size) = self.capabilities.write_size else { return usize::MAX };
        match (self.chosen_write_size, self.capabilities.long_write_size) {
            (Some(chosen), _) => chosen,
            (None, Some(long)) if !self.joins_writes => long,
            (None, _) => packet_size,
        }
    }

    pub(crate) async fn send_in_parts(
        &mut self,
        protocol: Protocol,
        frame: &[u8],
        size: usize,
    ) -> Result<()> {
        for part in frame.chunks(size.max(1)) {
            self.transport
                .as_mut()
                .write_within(protocol, part, self.timeout)
                .await
                .map_err(as_fatal)?;
        }
        Ok(())
    }

    /// The next whole frame of any endpoint. Cancel safe.
    pub(crate) async fn receive(&mut self) -> Result<Fragment> {
        loop {
            // A transport that is always ready must not starve the deadlines around this call.
            tokio::task::coop::consume_budget().await;
            for PartialFrame { protocol, endpoint, frames } in &mut self.partial_frames {
                let frame = frames.poll_frame().map_err(|cause| {
                    ErrorKind::Integrity
                        .because(format_args!("a {protocol} {endpoint} is bad"), cause)
                })?;
                if let Some(frame) = frame {
                    return Ok(Fragment::new(*protocol, *endpoint, frame));
                }
            }
            let mut fragment = self.transport.as_mut().read().await.map_err(as_fatal)?;
            let is_its_endpoint = |partial: &&mut PartialFrame| {
                partial.protocol == fragment.protocol && partial.endpoint == fragment.endpoint
            };
            let Some(partial) = self.partial_frames.iter_mut().find(is_its_endpoint) else {
                return Ok(fragment);
            };
            self.bytes_read += fragment.bytes.len() as u64;
            partial.frames.handle_fragment(&fragment.bytes);
            // An unsealed answer may hold a secret.
            zeroize_bytes(&mut fragment.bytes);
        }
    }

    /// While part of a frame has come, a count that grows as more of it does.
    pub(crate) fn bytes_read_in_frame(&self) -> Option<u64> {
        let is_in_frame = self.partial_frames.iter().any(|partial| !partial.frames.is_empty());
        if is_in_frame { Some(self.bytes_read) } else { self.transport.bytes_read_in_frame() }
    }

    pub(crate) fn is_asleep(&self) -> bool {
        self.transport.is_asleep()
    }

    /// See [`Transport::reset`].
    pub(crate) async fn reset(&mut self) -> bool {
        timeout(CLOSE_TIME, self.transport.reset()).await.unwrap_or(false)
    }

    pub(crate) async fn close(mut self) {
        let _ = timeout(CLOSE_TIME, self.transport.close()).await;
    }
}

/// Whatever a transport calls its failure, part of a frame may be lost with it.
fn as_fatal(error: Error) -> Error {
    if error.ends_session() { error } else { error.into_kind(ErrorKind::Disconnected) }
}
