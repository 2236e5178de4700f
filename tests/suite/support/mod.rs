//! What the tests share.

pub(crate) mod bench;
#[cfg(target_os = "linux")]
pub(crate) mod bluez;
pub(crate) mod card_client;
pub(crate) mod cards;
pub(crate) mod contact;
#[cfg(unix)]
pub(crate) mod driver;
pub(crate) mod line;
pub(crate) mod long_runs;
pub(crate) mod path;
pub(crate) mod pcscd;
pub(crate) mod pki;
pub(crate) mod process;
pub(crate) mod radio;
pub(crate) mod seeds;
pub(crate) mod shared;
pub(crate) mod tls;
pub(crate) mod web;
#[cfg(windows)]
mod windows;

use std::path::Path;

use cardbridge::{Key, Options, Reader};
use device_sim::{Config, Simulator};
use proptest::test_runner::{Config as Cases, RngSeed};
use serde_json::Value;

#[cfg(windows)]
pub(crate) use self::windows::is_private;

pub(crate) const ZERO_KEY: &str = "00000000000000000000000000000000";

#[cfg(unix)]
pub(crate) fn is_private(path: &Path) -> bool {
    std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777 == 0o600
}

pub(crate) fn hex(text: &str) -> Vec<u8> {
    secure_msg::hex::parse(text).unwrap().to_vec()
}

pub(crate) fn bytes(value: &Value) -> Vec<u8> {
    hex(value.as_str().unwrap())
}

pub(crate) fn vector(name: &str) -> Value {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("vectors").join(name);
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Bytes that do not repeat within any buffer, so that a misplaced part shows.
pub(crate) fn pattern(len: usize, seed: u32) -> Vec<u8> {
    (0..len as u32)
        .map(|at| (at.wrapping_add(seed).wrapping_mul(0x9E37_79B1) >> 23) as u8)
        .collect()
}

/// An APDU that the echo card answers with `data`.
pub(crate) fn echo(data: &[u8]) -> Vec<u8> {
    secure_msg::apdu::Command::new([0x80, 0x01, 0, 0], data).encode().unwrap()
}

pub(crate) fn keyed() -> Options {
    Options::default().key(Key::new([0; 16]))
}

pub(crate) async fn simulator(cards: &[&str]) -> Simulator {
    Simulator::start(Config::with_cards(cards).unwrap()).await.unwrap()
}

/// A reader with these cards, and these faults as `--fault` writes them.
pub(crate) async fn faulty(cards: &[&str], faults: &[&str]) -> Simulator {
    let mut config = Config::with_cards(cards).unwrap();
    config.faults = faults.iter().map(|fault| fault.parse().unwrap()).collect();
    Simulator::start(config).await.unwrap()
}

pub(crate) async fn model(name: &str, cards: &[&str], habits: &[&str]) -> Simulator {
    let mut config = Config::of_model(name.parse().unwrap(), cards).unwrap();
    config.habits = habits.iter().map(|habit| habit.parse().unwrap()).collect();
    Simulator::start(config).await.unwrap()
}

pub(crate) async fn open(simulator: &Simulator, options: Options) -> Reader {
    Reader::with_connector(simulator.clone(), options).await.unwrap()
}

pub(crate) fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(7816), failure_persistence: None, ..Cases::default() }
}

/// Runs `test` on a virtual clock.
pub(crate) fn paused<T>(test: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().start_paused(true).build().unwrap().block_on(test)
}

/// For a test with real sockets on a virtual clock. That clock jumps to the next timer whenever no task
/// can run, even while bytes are on their way. This keeps each jump within `step`.
pub(crate) fn keep_clock_steady(step: std::time::Duration) {
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(step).await;
        }
    });
}

#[track_caller]
pub(crate) fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// The draft's ClientHello, which a card with the default PSK answers.
pub(crate) fn client_hello() -> Vec<u8> {
    let draft = vector("tls-se/draft-trace.json");
    [0, 1].map(|at| bytes(&draft["exchanges"][at]["command"])[5..].to_vec()).concat()
}
