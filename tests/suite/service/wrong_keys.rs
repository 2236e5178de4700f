//! A reader may lock itself, so it is sent few wrong keys, whatever else goes wrong between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use cardbridge::{
    Endpoint, ErrorKind, Key, KeyIndex, Observed, Observer, Options, Protocol, Reader,
};
use device_sim::{Config, Simulator};
use secure_msg::device::Request;
use secure_msg::direct::{class, protocol};
use tokio::time::timeout;

use crate::support::process::{Process, Sim, ours};
use crate::support::tls::Served;
use crate::support::{keyed, open};

const AN_HOUR: Duration = Duration::from_secs(3600);

/// Counts the answers to a challenge.
#[derive(Default)]
struct SentKeys(AtomicU32);

impl Observer for SentKeys {
    fn frame(&self, frame: &Observed<'_>) {
        if let (Endpoint::Command, Some(Request::Reader(asked))) =
            (frame.endpoint, Request::parse(frame.protocol, frame.wire))
            && (asked.class, asked.code) == (class::PROTOCOL, protocol::FOLLOWING)
        {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }
}

async fn reader_with(habits: &[&str]) -> Simulator {
    let mut config = Config::default();
    config.habits = habits.iter().map(|habit| habit.parse().unwrap()).collect();
    Simulator::start(config).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_key_that_no_longer_works_is_sent_three_times() {
    let readers: [&[&str]; 4] = [
        &[],
        &["wrong-key=FB"],
        &["rests-after-wrong-key=2"],
        &["ignores-wrong-key", "rests-after-wrong-key=1"],
    ];
    for (habits, via) in readers
        .iter()
        .flat_map(|habits| [Protocol::Direct, Protocol::Ccid].map(|via| (habits, via)))
    {
        let simulator = reader_with(habits).await;
        let sent = Arc::new(SentKeys::default());
        let mut options = keyed().key_index(KeyIndex::Admin).observer(sent.clone()).reconnect(true);
        if via == Protocol::Ccid {
            options = options.protocol(via);
        }
        let reader = open(&simulator, options).await;
        reader.change_key(KeyIndex::Admin, &Key::new([1; 16])).await.unwrap();
        sent.0.store(0, Ordering::Relaxed);
        simulator.restart().await;
        let end = timeout(AN_HOUR, reader.closed()).await.expect("it tries for ever");
        assert_eq!(
            (end.kind(), sent.0.load(Ordering::Relaxed)),
            (ErrorKind::KeyRefused, 3),
            "{habits:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_for_a_reader_is_no_licence_to_guess() {
    let simulator = reader_with(&["rests-after-wrong-key=2"]).await;
    let sent = Arc::new(SentKeys::default());
    let options = Options::default().key(Key::new([1; 16])).observer(sent.clone()).wait(true);
    let end = timeout(AN_HOUR, Reader::with_connector(simulator, options)).await.unwrap();
    assert_eq!(
        (end.unwrap_err().kind(), sent.0.load(Ordering::Relaxed)),
        (ErrorKind::KeyRefused, 2)
    );
}

#[test]
fn the_service_then_exits_with_status_3() {
    let sim = Sim::start("");
    let served = Served::start(sim.host("serve"));
    let key = "11".repeat(16);
    let arguments =
        format!("--listen {} --user-key {key} --habit rests-after-wrong-key=1", sim.address);
    drop(sim);
    let _changed = Process::start(&mut ours("cardbridge-sim", &arguments));
    served.process.wait().fails(3, "refused the user key");
}
