use std::fmt;
use std::sync::{Arc, Mutex};

use tokio::sync::{broadcast, mpsc, oneshot, watch};

use crate::link::{self, Call, LinkInfo, Reply, Request, State};
use crate::transport::{Connector, Once, Transport};
use crate::{Error, ErrorKind, Event, Events, Options, Result, Selector, Slot, lock};

/// A handle to an open reader. Clones share the link, which closes when the last handle, slot and
/// card are dropped.
///
/// Every call is cancel safe: a command whose caller has gone is either never sent, or finished.
#[derive(Clone)]
pub struct Reader(Arc<Shared>);

struct Shared {
    calls: mpsc::Sender<Call>,
    state: watch::Receiver<State>,
    /// Kept for the first subscriber, who must not lose what happened since the opening.
    first_events: Mutex<Option<broadcast::Receiver<Event>>>,
    events: broadcast::Receiver<Event>,
}

impl Reader {
    /// Opens the reader that a [`Selector`] names, and authenticates if `options` has a key.
    pub async fn open(selector: &str, mut options: Options) -> Result<Self> {
        let selector: Selector = selector.parse()?;
        options.key = options.key.or_else(|| selector.default_key());
        Self::with_connector(selector.connector(&options).await?, options).await
    }

    /// Opens a reader on a transport of your own. It cannot reconnect.
    pub async fn with_transport(
        transport: impl Transport + 'static,
        options: Options,
    ) -> Result<Self> {
        Self::with_connector(Once::new(transport), options.reconnect(false)).await
    }

    /// Opens a reader on transports that `connector` makes, a new one for each session.
    pub async fn with_connector(
        connector: impl Connector + 'static,
        options: Options,
    ) -> Result<Self> {
        let (calls, state, events) = link::start(Box::new(connector), options).await?;
        let (events, first_events) = (events.resubscribe(), Mutex::new(Some(events)));
        Ok(Self(Arc::new(Shared { calls, state, first_events, events })))
    }

    /// How the link is protected, or was when it was last up.
    pub fn link(&self) -> LinkInfo {
        self.0.state.borrow().info.clone()
    }

    /// All the slots. An error tells why this link reaches none.
    pub fn slots(&self) -> Result<Vec<Slot>> {
        let state = self.0.state.borrow();
        state.info.slots.clone()?;
        Ok((0..=u8::MAX).take(state.slots.len()).map(|n| Slot::new(self.clone(), n)).collect())
    }

    /// One slot, counted from 0.
    pub fn slot(&self, number: u8) -> Result<Slot> {
        let slots = self.slots()?;
        let count = slots.len();
        slots.into_iter().nth(number.into()).ok_or_else(|| {
            let message = format!("there is no slot {number}: the reader has {count}, from 0");
            ErrorKind::Usage.with(message)
        })
    }

    /// Subscribes to events: from the opening for the first subscriber, from now for the others.
    pub fn events(&self) -> Events {
        let first = lock(&self.0.first_events).take();
        Events::new(first.unwrap_or_else(|| self.0.events.resubscribe()))
    }

    /// Waits until the link has ended for good, and tells why.
    pub async fn closed(&self) -> Error {
        self.0.calls.closed().await;
        self.end()
    }

    /// Ends the session for every handle, and waits until the transport has been let go.
    pub async fn close(&self) {
        let _ = self.call(Request::Close).await;
        self.0.calls.closed().await;
    }

    pub(crate) async fn call(&self, request: Request) -> Result<Reply> {
        let (reply, answer) = oneshot::channel();
        self.0.calls.send(Call { request, reply }).await.map_err(|_| self.end())?;
        answer.await.map_err(|_| self.end())?
    }

    pub(crate) fn state(&self) -> &watch::Receiver<State> {
        &self.0.state
    }

    pub(crate) fn end(&self) -> Error {
        let down = self.0.state.borrow().down.clone();
        down.unwrap_or_else(|| link::closed().after_sending())
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reader").field(&self.link()).finish()
    }
}
