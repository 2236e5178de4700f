//! One session from its first byte to its report.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout};

use super::flow::{Delivery, PlainSide};
use super::handshake::{self, too_slow};
use super::pump::{Plain, Pump};
use super::sealed::abort;
use super::sockets::{Acknowledging, Closing, ResetWatch, dial, set_closing};
use super::standalone;
use crate::relay::cards::lease::Lease;
use crate::relay::handle::Relay;
use crate::relay::options::Role;
use crate::relay::report::Report;
use crate::relay::tls::alert::Failure;
use crate::relay::tls::hello::Hello;
use crate::relay::tls::record::{LINGER, Leftover, Peer, Reading, Writing};
use crate::service::admission::{Dismissal, Newcomer};
use crate::service::listener::Connection;
use crate::service::origin::Origin;
use crate::service::stop::Phase;
use crate::{ErrorKind, Result};

/// How long the plain side has to take what was decrypted before a failure.
const LAST_WRITE: Duration = Duration::from_secs(1);
/// How long a client that writes to a closed session has to read our last record, before a reset
/// tells it that its data was not taken.
const RESET_DELAY: Duration = Duration::from_millis(100);

impl Relay {
    /// Runs one session of a server card with the TLS client on `stream`.
    pub async fn accept(&self, stream: impl AsyncRead + AsyncWrite + Send) -> Report {
        let (mut reading, mut writing) = tokio::io::split(stream);
        let newcomer = self.0.admission.admit(Origin::Local);
        self.run_server(&mut reading, &mut writing, None, newcomer).await.0
    }

    /// Runs one session of a client card with its TLS server, for the plain text of `input` and
    /// `output`. The end of `input` is passed on as close_notify. Once the server has closed its
    /// connection, the session ends when `input` has been silent for half a second.
    pub async fn connect(
        &self,
        mut input: impl AsyncRead + Unpin + Send,
        mut output: impl AsyncWrite + Unpin + Send,
    ) -> Report {
        self.run_client(&mut Plain::new(&mut input, &mut output, PlainSide::Pipes), None).await
    }

    pub(crate) async fn run_socket(self, connection: Connection<TcpListener>) {
        let Connection { mut socket, peer: from, newcomer } = connection;
        let (mut reading, mut writing) = socket.split();
        let closing = match self.0.options.role {
            Role::Server => {
                self.run_server(&mut Acknowledging(reading), &mut writing, Some(from), newcomer)
                    .await
                    .1
            }
            Role::Client => {
                // A plain client may wait for its server to speak first.
                drop(newcomer);
                set_closing(reading.as_ref(), Closing::Reset);
                let mut plain = Plain::new(&mut reading, &mut writing, PlainSide::Socket);
                self.run_client(&mut plain, Some(from)).await;
                closing_of(&plain)
            }
        };
        set_closing(&socket, closing);
    }

    async fn run_server(
        &self,
        reading: Reading<'_>,
        writing: Writing<'_>,
        from: Option<SocketAddr>,
        newcomer: Newcomer,
    ) -> (Report, Closing) {
        let (start, mut report) = (Instant::now(), Report { peer: from, ..Report::default() });
        let mut peer = Peer::new(reading, writing);
        let result = match self.admit(&mut peer, newcomer).await {
            Ok((hello, mut card)) => {
                // Boxed, so that a client that only waits does not carry the room for all this.
                let result = Box::pin(self.answer(&mut card, &mut peer, &hello)).await;
                note_card(&mut report, &mut card);
                result
            }
            Err(failure) => Err(refuse(&mut peer, failure)),
        };
        report.received = peer.inbox.count;
        report.sent = peer.outbox.count + peer.outbox.len() as u64;
        let report = self.conclude(report, start, result);
        // After a failure the client has an alert, or misses its close_notify, and needs no reset.
        let (time, closing) = match (peer.linger().await, &report.error) {
            (Leftover::Nothing, _) => return (report, Closing::Clean),
            (Leftover::Data, None) => (RESET_DELAY, Closing::Reset),
            (Leftover::Data, Some(_)) => (LINGER, Closing::Clean),
        };
        peer.discard_for(time).await;
        (report, closing)
    }

    /// A card is taken only for a whole ClientHello, so that a silent client holds none.
    async fn admit(
        &self,
        peer: &mut Peer<'_>,
        newcomer: Newcomer,
    ) -> Result<(Hello, Lease), Failure> {
        let greeting = tokio::select! {
            greeting = newcomer.unless_dismissed(Hello::read(&mut peer.inbox)) => greeting,
            () = self.0.pool.stop.reached(Phase::Draining) => return Err(Failure::silent("the relay is stopping")),
        };
        let hello = match greeting {
            Ok(hello) => hello?,
            Err(Dismissal::TooSlow) => return Err(too_slow(self.0.options.handshake_time)),
            Err(Dismissal::Displaced) => {
                let cause = "it sent no ClientHello, and newer connections needed its place";
                return Err(Failure::silent(cause));
            }
        };
        let origin = newcomer.origin();
        drop(newcomer);
        let name = hello.server_name();
        tokio::select! {
            biased;
            card = self.0.pool.lease(name.as_deref(), origin) => Ok((hello, card?)),
            () = peer.inbox.left() => Err(Failure::silent("the client left while it waited for a card")),
        }
    }

    async fn answer(
        &self,
        card: &mut Lease,
        peer: &mut Peer<'_>,
        hello: &Hello,
    ) -> Result<(), Failure> {
        let options = &self.0.options;
        if let Err(failure) = handshake::run(card, peer, Some(hello), options).await {
            return Err(refuse(peer, failure));
        }
        let Some(address) = options.target(card.name()) else {
            return standalone::run(card, peer).await;
        };
        // Only now, so that nobody without the key reaches the back end.
        let mut back_end = match dial(address).await {
            Ok(back_end) => back_end,
            Err(error) => return Err(abort(card, peer, error.context("the back end").into()).await),
        };
        set_closing(&back_end, Closing::Reset);
        let (mut reading, mut writing) = back_end.split();
        let mut plain = Plain::new(&mut reading, &mut writing, PlainSide::Socket);
        let result = carry(card, peer, &mut plain).await;
        let closing = closing_of(&plain);
        set_closing(&back_end, closing);
        result.map(drop)
    }

    async fn run_client(&self, plain: &mut Plain<'_>, from: Option<SocketAddr>) -> Report {
        let (start, mut report) = (Instant::now(), Report { peer: from, ..Report::default() });
        let result = self.call_server(plain, &mut report).await;
        self.conclude(report, start, result)
    }

    async fn call_server(&self, plain: &mut Plain<'_>, report: &mut Report) -> Result<(), Failure> {
        let options = &self.0.options;
        let mut card = self.0.pool.lease(None, Origin::of(report.peer)).await?;
        let address = options.target(card.name()).filter(|_| options.role == Role::Client);
        let address = address.ok_or_else(|| ErrorKind::Usage.with("this relay is a server"))?;
        let mut socket = dial(address).await.map_err(|error| error.context("the TLS server"))?;
        let reset_watch = ResetWatch::new(&socket)?;
        let (reading, mut writing) = socket.split();
        let mut reading = Acknowledging(reading);
        let mut peer = Peer::new(&mut reading, &mut writing);
        let carried = match Box::pin(handshake::run(&mut card, &mut peer, None, options)).await {
            Ok(()) => Box::pin(carry(&mut card, &mut peer, plain)).await,
            Err(failure) => Err(refuse(&mut peer, failure)),
        };
        note_card(report, &mut card);
        drop(card);
        // After a failure nothing more can be lost, so there is no data to watch.
        let delivery = carried.as_ref().copied().unwrap_or(Delivery::Answered);
        let closed = reset_watch.close(&mut peer, delivery).await;
        report.received = peer.inbox.count;
        report.sent = peer.outbox.count;
        carried.and(closed)
    }

    fn conclude(&self, mut report: Report, start: Instant, result: Result<(), Failure>) -> Report {
        report.time = start.elapsed();
        report.error = result.err().map(|failure| failure.error);
        if let Some(hook) = &self.0.options.on_report {
            hook(&report);
        }
        report
    }
}

async fn carry(
    card: &mut Lease,
    peer: &mut Peer<'_>,
    plain: &mut Plain<'_>,
) -> Result<Delivery, Failure> {
    let result = Pump::new(card, peer, plain).run().await;
    let _ = timeout(LAST_WRITE, plain.outbox.flush()).await;
    result
}

/// A plain socket closes cleanly only if the peer's own close has been passed on to it.
fn closing_of(plain: &Plain<'_>) -> Closing {
    if plain.outbox.is_shut { Closing::Clean } else { Closing::Reset }
}

/// Tells the peer of a failure before there are keys.
fn refuse(peer: &mut Peer<'_>, failure: Failure) -> Failure {
    if let Some(alert) = failure.alert {
        peer.send_plain_alert(alert);
    }
    failure
}

fn note_card(report: &mut Report, card: &mut Lease) {
    report.name = Some(card.name().into());
    report.card = Some(card.slot());
    report.apdus = card.engine().apdus;
}
