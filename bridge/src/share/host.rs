//! One connection to a shared reader, on any port: its link, its work and its deadlines.

use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use secure_msg::Protocol;
use secure_msg::device::{Link, Reply, Settings};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep};

use super::handle::{AUTHENTICATION_TIME, Shared};
use super::host_keys::{AnyKeyAuthenticator, HostKeys, Proofs};
use super::host_view::{Attempt, HostView};
use super::options::HostReport;
use super::silence::Silence;
use super::tickets::IssuedTicket;
use super::work::{Outcome, Worker};
use crate::service::admission::{Dismissal, Newcomer};
use crate::service::origin::Origin;
use crate::system::reached;
use crate::{Error, ErrorKind, Result};

/// How often the deadlines are looked at, and a host is asked for more time.
const TICK: Duration = Duration::from_millis(250);
const PROTOCOLS: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];

/// Dropping it powers its cards off, and reports it.
pub(super) struct Host {
    pub(super) link: Link<AnyKeyAuthenticator>,
    pub(super) view: HostView,
    shared: Arc<Shared>,
    peer: String,
    origin: Origin,
    standing: Standing,
    ticket: IssuedTicket,
    has_proved_key: bool,
    /// The name of the key that it has proved last.
    name: Option<String>,
    keys: watch::Receiver<HostKeys>,
    /// Until then nothing more is read, as its address has tried wrong keys.
    held_until: Option<Instant>,
    news: watch::Receiver<()>,
    tick: Pin<Box<Sleep>>,
    arrival: Instant,
    end: Option<Error>,
}

enum Standing {
    Unauthenticated(Newcomer),
    Authenticated(Silence),
}

impl Host {
    pub(super) fn new(shared: Arc<Shared>, peer: String, newcomer: Newcomer) -> Self {
        let ticket = shared.tickets.issue();
        let mut settings = Settings::default();
        // Slots may be added, and each can be busy.
        settings.features.busy_slots = u8::MAX;
        settings.features.ticket = ticket.ticket;
        settings.takes_native_commands = true;
        let keys = shared.host_keys.subscribe();
        let proofs = Proofs::default();
        let authenticator = |via| AnyKeyAuthenticator::new(via, keys.clone(), proofs.clone());
        Self {
            link: Link::with_authenticators(settings, authenticator),
            keys,
            name: None,
            ticket,
            view: HostView::new(shared.clone(), peer.clone()),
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
        matches!(self.standing, Standing::Authenticated(_))
    }

    pub(super) fn may_send(&self) -> bool {
        self.held_until.is_none()
    }

    /// Call it for all bytes that come, before they are looked at.
    pub(super) fn note_bytes(&mut self, count: usize) {
        if let Standing::Authenticated(silence) = &mut self.standing {
            silence.handle_bytes(count);
        }
    }

    /// Call it before each command, so that the host hears of a card that has moved first.
    pub(super) fn tell_of_cards(&mut self) {
        if self.news.has_changed().unwrap_or(false) {
            self.news.mark_unchanged();
            self.tell_of_moved_cards();
        }
    }

    fn tell_of_moved_cards(&mut self) {
        while let Some(slot) = self.view.next_moved() {
            // A card that outlasts its reader's timeout is out of reach, and the host should know why.
            if let Some(timeout) = self.view.timeout_of(slot)
                && self.link.user_of(slot).is_some()
            {
                self.view.work.abandon(Worker::Card(slot));
                self.finish(Outcome::Card(slot, Err(timeout)));
            }
            self.link.handle_card_moved(&mut self.view, slot);
        }
    }

    /// Call it after each packet.
    pub(super) fn review(&mut self) {
        let Shared { admission, wrong_keys, .. } = &*self.shared;
        let has_session = PROTOCOLS.into_iter().any(|via| self.link.access(via).is_some());
        if has_session != self.is_authenticated() {
            self.standing = match has_session {
                true => Standing::Authenticated(Silence::default()),
                false => Standing::Unauthenticated(admission.admit(self.origin)),
            };
        }
        if let Standing::Authenticated(silence) = &mut self.standing {
            let frames = PROTOCOLS.map(|via| self.link.authenticator(via).sound.commands());
            silence.handle_frames(frames.into_iter().sum());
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
                Attempt::Proved(via) => {
                    wrong_keys.note_right_key(self.origin);
                    self.has_proved_key = true;
                    self.name = self.link.authenticator(via).proved().and_then(|key| key.name);
                    self.view.host = self.name.clone().unwrap_or_else(|| self.peer.clone());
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
                Standing::Authenticated(_) => pending().await,
            }
        };
        tokio::select! {
            biased;
            () = self.ticket.redeemed() => return Err(ErrorKind::Disconnected.with("it has come back on a new connection")),
            _ = self.keys.changed() => self.check_key()?,
            Some(outcome) = self.view.work.next() => self.finish(outcome),
            dismissal = dismissed => return Err(explain(dismissal)),
            _ = self.news.changed() => self.tell_of_moved_cards(),
            () = reached(self.held_until) => self.held_until = None,
            () = &mut self.tick => {
                self.tick.as_mut().reset(Instant::now() + TICK);
                self.check_silence()?;
                self.view.end_lapsed_claims();
                self.link.handle_tick(&mut self.view);
            }
        }
        Ok(())
    }

    fn finish(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Card(slot, answer) => {
                let answer = self.view.finish_card(slot, answer);
                if let (Standing::Authenticated(silence), Ok(data)) = (&mut self.standing, &answer)
                {
                    silence.handle_answer(slot, data.len(), Instant::now());
                }
                self.link.finish_card(&mut self.view, slot, answer);
            }
            Outcome::Facts(slot, facts) => {
                self.link.finish_card(&mut self.view, slot, Ok(facts.encode()));
            }
            Outcome::Instructed(via, status, data) => {
                self.link.finish(&mut self.view, via, Reply::Instruction(status, data));
            }
        }
    }

    fn check_key(&mut self) -> Result<()> {
        if PROTOCOLS.into_iter().any(|via| self.link.authenticator(via).is_revoked()) {
            return Err(ErrorKind::Refused.with("its key has been revoked"));
        }
        Ok(())
    }

    fn check_silence(&mut self) -> Result<()> {
        let Standing::Authenticated(silence) = &mut self.standing else { return Ok(()) };
        // Over CCID a host has nothing to say while its card works.
        if self.view.work.has_any_for(Protocol::Ccid) {
            silence.excuse();
        }
        silence.handle_tick(TICK, Instant::now());
        let limit = self.shared.options.silence;
        if !silence.has_lasted(limit) {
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
                name: self.name.take(),
                apdus: self.view.apdus,
                time: self.arrival.elapsed(),
                error: self.end.take(),
            });
        }
    }
}
