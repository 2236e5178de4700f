//! The series, and their text in Prometheus's format.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use x509_parser::parse_x509_certificate;

use crate::reader::handle::Reader;
use crate::relay::cards::certified::CertifiedCard;
use crate::relay::cards::named::SlotId;
use crate::relay::report::{Name, Refusal, Report};

const FAMILIES: [(&str, &str, &str); 14] = [
    ("sessions_total", "counter", "Sessions that have ended, by how."),
    ("apdus_total", "counter", "APDUs of those sessions."),
    ("received_bytes_total", "counter", "TLS bytes from peers."),
    ("sent_bytes_total", "counter", "TLS bytes to peers."),
    ("session_seconds_total", "counter", "Time that those sessions lasted."),
    ("cards", "gauge", "Cards in service."),
    ("waiting", "gauge", "Sessions that wait for a card."),
    ("refusals_total", "counter", "Sessions that ended before they could carry data, by why."),
    ("queue_seconds", "histogram", "Time that sessions waited for their card."),
    ("handshake_seconds", "histogram", "Time that successful handshakes took."),
    ("certificate_expiry_timestamp_seconds", "gauge", "When a certificate of a card expires."),
    ("reader_up", "gauge", "Whether the link to a reader is up."),
    ("reconnections_total", "counter", "Times that the link to a reader has come back."),
    ("back_end_up", "gauge", "Whether the back end of these cards takes connections."),
];

const REASONS: [(Refusal, &str); 10] = [
    (Refusal::NoSuite, "no_suite"),
    (Refusal::WrongPsk, "wrong_psk"),
    (Refusal::UnknownName, "unknown_name"),
    (Refusal::NoCard, "no_card"),
    (Refusal::QueueFull, "queue_full"),
    (Refusal::QueueTimeout, "queue_timeout"),
    (Refusal::BackEndDown, "back_end_down"),
    (Refusal::ProxyHeader, "proxy_header"),
    (Refusal::NotTls, "not_tls"),
    (Refusal::Handshake, "handshake"),
];

/// In seconds: from a simulated card's handshake to the longest wait in the queue.
const BUCKETS: [f64; 12] =
    [0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, f64::INFINITY];

/// A family and its labels.
type Key = (&'static str, String);

#[derive(Clone)]
pub(super) struct Series {
    values: BTreeMap<Key, f64>,
    histograms: BTreeMap<Key, Histogram>,
}

#[derive(Clone, Default)]
struct Histogram {
    /// How many were within each bucket's bound.
    counts: [u64; BUCKETS.len()],
    sum: f64,
}

/// Each reason is there from the start, since an alert on a rate misses the first count of a new series.
impl Default for Series {
    fn default() -> Self {
        let zeros = REASONS.map(|(_, reason)| (("refusals_total", reason_label(reason)), 0.0));
        Self { values: zeros.into(), histograms: BTreeMap::new() }
    }
}

impl Series {
    pub(super) fn count(&mut self, report: &Report) {
        let name = name_label(report.name.as_deref().unwrap_or_default());
        let end = report.error.as_ref().map_or("Closed", |error| error.kind().name());
        self.add("sessions_total", format!("{name},end=\"{}\"", end.to_lowercase()), 1.0);
        self.add("apdus_total", name.clone(), report.apdus as f64);
        self.add("received_bytes_total", name.clone(), report.received as f64);
        self.add("sent_bytes_total", name.clone(), report.sent as f64);
        self.add("session_seconds_total", name.clone(), report.time.as_secs_f64());
        if let Some((_, reason)) = REASONS.iter().find(|(it, _)| Some(*it) == report.refusal) {
            self.add("refusals_total", reason_label(reason), 1.0);
        }
        for (family, time) in
            [("queue_seconds", report.queue_time), ("handshake_seconds", report.handshake_time)]
        {
            if let Some(time) = time {
                self.histograms.entry((family, name.clone())).or_default().observe(time);
            }
        }
    }

    pub(super) fn note_name(&mut self, name: &Name, is_back_end_up: Option<bool>) {
        let label = name_label(&name.name);
        self.add("cards", label.clone(), name.cards as f64);
        self.add("waiting", label.clone(), name.waiting as f64);
        if let Some(is_up) = is_back_end_up {
            self.add("back_end_up", label, is_up.into());
        }
    }

    pub(super) fn note_reader(&mut self, number: usize, reader: &Reader) {
        let state = reader.state().borrow();
        let label = format!("reader=\"{number}\"");
        self.add("reader_up", label.clone(), state.down.is_none().into());
        self.add("reconnections_total", label, state.reconnections as f64);
    }

    /// Depth 0 is the card's own certificate, and 1 its issuer's.
    pub(super) fn note_certificates(&mut self, (reader, slot): SlotId, card: &CertifiedCard) {
        let place = format!("{},reader=\"{reader}\",slot=\"{slot}\"", name_label(&card.name));
        let mut unread = &card.chain[..];
        let mut depth = 0;
        while let Ok((rest, certificate)) = parse_x509_certificate(unread) {
            let expiry = certificate.validity().not_after.timestamp() as f64;
            self.add(
                "certificate_expiry_timestamp_seconds",
                format!("{place},depth=\"{depth}\""),
                expiry,
            );
            unread = rest;
            depth += 1;
        }
    }

    fn add(&mut self, family: &'static str, labels: String, amount: f64) {
        *self.values.entry((family, labels)).or_default() += amount;
    }

    pub(super) fn render(&self) -> String {
        let mut text = String::new();
        for (family, kind, help) in FAMILIES {
            let series = format!("cardbridge_{family}");
            let _ = writeln!(text, "# HELP {series} {help}\n# TYPE {series} {kind}");
            for ((_, labels), value) in self.values.iter().filter(|((own, _), _)| *own == family) {
                let _ = writeln!(text, "{series}{{{labels}}} {value}");
            }
            for ((_, labels), it) in self.histograms.iter().filter(|((own, _), _)| *own == family) {
                it.render(&series, labels, &mut text);
            }
        }
        text
    }
}

impl Histogram {
    fn observe(&mut self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.sum += seconds;
        for (count, bound) in self.counts.iter_mut().zip(BUCKETS) {
            *count += u64::from(seconds <= bound);
        }
    }

    fn render(&self, series: &str, labels: &str, text: &mut String) {
        for (count, bound) in self.counts.iter().zip(BUCKETS) {
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
            let _ = writeln!(text, "{series}_bucket{{{labels},le=\"{bound}\"}} {count}");
        }
        let [.., all] = self.counts;
        let _ = writeln!(text, "{series}_sum{{{labels}}} {}", self.sum);
        let _ = writeln!(text, "{series}_count{{{labels}}} {all}");
    }
}

fn name_label(name: &str) -> String {
    format!("name=\"{}\"", name.replace('\\', r"\\").replace('"', "\\\""))
}

fn reason_label(reason: &str) -> String {
    format!("reason=\"{reason}\"")
}
