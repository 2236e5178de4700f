//! A relay's figures for Prometheus, and its readiness for a load balancer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::handle::Relay;
use super::report::Report;
use crate::service::admission::Admission;
use crate::service::listener::{Connection, Listener};
use crate::system::lock;

/// One more connection ends the oldest, so that idle ones shut nobody out.
const MAX_SCRAPES: usize = 256;
const SCRAPE_TIME: Duration = Duration::from_secs(5);
const MAX_REQUEST: u64 = 16 * 1024;

const FAMILIES: [(&str, &str, &str); 7] = [
    ("sessions_total", "counter", "Sessions that have ended, by how."),
    ("apdus_total", "counter", "APDUs of those sessions."),
    ("received_bytes_total", "counter", "TLS bytes from peers."),
    ("sent_bytes_total", "counter", "TLS bytes to peers."),
    ("session_seconds_total", "counter", "Time that those sessions lasted."),
    ("cards", "gauge", "Cards in service."),
    ("waiting", "gauge", "Sessions that wait for a card."),
];

/// A relay's figures, for Prometheus. Clones share them.
///
/// Only cards' names become labels, so no client can add a series.
///
/// It needs the feature `metrics`.
#[derive(Clone, Default)]
pub struct Metrics(Arc<Mutex<BTreeMap<(&'static str, String), f64>>>);

fn name_label(name: &str) -> String {
    format!("name=\"{}\"", name.replace('\\', r"\\").replace('"', "\\\""))
}

impl Metrics {
    /// Adds a session that has ended.
    pub fn count(&self, report: &Report) {
        let name = name_label(report.name.as_deref().unwrap_or_default());
        let end =
            report.error.as_ref().map_or("Closed".into(), |error| format!("{:?}", error.kind()));
        let mut series = lock(&self.0);
        *series
            .entry(("sessions_total", format!("{name},end=\"{}\"", end.to_lowercase())))
            .or_default() += 1.0;
        for (family, amount) in [
            ("apdus_total", report.apdus as f64),
            ("received_bytes_total", report.received as f64),
            ("sent_bytes_total", report.sent as f64),
            ("session_seconds_total", report.time.as_secs_f64()),
        ] {
            *series.entry((family, name.clone())).or_default() += amount;
        }
    }

    fn render(&self, relay: &Relay) -> String {
        let mut series = lock(&self.0).clone();
        for name in relay.names() {
            series.insert(("cards", name_label(&name.name)), name.cards as f64);
            series.insert(("waiting", name_label(&name.name)), name.waiting as f64);
        }
        let mut text = String::new();
        for (family, kind, help) in FAMILIES {
            text +=
                &format!("# HELP cardbridge_{family} {help}\n# TYPE cardbridge_{family} {kind}\n");
            for ((_, labels), value) in series.iter().filter(|((own, _), _)| *own == family) {
                text += &format!("cardbridge_{family}{{{labels}}} {value}\n");
            }
        }
        text
    }

    /// Answers HTTP requests, and never returns.
    ///
    /// `/ready` gets status 200 while the relay [is ready](Relay::is_ready), and else 503.
    /// `/ready/NAME` asks the same for one name. Any other path gets the figures.
    pub async fn serve(self, listener: TcpListener, relay: Relay) {
        let listener = Listener {
            port: listener,
            admission: Admission::new(MAX_SCRAPES, SCRAPE_TIME),
            max_connections: 2 * MAX_SCRAPES,
        };
        // A scrape is so short that it stays a newcomer to its end.
        let handle = |Connection { socket, newcomer, .. }| {
            let answer = self.clone().answer(socket, relay.clone());
            async move { drop(newcomer.unless_dismissed(answer).await) }
        };
        listener.run(handle).await;
    }

    async fn answer(self, mut socket: TcpStream, relay: Relay) -> std::io::Result<()> {
        let Some(path) = read_path(&mut socket).await? else { return Ok(()) };
        let readiness = |name| match relay.is_ready(name) {
            true => ("200 OK", "ready\n".into()),
            false => ("503 Service Unavailable", "not ready\n".into()),
        };
        let (status, body) =
            match path.split('?').next().and_then(|path| path.strip_prefix("/ready")) {
                Some("" | "/") => readiness(None),
                Some(rest) if rest.starts_with('/') => readiness(Some(&rest[1..])),
                _ => ("200 OK", self.render(&relay)),
            };
        let head = "Content-Type: text/plain; version=0.0.4\r\nConnection: close";
        let response =
            format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        socket.write_all(response.as_bytes()).await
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
