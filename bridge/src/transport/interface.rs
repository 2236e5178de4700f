//! The traits that a transport implements, and the values that pass through them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use secure_msg::{Endpoint, Protocol};

use crate::deadline::in_time;
use crate::system::lock;
use crate::{ErrorKind, Result};

pub(super) const TAKE_A_COMMAND: &str = "take a command";

/// A connection to a reader: for each protocol, a command, a response and an event endpoint.
///
/// The link puts a deadline on every call, and drops a transport after its first error.
#[async_trait]
pub trait Transport: Send {
    /// What the reader offers here. It is asked again after [`open`](Self::open).
    fn capabilities(&self) -> Capabilities;

    /// Makes a protocol's endpoints ready, before its first write.
    async fn open(&mut self, _protocol: Protocol) -> Result<()> {
        Ok(())
    }

    /// Writes to the command endpoint: a whole frame, or a part that keeps to
    /// [`write_size`](Capabilities::write_size) or [`long_write_size`](Capabilities::long_write_size).
    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()>;

    /// As [`write`](Self::write), with a deadline. A transport that can tell that bytes are still moving
    /// counts `limit` from the last of them.
    #[doc(hidden)]
    async fn write_within(
        &mut self,
        protocol: Protocol,
        bytes: &[u8],
        limit: Duration,
    ) -> Result<()> {
        within(limit, TAKE_A_COMMAND, self.write(protocol, bytes)).await
    }

    /// The next bytes of any response or event endpoint. **It must be cancel safe.**
    async fn read(&mut self) -> Result<Fragment>;

    /// Whether the reader is saving power. Its cards have then lost theirs, and it is not woken just to
    /// prove the link. This is asked after each frame.
    fn is_asleep(&self) -> bool {
        false
    }

    /// For a transport that gives only whole frames: while it holds part of one, how many bytes it has
    /// read in all. The link waits on for a frame that is still arriving.
    fn bytes_read_in_frame(&self) -> Option<u64> {
        None
    }

    /// Has the reader forget its sessions, where closing does not do that: on USB, by a reset of the
    /// port. Returns whether it was done. Only [`close`](Self::close) follows.
    async fn reset(&mut self) -> bool {
        false
    }

    /// Lets go of the reader, where dropping the transport is not enough.
    async fn close(&mut self) {}
}

#[async_trait]
impl Transport for Box<dyn Transport> {
    fn capabilities(&self) -> Capabilities {
        (**self).capabilities()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        (**self).open(protocol).await
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        (**self).write(protocol, bytes).await
    }

    async fn write_within(
        &mut self,
        protocol: Protocol,
        bytes: &[u8],
        limit: Duration,
    ) -> Result<()> {
        (**self).write_within(protocol, bytes, limit).await
    }

    async fn read(&mut self) -> Result<Fragment> {
        (**self).read().await
    }

    fn is_asleep(&self) -> bool {
        (**self).is_asleep()
    }

    fn bytes_read_in_frame(&self) -> Option<u64> {
        (**self).bytes_read_in_frame()
    }

    async fn reset(&mut self) -> bool {
        (**self).reset().await
    }

    async fn close(&mut self) {
        (**self).close().await
    }
}

/// Makes a new transport for each session.
#[async_trait]
pub trait Connector: Send + Sync {
    /// Reaches the reader.
    async fn connect(&self) -> Result<Box<dyn Transport>>;
}

#[async_trait]
impl Connector for Box<dyn Connector> {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        (**self).connect().await
    }
}

#[async_trait]
impl Connector for Arc<dyn Connector> {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        (**self).connect().await
    }
}

/// Bytes from one endpoint, cut anywhere. Only a CCID event must come whole, as a bare
/// `RDR_to_PC_NotifySlotChange`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fragment {
    /// Their protocol.
    pub protocol: Protocol,
    /// The endpoint they came on.
    pub endpoint: Endpoint,
    /// The bytes.
    pub bytes: Vec<u8>,
}

impl Fragment {
    /// Bytes that came on `endpoint`.
    pub fn new(protocol: Protocol, endpoint: Endpoint, bytes: Vec<u8>) -> Self {
        Self { protocol, endpoint, bytes }
    }
}

/// What a transport knows of its reader. The default offers both protocols, sealed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Direct may be there.
    pub direct: bool,
    /// CCID may be there.
    pub ccid: bool,
    /// CCID is sealed after an authentication. On USB it is not.
    pub seals_ccid: bool,
    /// An ordinary reader, with no authentication and no instructions of its own. Choosing such a
    /// transport is consent to plain APDUs.
    pub ordinary: bool,
    /// The most bytes in one write.
    pub write_size: Option<usize>,
    /// If it is set, frames are cut at this size instead, until the reader has shown class `CC`. The
    /// vendor's firmware may not join shorter writes.
    pub long_write_size: Option<usize>,
    /// The longest CCID message that the reader takes, header included.
    pub max_ccid_message: Option<usize>,
    /// How many slots the reader has.
    pub slot_count: Option<u8>,
    /// How many slots may have a command over CCID at once.
    pub busy_slots: u8,
    /// A network lies between host and reader, and may stall for some seconds.
    pub may_stall: bool,
    /// The reader's name, made [`printable`](crate::printable).
    pub name: Option<String>,
    /// The battery's charge in percent.
    pub battery: Option<u8>,
    /// The vendor does not say whether CCID is sealed on this transport.
    pub(crate) may_not_seal_ccid: bool,
    /// It is ordinary, but passes SpringCore instructions on.
    pub(crate) passes_instructions: bool,
    /// What else to try when the reader says nothing at all.
    pub(crate) silence_advice: &'static str,
    /// What to do when an ordinary reader's driver passes no instruction on.
    pub(crate) escape_advice: &'static str,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self {
            direct: true,
            ccid: true,
            seals_ccid: true,
            ordinary: false,
            write_size: None,
            max_ccid_message: None,
            slot_count: None,
            busy_slots: 1,
            may_stall: false,
            name: None,
            battery: None,
            long_write_size: None,
            may_not_seal_ccid: false,
            passes_instructions: false,
            silence_advice: "another program may be using the reader",
            escape_advice: "allow escape commands in its settings",
        }
    }
}

impl Capabilities {
    pub(crate) fn offers(&self, protocol: Protocol) -> bool {
        if protocol == Protocol::Direct { self.direct } else { self.ccid }
    }
}

/// Hands out one transport that is already connected.
pub(crate) struct Once(Mutex<Option<Box<dyn Transport>>>);

impl Once {
    pub(crate) fn new(transport: impl Transport + 'static) -> Self {
        Self(Mutex::new(Some(Box::new(transport))))
    }
}

#[async_trait]
impl Connector for Once {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        lock(&self.0).take().ok_or_else(|| ErrorKind::Disconnected.with("the transport is used up"))
    }
}

/// Puts a deadline on `work`, for which the reader has to do as `verb` says.
pub(super) async fn within<T>(
    limit: Duration,
    verb: impl std::fmt::Display,
    work: impl Future<Output = Result<T>> + Unpin,
) -> Result<T> {
    in_time(limit, work).await.unwrap_or_else(|| {
        Err(ErrorKind::Timeout.with(format!("the reader did not {verb} within {limit:?}")))
    })
}
