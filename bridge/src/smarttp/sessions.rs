//! The sessions with one powered card: their sockets, their limits and their lines in the log.

use std::collections::BTreeMap;
use std::time::Duration;

use secure_msg::smarttp::host::{Host, NOT_ALLOWED, Order};
use secure_msg::smarttp::{Pdu, SessionId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::browser::Browser;
use super::error_page::{ErrorPage, Trouble};
use super::options::{MAX_SERVERS, SmartTpOptions};
use super::socket::{Instruction, News, Report, Tether, card_failure, silent_for};
use crate::{Error, ErrorKind, Result, printable};

const MAX_BROWSERS: usize = 16;
/// The card's orders that one socket may have before it. A card that keeps the rules leaves two.
const MAX_ORDERS: usize = 64;
/// A card never stops talking if it sends this many PDUs in a row that move no byte, or asks for this
/// many connections with no byte for a browser.
const MAX_EMPTY_PDUS: u32 = 1000;
const MAX_DIALS: u32 = 100;
/// How long a browser that has had its answer keeps its place while others wait for one.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

pub(super) struct Sessions {
    options: SmartTpOptions,
    host: Host,
    open: BTreeMap<SessionId, Session>,
    /// The browser that the card had no room for. It is the next to try, once a session has ended.
    turned_away: Option<Browser>,
    is_card_full: bool,
    /// Whether the card knows our PDU that says why a connection failed.
    pub(super) takes_causes: bool,
    tasks: JoinSet<()>,
    reports: mpsc::Sender<Report>,
    next_serial: u64,
    empty_pdus: u32,
    dials: u32,
}

struct Session {
    name: String,
    peer: Peer,
    serial: u64,
    instructions: mpsc::Sender<Instruction>,
    /// Until the card has answered the Open, the socket may still go back to wait.
    opening: Option<Opening>,
    started: Instant,
    last_moved: Instant,
    received: u64,
    sent: u64,
    /// Whether the last bytes went from the card to the socket.
    is_answered: bool,
    awaits: Awaits,
}

/// Whose move it is in a session.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaits {
    Card,
    /// The socket is being read. Its task times that, if the peer owes bytes.
    Read,
    /// The socket is being written. Its task times that.
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Peer {
    Browser,
    Server,
}

struct Opening {
    browser: Browser,
    tether: Tether,
    /// With no other session open, a refusal cannot mean that the card is full.
    is_alone: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    KeepAlive,
    Silence,
    Session,
}

impl Sessions {
    pub(super) fn new(options: SmartTpOptions, reports: mpsc::Sender<Report>) -> Self {
        Self {
            options,
            host: Host::default(),
            open: BTreeMap::new(),
            turned_away: None,
            is_card_full: false,
            takes_causes: false,
            tasks: JoinSet::new(),
            reports,
            next_serial: 0,
            empty_pdus: 0,
            dials: 0,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        let is_opening = self.open.values().any(|session| session.opening.is_some());
        !self.is_card_full && !is_opening && self.count(Peer::Browser) < MAX_BROWSERS
    }

    /// The browser that was turned away, if it can try again.
    pub(super) fn poll_turned_away(&mut self) -> Option<Browser> {
        if self.has_room() { self.turned_away.take() } else { None }
    }

    pub(super) fn admit(&mut self, browser: Browser) {
        let (id, is_alone) = (self.host.handle_browser(), self.open.is_empty());
        let (mut session, tether) = self.begin(id, browser.name.clone(), Peer::Browser);
        session.opening = Some(Opening { browser, tether, is_alone });
        self.open.insert(id, session);
        self.empty_pdus = 0;
        self.dials = 0;
    }

    pub(super) fn refuse(&mut self, browser: Browser, trouble: Trouble, cause: impl ToString) {
        self.spawn(browser.refuse(ErrorPage::unavailable(trouble, cause)));
    }

    pub(super) fn poll_pdu(&mut self) -> Option<Pdu> {
        self.host.poll_pdu()
    }

    /// An error means that the card must be reset.
    pub(super) fn handle_pdu(&mut self, pdu: &Pdu) -> Result<()> {
        self.empty_pdus += 1;
        for (id, order) in self.host.handle_pdu(pdu) {
            match order {
                Order::Connect(address) => self.dial(id, &address),
                order => self.pass_on(id, order),
            }
        }
        let excess = if self.empty_pdus > MAX_EMPTY_PDUS {
            format!("{MAX_EMPTY_PDUS} PDUs in a row moved no byte")
        } else if self.dials > MAX_DIALS {
            format!("it asked for {MAX_DIALS} connections and answered no browser")
        } else {
            return Ok(());
        };
        Err(ErrorKind::Card.with(format!("the card never stops talking: {excess}")))
    }

    pub(super) fn handle_report(&mut self, (id, serial, outcome): Report) {
        let Some(session) = self.open.get_mut(&id).filter(|session| session.serial == serial)
        else {
            return;
        };
        session.last_moved = Instant::now();
        session.awaits = Awaits::Card;
        match outcome {
            News::Done => self.host.handle_done(id),
            News::Received(data) => {
                session.received += self.host.handle_received(id, &data) as u64;
                session.is_answered = false;
                self.empty_pdus = 0;
            }
            News::Ended(result) => {
                match (&result, session.peer) {
                    (Err(cause), Peer::Server) => self.tell_failure(id, cause),
                    _ => self.host.handle_end(id),
                }
                self.finish(id, result);
            }
        }
    }

    /// The time that the card took over one PDU is nobody's silence.
    pub(super) fn excuse(&mut self, time: Duration) {
        self.open.values_mut().for_each(|session| session.last_moved += time);
    }

    /// When the first session runs out of time.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.open.values().map(|session| self.limit(session).0).min()
    }

    /// Ends the session whose [`deadline`](Self::deadline) has come.
    pub(super) fn handle_deadline(&mut self) {
        let Some(((_, limit), id)) =
            self.open.iter().map(|(&id, session)| (self.limit(session), id)).min()
        else {
            return;
        };
        let SmartTpOptions { silence, max_session, .. } = self.options;
        match limit {
            Limit::KeepAlive => {
                self.host.handle_end(id);
                self.pass_on(id, Order::Close(Vec::new()));
            }
            Limit::Silence => self.abort(id, silent_for(silence)),
            Limit::Session => self.abort(
                id,
                format!("the session is over the limit of {} s", max_session.as_secs_f32()),
            ),
        }
    }

    /// Ends every session, as the card has gone or is to be reset.
    pub(super) fn abort_all(&mut self, error: &Error) {
        while let Some(&id) = self.open.keys().next() {
            self.abort_for(id, error.into(), error.to_string());
        }
        self.host = Host::default();
        self.is_card_full = false;
    }

    fn count(&self, peer: Peer) -> usize {
        self.open.values().filter(|session| session.peer == peer).count()
    }

    fn limit(&self, session: &Session) -> (Instant, Limit) {
        let whole = (session.started + self.options.max_session, Limit::Session);
        let quiet = match (session.peer, session.awaits) {
            (_, Awaits::Write) | (Peer::Server, Awaits::Read) => return whole,
            // The browser may be waiting for a server, which has a deadline of its own.
            (Peer::Browser, _) if self.count(Peer::Server) > 0 => return whole,
            (Peer::Browser, Awaits::Read) if session.is_answered && self.turned_away.is_some() => {
                (session.last_moved + KEEP_ALIVE, Limit::KeepAlive)
            }
            _ => (session.last_moved + self.options.silence, Limit::Silence),
        };
        whole.min(quiet)
    }

    fn dial(&mut self, id: SessionId, address: &[u8]) {
        self.dials += 1;
        self.finish(id, Err("the card has opened the session anew".into()));
        let name = format!("server {}", printable(address));
        let cause = match self.options.allowed(address) {
            None => NOT_ALLOWED.into(),
            Some(_) if self.count(Peer::Server) >= MAX_SERVERS => {
                format!("the card is at the limit of {MAX_SERVERS} connections")
            }
            Some((host, port)) => {
                let (session, tether) = self.begin(id, name, Peer::Server);
                self.open.insert(id, session);
                return self.spawn(tether.dial(host, port));
            }
        };
        tracing::warn!("{name} is refused: {cause}");
        self.tell_failure(id, &cause);
    }

    /// Ends the card's session with a server. A card of another maker could take a cause for that
    /// server's data, and so is told none.
    fn tell_failure(&mut self, id: SessionId, cause: &str) {
        if self.takes_causes {
            self.host.handle_failure(id, cause);
        } else {
            self.host.handle_end(id);
        }
    }

    fn pass_on(&mut self, id: SessionId, order: Order) {
        let Some(session) = self.open.get_mut(&id) else { return };
        if let Some(Opening { browser, tether, is_alone }) = session.opening.take() {
            if matches!(&order, Order::Fail(_)) || order == Order::Close(Vec::new()) {
                self.open.remove(&id);
                return self.turn_away(browser, is_alone);
            }
            self.tasks.spawn(tether.serve(browser.socket));
        }
        session.awaits = match order {
            Order::Receive => Awaits::Read,
            _ => Awaits::Write,
        };
        if let Order::Send(data) | Order::Close(data) = &order
            && !data.is_empty()
        {
            session.sent += data.len() as u64;
            session.is_answered = true;
            session.last_moved = Instant::now();
            self.empty_pdus = 0;
            if session.peer == Peer::Browser {
                self.dials = 0;
            }
        }
        let end = match &order {
            _ if session.sent > self.options.max_bytes => {
                let limit = self.options.max_bytes;
                return self.abort(
                    id,
                    format!("the card never stops talking: it is over the limit of {limit} bytes"),
                );
            }
            Order::Close(_) => Some(Ok(())),
            Order::Fail(cause) => Some(Err(card_failure(cause))),
            _ => None,
        };
        match (session.instructions.try_send(Instruction::Card(order)), end) {
            (Err(mpsc::error::TrySendError::Full(_)), _) => {
                self.abort(id, "the card does not wait for the socket".into())
            }
            (_, Some(result)) => self.finish(id, result),
            // If the task has ended, its report is on the way.
            (_, None) => {}
        }
    }

    fn turn_away(&mut self, browser: Browser, is_alone: bool) {
        if is_alone {
            self.refuse(
                browser,
                Trouble::Failure,
                "the card takes no session: it may have no web server",
            );
        } else {
            self.turned_away = Some(browser);
            self.is_card_full = !self.open.is_empty();
        }
    }

    fn begin(&mut self, id: SessionId, name: String, peer: Peer) -> (Session, Tether) {
        self.next_serial += 1;
        let (serial, now) = (self.next_serial, Instant::now());
        let (instructions, receiver) = mpsc::channel(MAX_ORDERS);
        let (reports, silence) = (self.reports.clone(), self.options.silence);
        let session = Session {
            name,
            peer,
            serial,
            instructions,
            opening: None,
            started: now,
            last_moved: now,
            received: 0,
            sent: 0,
            is_answered: false,
            awaits: Awaits::Card,
        };
        (session, Tether { session: id, serial, instructions: receiver, reports, silence })
    }

    fn abort(&mut self, id: SessionId, cause: String) {
        self.abort_for(id, Trouble::Failure, cause);
    }

    fn abort_for(&mut self, id: SessionId, trouble: Trouble, cause: String) {
        self.host.handle_end(id);
        if let Some(session) = self.open.get_mut(&id) {
            let _ = session
                .instructions
                .try_send(Instruction::Abort(ErrorPage::bad_gateway(trouble, &cause)));
            if let Some(Opening { browser, tether, .. }) = session.opening.take() {
                self.spawn(tether.serve(browser.socket));
            }
        }
        self.finish(id, Err(cause));
    }

    fn finish(&mut self, id: SessionId, result: Result<(), String>) {
        let Some(Session { name, peer, received, sent, started, .. }) = self.open.remove(&id)
        else {
            return;
        };
        self.is_card_full = false;
        if peer == Peer::Server {
            // The card now has its time to tell the browsers that waited for this server.
            let browsers = self.open.values_mut().filter(|session| session.peer == Peer::Browser);
            browsers.for_each(|session| session.last_moved = Instant::now());
        }
        let summary =
            format!("{name} received={received} sent={sent} ms={}", started.elapsed().as_millis());
        match result {
            Ok(()) => tracing::info!("{summary} end: closed"),
            Err(cause) => tracing::warn!("{summary} end: {cause}"),
        }
        self.reap();
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.reap();
        self.tasks.spawn(task);
    }

    fn reap(&mut self) {
        while self.tasks.try_join_next().is_some() {}
    }
}
