//! Sessions whose TLS peer is on TCP.

use std::net::SocketAddr;

use bytes::Buf;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::Instant;

use super::flow::{Closing, Delivery, PlainSide};
use super::pump::Plain;
use super::run::Client;
use super::sockets::{Acknowledging, ResetWatch, closing_of, dial, set_closing};
use crate::relay::handle::{MAX_NEWCOMERS, Relay};
use crate::relay::options::Role;
use crate::relay::proxy::{self, Start};
use crate::relay::report::{Ends, Refusal, Report};
use crate::relay::tls::alert::Failure;
use crate::relay::tls::record::{Inbox, Peer};
use crate::service::listener::{BASE_RESERVE, Connection, Listener};
use crate::service::origin::Origin;
use crate::service::stop::Stop;

/// Beyond the newcomers and the queue for a card: sessions that are open, or are closing.
const MAX_SESSIONS: usize = 1024;
/// Beside its client's: the connection to the back end or the server, and a second while that is dialled
/// or watched.
const DESCRIPTORS_OF_A_SESSION: usize = 2;

impl Relay {
    /// Runs a session for each connection: TLS clients for server cards, plain clients for client
    /// cards. After `stop` it takes no more, lets its open sessions drain, and ends what is left. The
    /// relay's other ports go on.
    pub async fn serve(&self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let options = &self.0.options;
        let listener = Listener {
            port: listener,
            admission: self.0.admission.clone(),
            max_connections: options.max_waiting.saturating_add(MAX_NEWCOMERS + MAX_SESSIONS),
            reserve: &|| BASE_RESERVE + DESCRIPTORS_OF_A_SESSION * self.0.workers.count(),
        };
        let port = self.0.ports.open();
        let handle = |connection| self.clone().run_socket(connection, port.0.clone());
        listener.run_until(stop, &port.0, options.drain_time, handle).await;
    }

    /// Runs one session of a client card with its TLS server, for the plain text of `input` and
    /// `output`. The end of `input` is passed on as close_notify. Once the server has closed its
    /// connection, the session ends when `input` has been silent for half a second.
    pub async fn connect(
        &self,
        mut input: impl AsyncRead + Unpin + Send,
        mut output: impl AsyncWrite + Unpin + Send,
    ) -> Report {
        let mut plain = Plain::new(&mut input, &mut output, PlainSide::Pipes);
        self.run_client(&mut plain, None, Stop::default()).await
    }

    async fn run_socket(self, connection: Connection<TcpListener>, stop: Stop) {
        let Connection { mut socket, peer: from, newcomer } = connection;
        let (mut reading, mut writing) = socket.split();
        let closing = match self.0.options.role {
            Role::Server => {
                let ends = reading.local_addr().ok().map(|server| Ends { client: from, server });
                let mut reading = Acknowledging(reading);
                let peer = Peer::new(&mut reading, &mut writing);
                self.run_tls_client(peer, Client { newcomer, ends, stop }).await
            }
            Role::Client => {
                // A plain client may wait for its server to speak first.
                drop(newcomer);
                set_closing(reading.as_ref(), Closing::Reset);
                let mut plain = Plain::new(&mut reading, &mut writing, PlainSide::Socket);
                self.run_client(&mut plain, Some(from), stop).await;
                closing_of(&plain)
            }
        };
        set_closing(&socket, closing);
    }

    async fn run_tls_client(&self, mut peer: Peer<'_>, mut client: Client) -> Closing {
        if self.0.options.accepts_proxy {
            let start = Instant::now();
            match self.greeting(&client, read_proxy_header(&mut peer.inbox)).await {
                Ok(None) => {}
                Ok(Some(ends)) => {
                    client.newcomer.move_to(Origin::of(Some(ends.client)));
                    client.ends = Some(ends);
                }
                Err(failure) => {
                    let from = client.ends.map(|ends| ends.client);
                    let report =
                        Report { peer: from, received: peer.inbox.count, ..Report::default() };
                    self.conclude(report, start, Err(failure.counted_as(Refusal::ProxyHeader)));
                    return Closing::Clean;
                }
            }
        }
        self.run_server(peer, client, None).await.1
    }

    async fn run_client(
        &self,
        plain: &mut Plain<'_>,
        from: Option<SocketAddr>,
        stop: Stop,
    ) -> Report {
        let (start, mut report) = (Instant::now(), Report { peer: from, ..Report::default() });
        let result = self.call_server(plain, &mut report, stop).await;
        self.conclude(report, start, result)
    }

    async fn call_server(
        &self,
        plain: &mut Plain<'_>,
        report: &mut Report,
        stop: Stop,
    ) -> Result<(), Failure> {
        let card = self.lease_client_card(report, stop).await?;
        // A client's options always have an address.
        let address = self.0.options.target(card.name()).unwrap_or_default();
        let mut socket = dial(address).await.map_err(|error| {
            Failure::from(error.context("the TLS server")).counted_as(Refusal::BackEndDown)
        })?;
        let reset_watch = ResetWatch::new(&socket)?;
        let (reading, mut writing) = socket.split();
        let mut reading = Acknowledging(reading);
        let mut peer = Peer::new(&mut reading, &mut writing);
        let carried = self.call(card, &mut peer, plain, report).await;
        // After a failure nothing more can be lost, so there is no data to watch.
        let delivery = carried.as_ref().copied().unwrap_or(Delivery::Answered);
        let closed = reset_watch.close(&mut peer, delivery).await;
        report.received = peer.inbox.count;
        report.sent = peer.outbox.count;
        carried.and(closed)
    }
}

/// Takes the header out of the inbox, and out of its count.
async fn read_proxy_header(inbox: &mut Inbox<'_>) -> Result<Option<Ends>, Failure> {
    loop {
        let cause = match proxy::parse(&inbox.bytes) {
            Start::Header(len, ends) => {
                inbox.bytes.advance(len);
                inbox.count -= len as u64;
                return Ok(ends);
            }
            Start::Partial if !inbox.ended => {
                // A failed read ends the inbox too.
                let _ = inbox.fill().await;
                continue;
            }
            Start::Partial => "it left before the end of its PROXY header",
            Start::Malformed => "its PROXY header is malformed",
            Start::NoHeader => {
                "it sent no PROXY header, and this relay needs one: connect through the load \
                 balancer, and have that send one (HAProxy: send-proxy-v2)"
            }
        };
        return Err(Failure::silent(cause));
    }
}
