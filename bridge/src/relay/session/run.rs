//! One session from its first byte to its report.

use std::time::Duration;

use cardbridge_runtime::Instant;
use tokio::io::{AsyncRead, AsyncWrite};

#[cfg(not(target_family = "wasm"))]
use super::back_end::forward;
use super::flow::{Closing, Delivery, PlainSide};
use super::handshake::{self, too_slow};
use super::pump::{Plain, carry, not_taken};
use super::standalone;
use crate::relay::cards::lease::Lease;
use crate::relay::handle::Relay;
use crate::relay::options::Role;
#[cfg(not(target_family = "wasm"))]
use crate::relay::proxy;
use crate::relay::report::{Ends, Refusal, Report};
use crate::relay::tls::alert::Failure;
use crate::relay::tls::hello::Hello;
use crate::relay::tls::record::{LINGER, Leftover, Peer};
use crate::service::admission::{Dismissal, Newcomer};
use crate::service::origin::Origin;
use crate::service::stop::{Phase, Stop};
use crate::{ErrorKind, Result};

/// How long a client that writes to a closed session has to read our last record, before a reset
/// tells it that its data was not taken.
const RESET_DELAY: Duration = Duration::from_millis(100);

/// A TLS client that has just come.
pub(super) struct Client {
    pub(super) newcomer: Newcomer,
    /// A stream of the caller's own has none.
    pub(super) ends: Option<Ends>,
    /// That of the port which it has come to.
    pub(super) stop: Stop,
}

impl Relay {
    /// Runs one session of a server card with the TLS client on `stream`.
    pub async fn accept(&self, stream: impl AsyncRead + AsyncWrite + Send) -> Report {
        self.accept_with(stream, None).await
    }

    /// As [`accept`](Self::accept), but the plain text is exchanged with `back_end`, whatever the options
    /// say. Nothing is read from it before the client has proved its key.
    pub async fn accept_for(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send,
        back_end: impl AsyncRead + AsyncWrite + Send,
    ) -> Report {
        let (mut input, mut output) = tokio::io::split(back_end);
        self.accept_with(stream, Some(Plain::new(&mut input, &mut output, PlainSide::Socket))).await
    }

    /// Runs one session of a client card with the TLS server on `stream`, for the plain text of `plain`.
    /// The address in the options is not used.
    pub async fn connect_over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send,
        plain: impl AsyncRead + AsyncWrite + Send,
    ) -> Report {
        let (start, mut report) = (Instant::now(), Report::default());
        let (mut reading, mut writing) = tokio::io::split(stream);
        let (mut input, mut output) = tokio::io::split(plain);
        let mut plain = Plain::new(&mut input, &mut output, PlainSide::Pipes);
        let mut peer = Peer::new(&mut reading, &mut writing);
        let call = async {
            let card = self.lease_client_card(&mut report, Stop::default()).await?;
            let carried = self.call(card, &mut peer, &mut plain, &mut report).await;
            peer.linger().await;
            match carried? {
                // Only a socket can tell whether the server has still read that data.
                Delivery::AfterClose => Err(not_taken()),
                _ if peer.has_failed() => Err(not_taken()),
                _ => Ok(()),
            }
        };
        let result = call.await;
        report.received = peer.inbox.count;
        report.sent = peer.outbox.count;
        self.conclude(report, start, result)
    }

    async fn accept_with(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send,
        back_end: Option<Plain<'_>>,
    ) -> Report {
        let (mut reading, mut writing) = tokio::io::split(stream);
        let newcomer = self.0.admission.admit(Origin::Local);
        let client = Client { newcomer, ends: None, stop: Stop::default() };
        self.run_server(Peer::new(&mut reading, &mut writing), client, back_end).await.0
    }

    pub(super) async fn run_server(
        &self,
        mut peer: Peer<'_>,
        client: Client,
        back_end: Option<Plain<'_>>,
    ) -> (Report, Closing) {
        let ends = client.ends;
        let start = Instant::now();
        let mut report = Report { peer: ends.map(|ends| ends.client), ..Report::default() };
        let result = match self.admit(&mut peer, client, &mut report).await {
            Ok((hello, mut card)) => {
                let session = async {
                    self.shake_hands(&mut card, &mut peer, Some(&hello), &mut report).await?;
                    self.answer(&mut card, &mut peer, back_end, ends, &hello).await
                };
                // Boxed, so that a client that only waits does not carry the room for all this.
                let result = Box::pin(session).await;
                note_card(&mut report, &mut card);
                result
            }
            Err(failure) => Err(refuse(&mut peer, failure)),
        };
        report.received = peer.inbox.count;
        report.sent = peer.outbox.count + peer.outbox.len() as u64;
        let report = self.conclude(report, start, result);
        // A newcomer that is turned away without a word frees its descriptor at once, for the next.
        if report.sent == 0 && report.card.is_none() {
            return (report, Closing::Clean);
        }
        // After a failure the client has an alert, or misses its close_notify, and needs no reset.
        let (time, closing) = match (peer.linger().await, &report.error) {
            (Leftover::Nothing, _) => return (report, Closing::Clean),
            (Leftover::Data, None) => (RESET_DELAY, Closing::Reset),
            (Leftover::Data, Some(_)) => (LINGER, Closing::Clean),
        };
        peer.discard_for(time).await;
        (report, closing)
    }

    /// Waits for what a newcomer has to send first.
    pub(super) async fn greeting<T>(
        &self,
        client: &Client,
        read: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let greeting = tokio::select! {
            greeting = client.newcomer.unless_dismissed(read) => greeting,
            () = client.stop.reached(Phase::Draining) => return Err(Failure::silent("the relay is stopping")),
        };
        greeting.map_err(|dismissal| match dismissal {
            Dismissal::TooSlow => too_slow(self.0.options.handshake_time),
            Dismissal::Displaced => {
                Failure::silent("it sent no ClientHello, and newer connections needed its place")
            }
        })?
    }

    /// A card is taken only for a whole ClientHello, so that a silent client holds none.
    async fn admit(
        &self,
        peer: &mut Peer<'_>,
        client: Client,
        report: &mut Report,
    ) -> Result<(Hello, Lease), Failure> {
        let hello = self.greeting(&client, Hello::read(&mut peer.inbox)).await?;
        let Client { newcomer, stop, .. } = client;
        let origin = newcomer.origin();
        drop(newcomer);
        let name = hello.server_name();
        tokio::select! {
            biased;
            card = self.lease(name.as_deref(), origin, stop, report) => Ok((hello, card?)),
            () = peer.inbox.left() => Err(Failure::silent("the client left while it waited for a card")),
        }
    }

    async fn lease(
        &self,
        name: Option<&str>,
        origin: Origin,
        stop: Stop,
        report: &mut Report,
    ) -> Result<Lease, Failure> {
        let start = Instant::now();
        let card = self.0.pool.lease(name, origin, stop).await?;
        report.queue_time = Some(start.elapsed());
        Ok(card)
    }

    async fn shake_hands(
        &self,
        card: &mut Lease,
        peer: &mut Peer<'_>,
        hello: Option<&Hello>,
        report: &mut Report,
    ) -> Result<(), Failure> {
        let start = Instant::now();
        let outcome = handshake::run(card, peer, hello, &self.0.options).await;
        outcome.map_err(|failure| refuse(peer, failure))?;
        report.handshake_time = Some(start.elapsed());
        Ok(())
    }

    #[cfg_attr(target_family = "wasm", expect(unused_variables, reason = "there is no TCP"))]
    async fn answer(
        &self,
        card: &mut Lease,
        peer: &mut Peer<'_>,
        back_end: Option<Plain<'_>>,
        ends: Option<Ends>,
        hello: &Hello,
    ) -> Result<(), Failure> {
        if let Some(mut plain) = back_end {
            return carry(card, peer, &mut plain).await.map(drop);
        }
        #[cfg(not(target_family = "wasm"))]
        if let Some(address) = self.0.options.target(card.name()) {
            let encode = |version| proxy::encode(version, ends, hello.server_name().as_deref());
            let header = self.0.options.sends_proxy.map(encode).unwrap_or_default();
            return forward(card, peer, address, &header).await;
        }
        standalone::run(card, peer).await
    }

    pub(super) async fn lease_client_card(
        &self,
        report: &mut Report,
        stop: Stop,
    ) -> Result<Lease, Failure> {
        let card = self.lease(None, Origin::of(report.peer), stop, report).await?;
        match self.0.options.role {
            Role::Client => Ok(card),
            Role::Server => Err(ErrorKind::Usage.with("this relay is a server").into()),
        }
    }

    /// The session of a client card. The card is free again when this returns.
    pub(super) async fn call(
        &self,
        mut card: Lease,
        peer: &mut Peer<'_>,
        plain: &mut Plain<'_>,
        report: &mut Report,
    ) -> Result<Delivery, Failure> {
        let session = async {
            self.shake_hands(&mut card, peer, None, report).await?;
            carry(&mut card, peer, plain).await
        };
        let carried = Box::pin(session).await;
        note_card(report, &mut card);
        carried
    }

    pub(super) fn conclude(
        &self,
        mut report: Report,
        start: Instant,
        result: Result<(), Failure>,
    ) -> Report {
        report.time = start.elapsed();
        if let Err(Failure { error, refusal, .. }) = result {
            report.error = Some(error);
            report.refusal = match report.handshake_time {
                None => refusal.or(Some(Refusal::Handshake)),
                Some(_) => refusal.filter(|&refusal| refusal == Refusal::BackEndDown),
            };
        }
        if let Some(hook) = &self.0.options.on_report {
            hook(&report);
        }
        report
    }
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
