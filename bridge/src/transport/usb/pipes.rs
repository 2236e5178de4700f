//! The transfers on an open USB reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use secure_msg::{Endpoint, Protocol, Wiped};
use tokio::sync::mpsc;

use super::calls::{blocking, failed};
use crate::transport::cursor::Cursor;
use crate::transport::interface::{Capabilities, Fragment, Transport};
use crate::{ErrorKind, Result};

// These are constants, as libusb takes a timeout under 1 ms for none. The link keeps the deadlines.
/// How soon a transfer notices that the transport was dropped.
const POLL: Duration = Duration::from_millis(250);
const DRAIN: Duration = Duration::from_millis(10);
const MAX_DRAINED: usize = 2048;
const QUEUE: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Pipe {
    pub(super) address: u8,
    pub(super) packet: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Interface {
    pub(super) number: u8,
    pub(super) command: Pipe,
    pub(super) response: Pipe,
    pub(super) event: Option<Pipe>,
}

#[derive(Default)]
pub(super) struct Interfaces {
    pub(super) direct: Option<Interface>,
    pub(super) ccid: Option<Interface>,
}

/// A transfer that times out part-way gives `Ok` with what was done.
pub(super) trait Handle: Send + Sync {
    fn claim(&self, interface: u8) -> rusb::Result<()>;
    fn clear(&self, address: u8) -> rusb::Result<()>;
    fn reset_port(&self) -> rusb::Result<()>;
    fn read(&self, address: u8, buffer: &mut [u8], timeout: Duration) -> rusb::Result<usize>;
    fn write(&self, address: u8, bytes: &[u8], timeout: Duration) -> rusb::Result<usize>;
}

impl Handle for rusb::DeviceHandle<rusb::Context> {
    fn claim(&self, interface: u8) -> rusb::Result<()> {
        self.claim_interface(interface)
    }

    fn clear(&self, address: u8) -> rusb::Result<()> {
        self.clear_halt(address)
    }

    fn reset_port(&self) -> rusb::Result<()> {
        self.reset()
    }

    /// Also for the interrupt endpoint, which every system lets a bulk call read: rusb's
    /// `read_interrupt` loses a packet that comes just as its timeout passes.
    fn read(&self, address: u8, buffer: &mut [u8], timeout: Duration) -> rusb::Result<usize> {
        self.read_bulk(address, buffer, timeout)
    }

    fn write(&self, address: u8, bytes: &[u8], timeout: Duration) -> rusb::Result<usize> {
        self.write_bulk(address, bytes, timeout)
    }
}

pub(super) struct Pipes {
    shared: Option<Arc<Shared>>,
    interfaces: Interfaces,
    capabilities: Capabilities,
    fragments: mpsc::Receiver<Result<Fragment>>,
}

/// What the threads share. The device closes with the last of them, and only then `sink`.
struct Shared {
    handle: Arc<dyn Handle>,
    is_stopped: AtomicBool,
    sink: mpsc::Sender<Result<Fragment>>,
}

impl Pipes {
    pub(super) fn new(
        handle: Arc<dyn Handle>,
        interfaces: Interfaces,
        capabilities: Capabilities,
    ) -> Self {
        let (sink, fragments) = mpsc::channel(QUEUE);
        let shared = Some(Arc::new(Shared { handle, is_stopped: AtomicBool::new(false), sink }));
        Self { shared, interfaces, capabilities, fragments }
    }

    fn parts(&self, protocol: Protocol) -> Result<(Arc<Shared>, Interface)> {
        let interface = match protocol {
            Protocol::Direct => self.interfaces.direct,
            _ => self.interfaces.ccid,
        };
        match (&self.shared, interface) {
            (Some(shared), Some(interface)) => Ok((shared.clone(), interface)),
            _ => {
                Err(ErrorKind::Unsupported.with(format!("the reader has no {protocol} interface")))
            }
        }
    }

    fn stop(&mut self) {
        if let Some(shared) = self.shared.take() {
            shared.is_stopped.store(true, Ordering::Relaxed);
        }
    }
}

#[async_trait]
impl Transport for Pipes {
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        let (shared, interface) = self.parts(protocol)?;
        blocking(move || {
            shared.handle.claim(interface.number).map_err(failed)?;
            shared.handle.clear(interface.command.address).map_err(failed)?;
            let event = interface.event.map(|pipe| (Endpoint::Event, pipe));
            for (endpoint, pipe) in
                [(Endpoint::Response, interface.response)].into_iter().chain(event)
            {
                shared.drain(pipe)?;
                let shared = shared.clone();
                std::thread::Builder::new()
                    .spawn(move || shared.listen(protocol, endpoint, pipe))
                    .map_err(|cause| ErrorKind::Io.because("cannot start a thread", cause))?;
            }
            Ok(())
        })
        .await
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        let (shared, interface) = self.parts(protocol)?;
        let bytes = Wiped::from(bytes.to_vec());
        blocking(move || {
            let mut rest = &bytes[..];
            while !rest.is_empty() && !shared.is_stopped.load(Ordering::Relaxed) {
                match shared.handle.write(interface.command.address, rest, POLL) {
                    Ok(count) => rest = &rest[count..],
                    Err(rusb::Error::Timeout | rusb::Error::Interrupted) => {}
                    Err(cause) => return Err(failed(cause)),
                }
            }
            Ok(())
        })
        .await
    }

    async fn read(&mut self) -> Result<Fragment> {
        self.fragments.recv().await.unwrap_or(Err(failed(rusb::Error::NoDevice)))
    }

    async fn reset(&mut self) -> bool {
        let Some(handle) = self.shared.as_ref().map(|shared| shared.handle.clone()) else {
            return false;
        };
        self.close().await;
        blocking(move || handle.reset_port().map_err(failed)).await.is_ok()
    }

    /// Waits until the interfaces are free for the next session.
    async fn close(&mut self) {
        self.stop();
        while let Some(unread) = self.fragments.recv().await {
            if let Ok(fragment) = unread {
                drop(Wiped::from(fragment.bytes));
            }
        }
    }
}

impl Drop for Pipes {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    /// The last host may have left the endpoint halted, or a frame unread.
    fn drain(&self, pipe: Pipe) -> Result<()> {
        self.handle.clear(pipe.address).map_err(failed)?;
        let mut packet = Wiped::from(vec![0; pipe.packet]);
        for _ in 0..MAX_DRAINED {
            match self.handle.read(pipe.address, &mut packet, DRAIN) {
                Ok(_) | Err(rusb::Error::Interrupted) => {}
                Err(rusb::Error::Timeout) => return Ok(()),
                Err(cause) => return Err(failed(cause)),
            }
        }
        Err(ErrorKind::Protocol.with("the reader sends without end: plug it in again"))
    }

    /// Asks for one packet, and then for just the packets that the header announces. A longer
    /// read would wait for a zero-length packet, which not every reader sends.
    fn listen(&self, protocol: Protocol, endpoint: Endpoint, pipe: Pipe) {
        let is_framed = (protocol, endpoint) != (Protocol::Ccid, Endpoint::Event);
        let mut cursor = Cursor::new(protocol);
        while !self.is_stopped.load(Ordering::Relaxed) {
            let mut bytes = vec![0; cursor.missing().max(1).next_multiple_of(pipe.packet)];
            let fragment = match self.handle.read(pipe.address, &mut bytes, POLL) {
                Ok(0) | Err(rusb::Error::Timeout | rusb::Error::Interrupted) => continue,
                Ok(count) => {
                    bytes.truncate(count);
                    if is_framed {
                        cursor.advance(&bytes);
                    }
                    Ok(Fragment::new(protocol, endpoint, bytes))
                }
                Err(cause) => Err(failed(cause)),
            };
            let is_end = fragment.is_err();
            let sent = self.sink.blocking_send(fragment);
            if is_end || sent.is_err() {
                return;
            }
        }
    }
}
