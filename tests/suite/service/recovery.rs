//! A service is serving, retrying or gone, and it never changes its identity.

use std::time::Duration;

use cardbridge::Protocol;
use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::scp03::{AesKey, ChannelOptions, KeySet};
use device_sim::{Config, Simulator};
use tokio::time::sleep;

use crate::relay::many_cards::named;
use crate::support::cards::overheard;
use crate::support::long_runs::sample;
use crate::support::process::{Process, Sim, ours};
use crate::support::tls::{Served, http_get};
use crate::support::{assert_has, faulty, keyed, open, simulator};

const A_WHILE: Duration = Duration::from_secs(60);

async fn relay(simulator: &Simulator, protocol: Protocol, options: RelayOptions) -> Relay {
    let reader = open(simulator, keyed().protocol(protocol).reconnect(true)).await;
    Relay::start(&[reader], options).await.unwrap()
}

async fn cards_after_a_while(relay: &Relay) -> usize {
    sleep(A_WHILE).await;
    relay.names().iter().map(|name| name.cards).sum()
}

#[tokio::test(start_paused = true)]
async fn one_false_answer_at_any_step_does_not_end_the_service() {
    let statuses = ["FB", "F6", "FA", "F9", "FD"].map(|code| format!("status,with={code}"));
    let errors = ["FD", "FE", "E0", "05", "00"].map(|code| format!("ccid-error,with={code}"));
    let words = ["6F00", "6A82", "6982", "6C10"].map(|word| format!("sw,with={word}"));
    let steps = || (1..=20).flat_map(|nth| [(nth, Protocol::Direct), (nth, Protocol::Ccid)]);
    let lies = statuses.iter().chain(&errors).chain(&words);
    for (lie, (nth, protocol)) in sample(lies.flat_map(|lie| steps().map(move |step| (lie, step))))
    {
        let fault = format!("{lie},nth={nth}");
        let simulator = faulty(&["empty", "tls-se"], &[&fault]).await;
        let relay = relay(&simulator, protocol, RelayOptions::server()).await;
        simulator.restart().await;
        assert_eq!(cards_after_a_while(&relay).await, 1, "{fault} over {protocol}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_the_right_keys_a_foreign_card_or_an_early_pull_does_not_cost_the_slot() {
    let options = RelayOptions::server().scp03(ChannelOptions::new(KeySet::factory()));
    let foreign = format!("tls-se,scp03,master={}", "11".repeat(32));
    for (first, stay) in [
        (&foreign[..], 1000),
        ("echo", 1000),
        ("tls-se,scp03,delay=100", 150),
        ("tls-se,scp03,delay=100", 250),
    ] {
        let simulator = simulator(&["empty"]).await;
        let relay = relay(&simulator, Protocol::Direct, options.clone()).await;
        simulator.replace(0, first.parse().unwrap()).await.unwrap();
        sleep(Duration::from_millis(stay)).await;
        simulator.replace(0, "tls-se,scp03".parse().unwrap()).await.unwrap();
        assert_eq!(cards_after_a_while(&relay).await, 1, "{first}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_scp03_key_costs_a_card_one_attempt_however_often_the_link_breaks() {
    let keys = KeySet::new([1, 2, 3].map(|byte| AesKey::new(&[byte; 16]).unwrap())).unwrap();
    let ((card, heard), mut config) =
        (overheard("tls-se,scp03"), Config::with_cards(["empty", "empty"]).unwrap());
    config.slots[0] = card;
    let simulator = Simulator::start(config).await.unwrap();
    let relay =
        relay(&simulator, Protocol::Ccid, RelayOptions::server().scp03(ChannelOptions::new(keys)))
            .await;
    for _ in 0..40 {
        simulator.restart().await;
        assert_eq!(cards_after_a_while(&relay).await, 0);
    }
    assert_eq!(heard.lock().unwrap().iter().filter(|&&code| code == 0x50).count(), 1);
}

#[test]
fn one_spoiled_frame_at_the_start_does_not_end_a_service() {
    for (endpoint, nth) in (1..=6).flat_map(|nth| [("command", nth), ("response", nth)]) {
        let sim = Sim::start(&format!("--fault change,{endpoint},nth={nth},seed=4"));
        Served::start(sim.host("--timeout 1 serve")).client().expect_echo(b"served");
    }
}

#[test]
fn a_reader_that_refuses_the_key_is_logged_and_the_last_one_ends_the_service() {
    let [one, two] = ["", ""].map(Sim::start);
    let mut served = Served::start(one.host(&format!("--reader tcp:{} serve", two.address)));
    let change_key = |sim: Sim| {
        let arguments = format!("--listen {} --user-key {}", sim.address, "11".repeat(16));
        drop(sim);
        Process::start(&mut ours("cardbridge-sim", &arguments))
    };
    let _two = change_key(two);
    assert_has(served.process.err.line_with("refused the user key"), "reader");
    served.process.err.line_with("reader 1 is out of service");
    served.client().expect_echo(b"the other one serves");
    let _one = change_key(one);
    served.process.wait().fails(3, "refused the user key");
}

#[test]
fn a_pulled_card_is_not_stood_in_for_by_another_name() {
    let mut sim = Sim::start("--card tls-se,name=alice --card tls-se,name=bob");
    let mut served = Served::start(sim.host("serve --metrics 0"));
    let metrics = served.metrics_address();
    sim.order("remove 0");
    served.process.err.line_with("out of service");
    let mut nameless = named(&served, "");
    nameless.send(b"who is there?");
    assert_eq!(nameless.finish().out, "");
    assert_has(served.next_session(), "\"alice\" is not in");
    for (path, status) in [("/ready", "200"), ("/ready/Bob", "200"), ("/ready/alice", "503")] {
        assert_has(http_get(&metrics, path), &format!("HTTP/1.1 {status}"));
    }
}

#[test]
fn a_client_keeps_its_identity_when_its_card_is_pulled() {
    let server = Served::start(crate::support::process::cardbridge("--reader sim serve"));
    let mut sim =
        Sim::start("--card tls-se,role=client,name=alice --card tls-se,role=client,name=bob");
    let mut proxy = Served::start(sim.host(&format!("connect {}", server.address)));
    sim.order("remove 0");
    proxy.process.err.line_with("out of service");
    proxy.socket().shutdown(std::net::Shutdown::Write).unwrap();
    assert_has(proxy.next_session(), "\"alice\" is not in");
}
