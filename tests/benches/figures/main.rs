//! Each figure beside its baseline, from one run. `tests/bench` builds and runs this.

mod counts;
mod rack;
mod relay;
mod scale;
mod smarttp;
mod soak;
mod speed;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../suite/support/mod.rs"]
mod support;

use std::sync::LazyLock;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{Options, Reader};

/// With `--small` each part runs at a size that shows only that it still works. CI does that.
static IS_SMALL: LazyLock<bool> = LazyLock::new(|| std::env::args().any(|word| word == "--small"));

fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 20] = [
        ("commands", counts::commands_per_handshake),
        ("apdus", counts::apdus_per_kibibyte),
        ("smarttp", smarttp::apdus_per_kibibyte),
        ("radio", counts::connection_events),
        ("first-apdu", counts::commands_to_first_apdu),
        ("record", relay::apdus_per_record),
        ("added", relay::added_time),
        ("hold", relay::hold_time),
        ("download", relay::download),
        ("round-trip", speed::round_trip),
        ("serial", speed::serial_opening),
        ("sealing", speed::sealing),
        ("oracle", speed::padding_oracle),
        ("memory", scale::waiting_clients),
        ("growth", scale::scripts_and_transfers),
        ("readers", scale::many_readers),
        ("rack", rack::cards_on_one_link),
        ("host-keys", rack::many_host_keys),
        ("pcscd", speed::through_pcscd),
        ("soak", soak::run),
    ];
    if let Some(unknown) = asked.iter().find(|word| parts.iter().all(|(name, _)| name != word)) {
        eprintln!("There is no part {unknown}, only: {}", parts.map(|(name, _)| name).join(", "));
        std::process::exit(2);
    }
    println!("{:<68} {:>10} {:>10} {:>6}", "", "figure", "baseline", "ratio");
    for (name, part) in parts {
        if asked.iter().any(|word| word == name)
            || (asked.is_empty() && !["pcscd", "soak"].contains(&name))
        {
            part();
        }
    }
}

fn size<T>(full: T, small: T) -> T {
    if *IS_SMALL { small } else { full }
}

fn show(what: &str, figure: f64, baseline: f64) {
    println!("{what:<68} {figure:>10.2} {baseline:>10.2} {:>6.2}", figure / baseline);
}

/// Figure and baseline take turns, and each is the median of its rounds.
fn in_turns(rounds: usize, mut both: impl FnMut() -> (f64, f64)) -> (f64, f64) {
    let (figures, baselines) = (0..size(rounds, 1)).map(|_| both()).unzip();
    (median(figures), median(baselines))
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// A field of a process's status, in megabytes.
fn memory(process: impl std::fmt::Display, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    // A small run's process may have ended already, and then has no memory.
    let Some(line) = status.lines().find(|line| line.starts_with(field)) else { return f64::NAN };
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1.024 / 1000.0
}

/// A TLS client that costs no process start: simulated client cards, each in its own reader.
async fn clients(address: &str, count: usize) -> Relay {
    let mut readers = Vec::new();
    for _ in 0..count {
        readers.push(Reader::open("sim:tls-se,role=client", Options::default()).await.unwrap());
    }
    Relay::start(&readers, RelayOptions::client(address).max_waiting(4096)).await.unwrap()
}
