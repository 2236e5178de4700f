//! An ordinary PC/SC reader, made to look like a CCID reader with one slot.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc as blocking};
use std::time::Duration;

use async_trait::async_trait;
use secure_msg::ccid::{Icc, Message, Outcome, kind};
use secure_msg::{Endpoint, Protocol};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use zeroize::Zeroizing;

use super::codes::{Code, cure, no_answer};
use super::ffi::Context;
use super::following::Following;
use super::search::{choose, is_springcore};
use super::threads::{off_thread, spawn};
use super::worker::{Channels, Worker};
use crate::transport::interface::{Capabilities, Connector, Fragment, Transport};
use crate::transport::settings::TransportSettings;
use crate::{ErrorKind, Result};

/// How often a slow card gets more time.
const TICK: Duration = Duration::from_millis(200);
/// What a command that may wait for other programs gets on top of the reader's time.
const WAITING_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Pcsc {
    /// Part of a reader's name.
    wanted: String,
    /// Set once a reader has been chosen.
    following: OnceLock<Arc<Following>>,
    settings: TransportSettings,
}

impl Pcsc {
    pub(crate) fn new(wanted: &str, settings: &TransportSettings) -> Self {
        Self { wanted: wanted.into(), following: OnceLock::new(), settings: settings.clone() }
    }

    pub(super) fn following(
        name: &str,
        following: Following,
        settings: &TransportSettings,
    ) -> Self {
        Self { following: Arc::new(following).into(), ..Self::new(name, settings) }
    }
}

#[async_trait]
impl Connector for Pcsc {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let (wanted, known) = (self.wanted.clone(), self.following.get().cloned());
        let TransportSettings { timeout, yield_after, .. } = self.settings;
        let (worker, following) = off_thread(timeout, move || {
            let context = Context::establish()?;
            let following = match known {
                Some(following) => following,
                None => Arc::new(Following::of(choose(&context, &wanted)?)),
            };
            let worker =
                Worker::new(context, following.clone(), yield_after)?.ok_or_else(|| {
                    ErrorKind::NotFound
                        .with("the PC/SC reader has been unplugged: plug it in again")
                })?;
            Ok((worker, following))
        })
        .await?;
        let _ = self.following.set(following);
        let name = worker.name();
        let (commands, queue) = blocking::channel();
        let (sink, fragments) = mpsc::channel(16);
        let is_closed = Arc::new(AtomicBool::new(false));
        let channels = Channels { commands: queue, sink, is_closed: is_closed.clone() };
        spawn(move || worker.run(&channels))?;
        Ok(Box::new(PcscTransport {
            name,
            timeout,
            commands: Some(commands),
            fragments,
            is_closed,
            pending: None,
        }))
    }
}

struct PcscTransport {
    name: String,
    timeout: Duration,
    commands: Option<blocking::Sender<Zeroizing<Vec<u8>>>>,
    fragments: mpsc::Receiver<Result<Fragment>>,
    is_closed: Arc<AtomicBool>,
    pending: Option<Pending>,
}

/// The command that the worker has not answered yet.
struct Pending {
    /// PC/SC hides a card's requests for more time, so this transport makes them up.
    extension: Vec<u8>,
    extension_due: Instant,
    since: Instant,
    /// After this the service counts as stalled. An APDU has none, as a card may work for minutes.
    limit: Option<Duration>,
}

impl Pending {
    fn passed_limit(&self) -> Option<Duration> {
        self.limit.filter(|&limit| self.since.elapsed() >= limit)
    }
}

#[async_trait]
impl Transport for PcscTransport {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            direct: false,
            seals_ccid: false,
            ordinary: true,
            passes_instructions: is_springcore(&self.name),
            escape_advice: cure::NO_ESCAPE,
            slot_count: Some(1),
            name: Some(self.name.clone()),
            ..Capabilities::default()
        }
    }

    async fn write(&mut self, _: Protocol, bytes: &[u8]) -> Result<()> {
        let limit = match bytes.first() {
            Some(&kind::XFR_BLOCK) => None,
            Some(&(kind::POWER_ON | kind::ESCAPE)) => Some(self.timeout + WAITING_TIME),
            _ => Some(self.timeout),
        };
        let more_time = Message::parse(bytes)
            .and_then(|m| m.reply(Icc::Active, Outcome::MoreTime, &[]).encode());
        let since = Instant::now();
        self.pending = more_time.ok().map(|extension| Pending {
            extension,
            extension_due: since + TICK,
            since,
            limit,
        });
        // If the worker has gone, `read` tells why.
        if let Some(commands) = &self.commands {
            let _ = commands.send(bytes.to_vec().into());
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<Fragment> {
        let received = match &mut self.pending {
            None => self.fragments.recv().await,
            Some(pending) => match timeout_at(pending.extension_due, self.fragments.recv()).await {
                Ok(received) => received,
                Err(_) => {
                    if let Some(limit) = pending.passed_limit() {
                        return Err(no_answer(limit));
                    }
                    pending.extension_due = Instant::now() + TICK;
                    let extension = pending.extension.clone();
                    return Ok(Fragment::new(Protocol::Ccid, Endpoint::Response, extension));
                }
            },
        };
        let fragment = received.unwrap_or(Err(Code::SERVICE_STOPPED.into_error()))?;
        if fragment.endpoint == Endpoint::Response {
            self.pending = None;
        }
        Ok(fragment)
    }

    async fn close(&mut self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.commands = None;
        let is_stalled = self.pending.as_ref().and_then(Pending::passed_limit).is_some();
        // The worker resets the card as it ends.
        while !is_stalled && self.fragments.recv().await.is_some() {}
    }
}
