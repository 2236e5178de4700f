//! One connection to a shared reader, on any port: its link, its work and its deadlines.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use secure_msg::Protocol;
use secure_msg::device::{Link, Settings};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep};

use super::handle::{AUTHENTICATION_TIME, Shared};
use super::host_view::{Attempt, HostView, Outcome};
use super::options::HostReport;
use crate::service::admission::{Dismissal, Newcomer};
use crate::service::origin::Origin;
use crate::system::reached;
use crate::{Error, ErrorKind, Result};

/// How often the deadlines are looked at, and a host is asked for more time.
const TICK: Duration = Duration::from_millis(250);
const PROTOCOLS: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];

/// Dropping it powers its cards off, and reports it.
pub(super) struct Host {
    pub(super) link: Link,
    pub(super) view: HostView,
    shared: Arc<Shared>,
    peer: String,
    origin: Origin,
    standing: Standing,
    has_proved_key: bool,
    /// Until then nothing more is read, as its address has tried wrong keys.
    held_until: Option<Instant>,
    news: watch::Receiver<()>,
    tick: Pin<Box<Sleep>>,
    arrival: Instant,
    end: Option<Error>,
}

enum Standing {
    Unauthenticated(Newcomer),
    /// `frames` is how many its chains had taken at `since`. Only those show that it is still there.
    Authenticated {
        frames: u64,
        since: Instant,
    },
}

impl Host {
    pub(super) fn new(shared: Arc<Shared>, peer: String, newcomer: Newcomer) -> Self {
        Self {
            link: Link::new(Settings::default()),
            view: HostView::new(shared.clone()),
            origin: newcomer.origin(),
            standing: Standing::Unauthenticated(newcomer),
            has_proved_key: false,
            held_until: None,
            news: shared.news.subscribe(),
            tick: Box::pin(sleep(TICK)),
            arrival: Instant::now(),
            end: None,
            shared,
            peer,
        }
    }

    /// Why it is dropped, for its report.
    pub(super) fn set_end(&mut self, end: Option<Error>) {
        self.end = end;
    }

    pub(super) fn is_authenticated(&self) -> bool {
        matches!(self.standing, Standing::Authenticated { .. })
    }

    pub(super) fn may_send(&self) -> bool {
        self.held_until.is_none()
    }

    /// No command may overtake the news of a card that has moved.
    pub(super) fn tell_of_cards(&mut self) {
        while let Some(slot) = self.view.next_moved() {
            self.link.handle_card_moved(&mut self.view, slot);
        }
    }

    /// Call it after each packet.
    pub(super) fn review(&mut self) {
        let Shared { admission, wrong_keys, .. } = &*self.shared;
        let has_session = PROTOCOLS.into_iter().any(|via| self.link.access(via).is_some());
        if has_session != self.is_authenticated() {
            self.standing = match has_session {
                true => Standing::Authenticated { frames: 0, since: Instant::now() },
                false => Standing::Unauthenticated(admission.admit(self.origin)),
            };
        }
        for attempt in self.view.attempts.drain(..) {
            match attempt {
                Attempt::Challenged => {
                    if let Standing::Unauthenticated(newcomer) = &mut self.standing {
                        newcomer.note_begun();
                    }
                    let delay = wrong_keys.delay(self.origin);
                    self.held_until = (!delay.is_zero()).then(|| Instant::now() + delay);
                }
                Attempt::WrongKey => wrong_keys.note_wrong_key(self.origin),
                Attempt::Proved => {
                    wrong_keys.note_right_key(self.origin);
                    self.has_proved_key = true;
                    tracing::debug!("the host {} has proved the key", self.peer);
                }
            }
        }
    }

    /// Waits for anything but input, and acts on it. An error drops the host. Cancel safe.
    pub(super) async fn step(&mut self) -> Result<()> {
        let dismissed = async {
            match &self.standing {
                Standing::Unauthenticated(newcomer) => newcomer.dismissed().await,
                Standing::Authenticated { .. } => pending().await,
            }
        };
        let work = &mut self.view.work;
        let finished = poll_fn(|context| {
            for via in PROTOCOLS {
                if let Some(Poll::Ready(outcome)) =
                    work[via as usize].as_mut().map(|work| work.as_mut().poll(context))
                {
                    work[via as usize] = None;
                    return Poll::Ready((via, outcome));
                }
            }
            Poll::Pending
        });
        tokio::select! {
            biased;
            (via, outcome) = finished => self.finish(via, outcome),
            dismissal = dismissed => return Err(explain(dismissal)),
            _ = self.news.changed() => self.tell_of_cards(),
            () = reached(self.held_until) => self.held_until = None,
            () = &mut self.tick => {
                self.tick.as_mut().reset(Instant::now() + TICK);
                self.check_silence()?;
                self.link.handle_tick(&mut self.view);
            }
        }
        Ok(())
    }

    fn finish(&mut self, via: Protocol, outcome: Outcome) {
        let reply = self.view.finish(outcome);
        self.link.finish(&mut self.view, via, reply);
    }

    fn check_silence(&mut self) -> Result<()> {
        let Standing::Authenticated { frames, since } = &mut self.standing else { return Ok(()) };
        let now = PROTOCOLS.into_iter().map(|via| self.link.authenticator(via).commands()).sum();
        // Over CCID a host has nothing to say while its card works.
        let is_waiting = self.view.work[Protocol::Ccid as usize].is_some();
        if *frames != now || is_waiting {
            *frames = now;
            *since = Instant::now();
        }
        let limit = self.shared.options.silence;
        if since.elapsed() < limit {
            return Ok(());
        }
        Err(ErrorKind::Timeout.with(format!("it has been silent for {limit:?}")))
    }
}

fn explain(dismissal: Dismissal) -> Error {
    match dismissal {
        Dismissal::TooSlow => ErrorKind::Timeout
            .with(format!("it has not proved the key for {AUTHENTICATION_TIME:?}")),
        Dismissal::Displaced => {
            ErrorKind::Busy.with("too many connections have not proved the key")
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if self.has_proved_key {
            (self.shared.options.on_report)(&HostReport {
                peer: std::mem::take(&mut self.peer),
                apdus: self.view.apdus,
                time: self.arrival.elapsed(),
                error: self.end.take(),
            });
        }
    }
}
