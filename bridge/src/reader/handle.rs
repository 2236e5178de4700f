//! The handle to an open reader.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge_runtime::sleep;
use tokio::sync::{broadcast, oneshot, watch};

use super::events::Events;
use super::options::Options;
use crate::link::event::Event;
use crate::link::info::LinkInfo;
use crate::link::request::{Call, ClaimGuard, Reply, Request, closed};
use crate::link::state::{Id, State};
use crate::link::task::{self, LinkHandle};
use crate::system::lock;
use crate::transport::interface::{Connector, Once, Transport};
use crate::transport::selector::Selector;
use crate::{Error, Result};

/// A handle to an open reader. Clones share the link, which closes when the last handle, slot and
/// card are dropped.
///
/// Every call is cancel safe: a command whose caller has gone is either never sent, or finished.
#[derive(Clone)]
pub struct Reader(Arc<Shared>);

struct Shared {
    link: LinkHandle,
    /// Kept for the first subscriber, who must not lose what happened since the opening.
    first_events: Mutex<Option<broadcast::Receiver<Event>>>,
    /// How many calls have succeeded. It may wrap.
    answered: AtomicU32,
}

impl Reader {
    /// Opens the reader that a [`Selector`] names, and authenticates if `options` has a key.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for a wrong selector,
    /// [`NotFound`](crate::ErrorKind::NotFound), [`Busy`](crate::ErrorKind::Busy) or
    /// [`Forbidden`](crate::ErrorKind::Forbidden) if the reader cannot be reached,
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if this build lacks its transport,
    /// [`KeyRefused`](crate::ErrorKind::KeyRefused) for a wrong key, or any [error of the
    /// link](crate#errors).
    pub async fn open(selector: &str, mut options: Options) -> Result<Self> {
        let selector: Selector = selector.parse()?;
        options.link.key = options.link.key.or_else(|| selector.default_key());
        Self::with_connector(selector.connector(&options).await?, options).await
    }

    /// Opens a reader on a transport of your own. It cannot reconnect.
    ///
    /// # Errors
    ///
    /// [`KeyRefused`](crate::ErrorKind::KeyRefused) for a wrong key, or any [error of the
    /// link](crate#errors).
    pub async fn with_transport(
        transport: impl Transport + 'static,
        mut options: Options,
    ) -> Result<Self> {
        options.link.can_reopen = false;
        Self::with_connector(Once::new(transport), options.reconnect(false)).await
    }

    /// Opens a reader on transports that `connector` makes, a new one for each session.
    ///
    /// # Errors
    ///
    /// The connector's own, [`KeyRefused`](crate::ErrorKind::KeyRefused) for a wrong key, or any
    /// [error of the link](crate#errors).
    pub async fn with_connector(
        connector: impl Connector + 'static,
        options: Options,
    ) -> Result<Self> {
        let mut link = task::start(Box::new(connector), options.link).await?;
        let later_events = link.events.resubscribe();
        let first_events = Mutex::new(Some(std::mem::replace(&mut link.events, later_events)));
        Ok(Self(Arc::new(Shared { link, first_events, answered: AtomicU32::new(0) })))
    }

    /// How the link is protected, or was when it was last up.
    pub fn link(&self) -> LinkInfo {
        self.0.link.state.borrow().info.clone()
    }

    /// Subscribes to events: from the opening for the first subscriber, from now for the others.
    pub fn events(&self) -> Events {
        let first = lock(&self.0.first_events).take();
        Events::new(first.unwrap_or_else(|| self.0.link.events.resubscribe()))
    }

    /// Waits until the link has ended for good, and tells why.
    pub async fn closed(&self) -> Error {
        self.0.link.calls.closed().await;
        self.why_closed()
    }

    /// Powers off the cards that were powered through this reader, ends the session for every
    /// handle, and waits until the transport has been let go.
    ///
    /// Dropping the last handle does the same in the background. Call this before the runtime ends.
    pub async fn close(&self) {
        self.0.link.is_closing.send_replace(true);
        let _ = self.call(Request::Close).await;
        self.0.link.calls.closed().await;
    }

    pub(crate) async fn call(&self, request: Request) -> Result<Reply> {
        let (reply, answer) = oneshot::channel();
        self.0.link.calls.send(Call { request, reply }).await.map_err(|_| self.why_closed())?;
        let reply = answer.await.map_err(|_| self.why_closed())??;
        self.0.answered.fetch_add(1, Ordering::Relaxed);
        Ok(reply)
    }

    /// Returns once no call has succeeded for `time`, or up to twice that. This tells a reader that
    /// hangs from one that has many questions to answer.
    pub(crate) async fn stalled_for(&self, time: Duration) {
        loop {
            let before = self.0.answered.load(Ordering::Relaxed);
            sleep(time).await;
            if self.0.answered.load(Ordering::Relaxed) == before {
                return;
            }
        }
    }

    /// Waits until the link is up. An error means that the reader is closed.
    pub(crate) async fn wait_for_link(&self) -> Result<()> {
        self.wait_until(|state| state.down.is_none()).await
    }

    /// An error means that the reader is closed.
    pub(crate) async fn wait_until(&self, holds: impl Fn(&State) -> bool) -> Result<()> {
        let mut state = self.state().clone();
        let came = state.wait_for(holds).await.is_ok();
        if came { Ok(()) } else { Err(self.why_closed()) }
    }

    pub(crate) fn new_claim_guard(&self, slot: u8) -> ClaimGuard {
        ClaimGuard { slot, id: Id::unique(), dropped: self.0.link.dropped_claims.clone() }
    }

    pub(crate) fn state(&self) -> &watch::Receiver<State> {
        &self.0.link.state
    }

    pub(crate) fn why_closed(&self) -> Error {
        let down = self.0.link.state.borrow().down.clone();
        down.unwrap_or_else(|| closed().after_sending())
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reader").field(&self.link()).finish()
    }
}
