//! A relay's figures for Prometheus, and its readiness for a load balancer.

mod back_ends;
mod series;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use self::back_ends::BackEnds;
use self::series::Series;
use super::handle::Relay;
use super::options::Role;
use super::report::Report;
use crate::service::admission::Admission;
use crate::service::listener::{Connection, Listener};
use crate::system::lock;

/// One more connection ends the oldest, so that idle ones shut nobody out.
const MAX_SCRAPES: usize = 256;
const SCRAPE_TIME: Duration = Duration::from_secs(5);
const MAX_REQUEST: u64 = 16 * 1024;

/// A relay's figures, for Prometheus. Clones share them.
///
/// Only cards' names and places become labels, so no client can add a series.
///
/// It needs the feature `metrics`.
#[derive(Clone, Default)]
pub struct Metrics(Arc<Mutex<Series>>);

/// What the answers to all requests share.
struct Page {
    metrics: Metrics,
    relay: Relay,
    back_ends: BackEnds,
}

impl Metrics {
    /// Adds a session that has ended.
    pub fn count(&self, report: &Report) {
        lock(&self.0).count(report);
    }

    /// Answers HTTP requests, and never returns.
    ///
    /// `/ready` gets status 200 while the relay [is ready](Relay::is_ready), and else 503.
    /// `/ready/NAME` asks the same for one name. With
    /// [`check_back_ends`](super::RelayOptions::check_back_ends), a card counts only while its back end
    /// takes connections. Any other path gets the figures.
    pub async fn serve(self, listener: TcpListener, relay: Relay) {
        let listener = Listener {
            port: listener,
            admission: Admission::new(MAX_SCRAPES, SCRAPE_TIME),
            max_connections: 2 * MAX_SCRAPES,
            // The operator must get through a crowd of clients.
            reserve: &|| 0,
        };
        let back_ends = BackEnds::new(relay.0.options.clone());
        let page = Arc::new(Page { metrics: self, relay, back_ends });
        // A scrape is so short that it stays a newcomer to its end.
        let handle = |Connection { socket, newcomer, .. }| {
            let page = page.clone();
            async move { drop(newcomer.unless_dismissed(page.answer(socket)).await) }
        };
        listener.run(handle).await;
    }
}

impl Page {
    async fn answer(&self, mut socket: TcpStream) -> std::io::Result<()> {
        let Some(path) = read_path(&mut socket).await? else { return Ok(()) };
        let (status, body) =
            match path.split('?').next().and_then(|path| path.strip_prefix("/ready")) {
                Some("" | "/") => self.readiness(None).await,
                Some(rest) if rest.starts_with('/') => self.readiness(Some(&rest[1..])).await,
                _ => ("200 OK", self.figures().await),
            };
        let head = "Content-Type: text/plain; version=0.0.4\r\nConnection: close";
        let response =
            format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        socket.write_all(response.as_bytes()).await
    }

    async fn readiness(&self, wanted: Option<&str>) -> (&'static str, String) {
        const NOT_READY: &str = "503 Service Unavailable";
        let Relay(relay) = &self.relay;
        if !self.relay.is_ready(wanted) {
            return (NOT_READY, "not ready\n".into());
        }
        let names: Vec<_> = match (wanted, relay.options.role) {
            (None, Role::Server) => {
                self.relay.names().into_iter().filter(|it| it.cards > 0).map(|it| it.name).collect()
            }
            _ => {
                relay.pool.name_for(wanted.map(str::to_lowercase).as_deref()).into_iter().collect()
            }
        };
        let states = join_all(names.iter().map(|name| self.back_ends.is_up(name))).await;
        match states.iter().any(|&is_up| is_up != Some(false)) {
            true => ("200 OK", "ready\n".into()),
            false => (NOT_READY, "not ready: the back end takes no connection\n".into()),
        }
    }

    async fn figures(&self) -> String {
        let names = self.relay.names();
        let states = join_all(names.iter().map(|it| self.back_ends.is_up(&it.name))).await;
        let mut series = lock(&self.metrics.0).clone();
        for (name, is_up) in names.iter().zip(states) {
            series.note_name(name, is_up);
        }
        for (number, reader) in self.relay.0.readers.by_number() {
            series.note_reader(number, &reader);
        }
        for (slot, card) in self.relay.0.pool.certified.in_service() {
            series.note_certificates(slot, &card);
        }
        series.render()
    }
}

/// `None` if the client leaves first. What is not HTTP has the empty path.
async fn read_path(socket: &mut TcpStream) -> std::io::Result<Option<String>> {
    let (mut bytes, mut limited) = (Vec::new(), socket.take(MAX_REQUEST));
    while limited.read_buf(&mut bytes).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        if !request.parse(&bytes).is_ok_and(|head| head.is_partial()) {
            return Ok(Some(request.path.unwrap_or_default().into()));
        }
    }
    Ok(None)
}
