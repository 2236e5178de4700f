//! A shared reader over a path that is slow, stalls or dies, on a virtual clock.

use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::share::{Share, ShareOptions};
use cardbridge::{ApduChannel, Card, ErrorKind, Event, Key, Options, Protocol, Reader};
use device_sim::Simulator;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};

use crate::support::path::Path;
use crate::support::process::with_file;
use crate::support::shared::HOST_KEY;
use crate::support::{echo, hex, keyed, open, simulator};

pub(super) const BOTH: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];
pub(super) const VERIFY: &str = "00200000 04 30303030";
/// It needs the PIN.
pub(super) const SET_PSK: &str =
    "0085000A 23 010020 0102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F20";

pub(super) fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(super) fn options() -> ShareOptions {
    ShareOptions::new(Key::new([7; 16]))
}

pub(super) async fn shared(cards: &[&str], options: ShareOptions) -> (Simulator, Share) {
    let simulator = simulator(cards).await;
    let reader = open(&simulator, keyed().reconnect(true)).await;
    (simulator, Share::start(&[reader], options).await.unwrap())
}

pub(super) async fn host(share: &Share, protocol: Protocol) -> (Reader, Path) {
    let path = Path::to(share);
    let options = Options::default().key(Key::new([7; 16])).protocol(protocol).reconnect(true);
    (Reader::with_connector(path.clone(), options).await.unwrap(), path)
}

pub(super) async fn card(reader: &Reader, slot: u8) -> Card {
    reader.slot(slot).unwrap().claim().await.unwrap().connect().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_claim_lasts_through_its_own_resets_and_no_longer() {
    for (protocol, round_trip, time_off) in
        [(Protocol::Direct, 50, 0), (Protocol::Direct, 3000, 60), (Protocol::Ccid, 50, 0)]
    {
        let (_simulator, share) = shared(&["echo"], options()).await;
        let (owner, path) = host(&share, protocol).await;
        path.set_round_trip(Duration::from_millis(round_trip));
        let rival = host(&share, Protocol::Direct).await.0.slot(0).unwrap();
        let claim = owner.slot(0).unwrap().claim().await.unwrap();
        claim.connect().await.unwrap();
        let asking = tokio::spawn(async move {
            while rival.connect().await.is_err() {
                sleep(Duration::from_millis(1)).await;
            }
        });
        for _ in 0..10 {
            claim.reset().await.unwrap().power_off().await.unwrap();
            sleep(seconds(time_off)).await;
            claim.connect().await.unwrap().transmit(&echo(b"mine")).await.unwrap();
        }
        claim.connect().await.unwrap().power_off().await.unwrap();
        assert!(!asking.is_finished());
        drop(claim);
        sleep(seconds(5)).await;
        assert!(asking.is_finished(), "{protocol}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_path_is_noticed_within_twenty_seconds() {
    for (protocol, after) in [(Protocol::Direct, 0), (Protocol::Direct, 40), (Protocol::Ccid, 40)] {
        let (_simulator, share) = shared(&["echo,delay=100000"], options()).await;
        let (reader, path) = host(&share, protocol).await;
        let mut card = card(&reader, 0).await;
        let start = Instant::now();
        let death = async {
            sleep(seconds(after)).await;
            path.forget_connections();
        };
        let apdu = echo(b"slow");
        let error = tokio::join!(card.transmit(&apdu), death).0.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, true));
        assert!(start.elapsed() <= seconds(after + 20), "{protocol}: {:?}", start.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_card_that_works_for_ten_minutes_finishes() {
    for protocol in BOTH {
        let (_simulator, share) = shared(&["echo,delay=600000"], options()).await;
        let mut card = card(&host(&share, protocol).await.0, 0).await;
        assert_eq!(card.transmit(&echo(b"slow")).await.unwrap().data, b"slow");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stall_of_twelve_seconds_costs_nothing_whenever_it_comes() {
    for (protocol, pause) in
        BOTH.into_iter().flat_map(|via| (0..11).map(move |half| (via, half * 500)))
    {
        let (_simulator, share) = shared(&["echo,delay=20000"], options()).await;
        let (reader, path) = host(&share, protocol).await;
        let mut card = card(&reader, 0).await;
        let stall = async || {
            sleep(Duration::from_millis(pause)).await;
            path.stall(seconds(12));
            sleep(seconds(30)).await;
        };
        stall().await;
        let apdu = echo(b"whole");
        assert_eq!(
            tokio::join!(card.transmit(&apdu), stall()).0.unwrap().data,
            b"whole",
            "{protocol} {pause}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_comes_back_has_its_card_at_once_without_its_pin_and_displaces_nobody() {
    let (_simulator, share) = shared(&["tls-se", "echo"], options().silence(seconds(600))).await;
    let (returning, path) = host(&share, Protocol::Direct).await;
    let mut others = card(&host(&share, Protocol::Direct).await.0, 1).await;
    let claim = returning.slot(0).unwrap().claim().await.unwrap();
    let select = hex("00A40400 06 010203040500");
    let mut old = claim.connect().await.unwrap();
    for apdu in [&select, &hex(VERIFY), &hex(SET_PSK)] {
        assert_eq!(old.transmit(apdu).await.unwrap().status.0, 0x9000);
    }
    let mut events = returning.events();
    path.forget_connections();
    let start = Instant::now();
    while events.next().await != Some(Event::Reconnected) {}
    let mut new = claim.connect().await.unwrap();
    assert!(start.elapsed() <= seconds(21), "{:?}", start.elapsed());
    new.transmit(&select).await.unwrap();
    assert_ne!(new.transmit(&hex(SET_PSK)).await.unwrap().status.0, 0x9000);
    assert_eq!(returning.slot(1).unwrap().connect().await.unwrap_err().kind(), ErrorKind::Busy);
    assert_eq!(others.transmit(&echo(b"unharmed")).await.unwrap().data, b"unharmed");
}

#[test]
fn a_silence_that_would_drop_healthy_hosts_is_refused() {
    with_file("--reader sim share --silence 3 --host-key-file", HOST_KEY.as_bytes())
        .fails(2, "the least is 7");
}

#[tokio::test(start_paused = true)]
async fn the_least_silence_drops_no_host_whether_it_idles_or_its_card_works() {
    for protocol in BOTH {
        let (_simulator, share) =
            shared(&["echo,delay=60000"], options().silence(seconds(7))).await;
        let (reader, path) = host(&share, protocol).await;
        path.set_round_trip(Duration::from_millis(400));
        let mut card = card(&reader, 0).await;
        sleep(seconds(60)).await;
        card.transmit(&echo(b"slow")).await.unwrap();
        sleep(seconds(60)).await;
        assert!(card.removed().now_or_never().is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_serves_all_144_slots_of_a_shared_reader_and_those_that_join_it() {
    let mut readers = Vec::new();
    for _ in 0..9 {
        readers.push(open(&simulator(&["tls-se"; 16]).await, keyed()).await);
    }
    let share = Share::start(&readers[..8], options()).await.unwrap();
    let (reader, path) = host(&share, Protocol::Direct).await;
    path.set_round_trip(Duration::from_millis(20));
    let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
    assert_eq!(relay.names()[0].cards, 128);
    share.add_reader(8, &readers[8], None).await.unwrap();
    sleep(seconds(5)).await;
    assert_eq!(relay.names()[0].cards, 144);
}

#[tokio::test(start_paused = true)]
async fn one_removal_shows_as_one_though_the_readers_notification_is_not_sealed() {
    let mut config = device_sim::Config::of_model("desk".parse().unwrap(), ["tag"]).unwrap();
    // The reader then takes a moment to confirm the removal.
    config.link = Some("mtu=247,interval=30".parse().unwrap());
    let simulator = Simulator::start(config).await.unwrap();
    let share = Share::start(&[open(&simulator, keyed()).await], options()).await.unwrap();
    let reader = host(&share, Protocol::Direct).await.0;
    let mut events = reader.events();
    for _ in 0..2 {
        simulator.remove(0).await.unwrap();
        sleep(seconds(2)).await;
        simulator.insert(0).await.unwrap();
        sleep(seconds(2)).await;
    }
    let seen: Vec<_> = std::iter::from_fn(|| events.next().now_or_never().flatten())
        .map(|event| matches!(event, Event::CardInserted { .. }))
        .collect();
    assert_eq!(seen, [false, true, false, true]);
}
