//! One command for each slot may be in flight, where the reader says so, and only there.

use std::sync::Arc;
use std::time::Duration;

use cardbridge::trace::{Detail, Recorder, Trace};
use cardbridge::{ApduChannel, Card, ErrorKind, Options, Protocol, Reader};
use device_sim::{Bus, Config, Simulator};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::process::{Sim, cardbridge, run};
use crate::support::shared::Shared;
use crate::support::{echo, hex, keyed, model, open, pattern, simulator};

const SLOW_AND_QUICK: [&str; 2] = ["echo,delay=30000", "echo,delay=10"];

async fn cards<const N: usize>(reader: &Reader) -> [Card; N] {
    let connect = async |slot| reader.slot(slot as u8).unwrap().connect().await.unwrap();
    join_all((0..N).map(connect)).await.try_into().unwrap()
}

/// How long an APDU for slot 1 takes while slot 0 works for 30 s.
async fn time_beside_a_slow_card(reader: &Reader) -> Duration {
    let [mut slow, mut quick] = cards(reader).await;
    let beside = async {
        sleep(Duration::from_secs(1)).await;
        let start = Instant::now();
        assert_eq!(quick.transmit(&echo(b"quick")).await.unwrap().data, b"quick");
        start.elapsed()
    };
    let apdu = echo(b"slow");
    let (answer, time) = tokio::join!(slow.transmit(&apdu), beside);
    assert_eq!(answer.unwrap().data, b"slow");
    time
}

async fn on_usb(simulator: &Simulator) -> Reader {
    let options = keyed().protocol(Protocol::Ccid).allow_plain(true);
    Reader::with_transport(simulator.connect_by(Bus::Usb).await, options).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_slow_card_delays_no_other_slot_where_the_reader_announces_that() {
    let in_class_cc = open(&simulator(&SLOW_AND_QUICK).await, keyed()).await;
    let by_descriptor = on_usb(&simulator(&SLOW_AND_QUICK).await).await;
    for reader in [in_class_cc, by_descriptor] {
        assert_eq!(reader.link().busy_slots(), 2);
        assert_eq!(time_beside_a_slow_card(&reader).await, Duration::from_millis(10));
    }
}

#[tokio::test(start_paused = true)]
async fn any_other_reader_gets_one_command_at_a_time() {
    let mut silent = Config::with_cards(SLOW_AND_QUICK).unwrap();
    silent.habits = vec!["one-at-a-time".parse().unwrap()];
    let readers = [
        open(&Simulator::start(silent).await.unwrap(), keyed()).await,
        open(&simulator(&SLOW_AND_QUICK).await, keyed().protocol(Protocol::Ccid)).await,
        open(&model("desk", &SLOW_AND_QUICK, &[]).await, keyed()).await,
        on_usb(&model("desk", &SLOW_AND_QUICK, &[]).await).await,
    ];
    for reader in readers {
        assert_eq!(reader.link().busy_slots(), 1);
        assert_eq!(time_beside_a_slow_card(&reader).await.as_secs(), 29);
    }
}

#[tokio::test(start_paused = true)]
async fn when_the_session_breaks_each_command_says_whether_it_had_left() {
    let simulator = simulator(&["echo,delay=5000"; 3]).await;
    let [first, second, third] = cards(&open(&simulator, keyed()).await).await;
    let send = async |mut card: Card| card.transmit(&echo(&[1])).await.unwrap_err().may_have_run();
    let all = join_all([first.clone(), second, first, third].map(send));
    let restart = async {
        sleep(Duration::from_secs(1)).await;
        simulator.restart().await;
    };
    assert_eq!(tokio::join!(all, restart).0, [true, true, false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_pulled_card_fails_its_own_command_alone() {
    let simulator = simulator(&["echo,delay=5000"; 2]).await;
    let [mut pulled, mut other] = cards(&open(&simulator, keyed()).await).await;
    let pull = async {
        sleep(Duration::from_secs(1)).await;
        simulator.remove(0).await.unwrap();
    };
    let apdu = echo(b"data");
    let (lost, kept, ()) = tokio::join!(pulled.transmit(&apdu), other.transmit(&apdu), pull);
    assert_eq!(
        (lost.unwrap_err().kind(), kept.unwrap().data),
        (ErrorKind::CardRemoved, b"data".into())
    );
}

#[tokio::test(start_paused = true)]
async fn one_slots_signs_of_life_do_not_keep_anothers_command_waiting() {
    let mut config = Config::with_cards(["echo,delay=40000", "echo"]).unwrap();
    // The ninth response is the second card's, after those of the opening and of two power-ons.
    config.faults = vec!["drop,response,nth=9".parse().unwrap()];
    let simulator = Simulator::start(config).await.unwrap();
    let reader = open(&simulator, keyed().timeout(Duration::from_secs(2))).await;
    let [mut slow, mut unanswered] = cards(&reader).await;
    let (apdu, start) = (echo(&[1]), Instant::now());
    let (one, other) = tokio::join!(slow.transmit(&apdu), unanswered.transmit(&apdu));
    assert!(one.unwrap_err().may_have_run() && other.unwrap_err().may_have_run());
    assert!(start.elapsed() <= Duration::from_secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_long_apdus_starves_no_other_slot_on_a_slow_link() {
    let mut config = Config::with_cards(["echo", "echo"]).unwrap();
    config.link = Some("mtu=247,interval=30".parse().unwrap());
    let reader = open(&Simulator::start(config).await.unwrap(), keyed()).await;
    let [mut busy, mut other] = cards(&reader).await;
    let (long, start) = (echo(&pattern(4000, 1)), Instant::now());
    busy.transmit(&long).await.unwrap();
    let one_long_apdu = start.elapsed();
    tokio::spawn(async move { while busy.transmit(&long).await.is_ok() {} });
    for _ in 0..20 {
        let start = Instant::now();
        other.transmit(&echo(&[1])).await.unwrap();
        assert!(start.elapsed() <= one_long_apdu * 2);
    }
}

/// Each end writes more than a socket or a terminal holds, while the other is writing too.
#[tokio::test]
async fn long_apdus_for_many_slots_at_once_arrive_whole() {
    let echoes = "--card echo ".repeat(16);
    let on_tcp = Sim::start(&echoes);
    let shared = Shared::start(on_tcp.host("share"));
    let mut ways =
        vec![(shared.selector.clone(), Options::default().key(cardbridge::Key::new([7; 16])))];
    let on_terminal = cfg!(unix).then(|| Sim::start(&format!("--pty {echoes}")));
    ways.extend(on_terminal.as_ref().map(|sim| (format!("serial:{}", sim.address), keyed())));
    for (selector, options) in ways {
        let reader =
            Reader::open(&selector, options.timeout(Duration::from_secs(100))).await.unwrap();
        let send = async |(seed, mut card): (u32, Card)| {
            let data = pattern(60_000, seed);
            for _ in 0..2 {
                assert!(card.transmit(&echo(&data)).await.unwrap().data == data, "{selector}");
            }
        };
        join_all((0..).zip(cards::<16>(&reader).await).map(send)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_trace_reads_each_answer_by_its_own_command() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace");
    let recorder = Recorder::new(Arc::new(Trace::create(&path, Detail::Data).unwrap()), 0);
    let simulator = simulator(&["echo,delay=900", "echo,delay=600"]).await;
    let reader = open(&simulator, keyed().observer(Arc::new(recorder))).await;
    let [mut secret, mut harmless] = cards(&reader).await;
    let (pin, data) = (hex("00200000 04 73737373"), echo(&hex("CAFECAFE")));
    let name = async {
        sleep(Duration::from_millis(100)).await;
        reader.identity().await
    };
    let answers = tokio::join!(secret.transmit(&pin), harmless.transmit(&data), name);
    assert_eq!(answers.0.unwrap().data, [0x73; 4]);
    reader.close().await;
    let shown = run(cardbridge(&format!("trace {}", path.display()))).ok();
    assert!(shown.contains("CAFECAFE9000"), "{shown}");
    assert!(!std::fs::read_to_string(path).unwrap().contains("73737373"));
}
