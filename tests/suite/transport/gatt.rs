//! The GATT layer that btleplug and phones share, on a radio that misbehaves.

use std::sync::{Arc, Mutex};

use cardbridge::transport::gatt::Notifier;
use cardbridge::{ApduChannel, ErrorKind, Event, Options, Reader, Result};
use device_sim::Simulator;

use crate::support::radio::{Air, BONDED_CCID, CCID, DIRECT, Radio, uuid};
use crate::support::{assert_has, echo, keyed, model, pattern, simulator};

async fn connect(
    simulator: &Simulator,
    characteristics: &[&'static str],
    mtu: usize,
    air: &Arc<Mutex<Air>>,
    options: Options,
) -> (Result<Reader>, Notifier) {
    let radio = Radio {
        characteristics: characteristics.into(),
        mtu,
        air: air.clone(),
        ..Radio::to(simulator)
    };
    let reader = Reader::with_connector(radio, options).await;
    (reader, air.lock().unwrap().notifier.clone().unwrap())
}

#[tokio::test(start_paused = true)]
async fn writes_are_cut_at_512_bytes_or_for_class_cc_at_a_packet() {
    let simulator = simulator(&["echo", "echo"]).await;
    for (service, mtu, options, longest) in [
        (DIRECT, 23, keyed(), 20),
        (CCID, 185, keyed(), 512),
        (CCID, 185, keyed().write_size(100), 100),
        (DIRECT, 517, keyed(), 508),
        (DIRECT, 23, keyed().write_size(512), 512),
    ] {
        let (air, data) = (Arc::<Mutex<Air>>::default(), pattern(65_000, 2));
        let reader = connect(&simulator, &service, mtu, &air, options).await.0.unwrap();
        air.lock().unwrap().longest_write = 0;
        let mut card = reader.slot(0).unwrap().connect().await.unwrap();
        assert_eq!(card.transmit(&echo(&data)).await.unwrap().data, data);
        assert_eq!(air.lock().unwrap().longest_write, longest);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_notification_is_an_error_and_never_spliced_data() {
    for dropped in 0..5 {
        let (air, simulator) = (Arc::default(), simulator(&["echo"]).await);
        let reader = connect(&simulator, &DIRECT, 23, &air, keyed()).await.0.unwrap();
        let mut card = reader.slot(0).unwrap().connect().await.unwrap();
        air.lock().unwrap().drop_after = Some(dropped);
        assert!(card.transmit(&echo(&[7; 60])).await.unwrap_err().may_have_run());
    }
    // A plain event has no MAC: its lost middle must not be made up from the next event.
    let air = Arc::default();
    let (reader, notifier) =
        connect(&simulator(&["echo"]).await, &DIRECT, 23, &air, Options::default()).await;
    let event = secure_msg::direct::Message::event(0x5B, 0xB0, &[1; 40]).encode().unwrap();
    for part in [&event[..20], &event[40..], &event[..20]] {
        notifier.notify(uuid(DIRECT[2]), part.to_vec());
    }
    let reader = reader.unwrap();
    let first = reader.events().next().await;
    assert!(
        matches!(first, Some(Event::Disconnected(error)) if error.kind() == ErrorKind::Integrity)
    );
}

#[tokio::test(start_paused = true)]
async fn a_sleeping_reader_is_left_alone_and_woken_for_a_command() {
    let air = Arc::default();
    let (reader, notifier) =
        connect(&simulator(&["echo"]).await, &[DIRECT, CCID].concat(), 23, &air, keyed()).await;
    let (reader, subscribed) = (reader.unwrap(), air.lock().unwrap().subscriptions);
    notifier.notify(uuid(CCID[2]), vec![0x81, 0]);
    tokio::time::sleep(std::time::Duration::from_secs(60)).await;
    assert_eq!(air.lock().unwrap().subscriptions, subscribed);
    reader.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(air.lock().unwrap().subscriptions, subscribed + 1);
    notifier.disconnected("out of range");
    assert_has(reader.closed().await, "out of range");
}

#[tokio::test(start_paused = true)]
async fn a_refusal_a_hang_and_a_wrong_service_are_named() {
    let simulator = simulator(&["echo"]).await;
    for (characteristics, air, message) in [
        (
            &BONDED_CCID[..],
            Air { refuses: true, ..Air::default() },
            "pair it in the operating system",
        ),
        (&CCID, Air { hangs: true, ..Air::default() }, "did not open CCID within"),
        (&DIRECT[..2], Air::default(), "neither Direct nor CCID"),
    ] {
        let opened =
            connect(&simulator, characteristics, 23, &Arc::new(air.into()), keyed()).await.0;
        assert_has(opened.unwrap_err(), message);
    }
}

#[tokio::test(start_paused = true)]
async fn a_readers_sleep_kills_its_cards_handles() {
    for (habit, sleeps) in [("sleeps=32", true), ("dozes=30", false)] {
        let reader =
            Reader::with_connector(Radio::to(&model("desk", &["echo"], &[habit]).await), keyed())
                .await
                .unwrap();
        let mut card = reader.slot(0).unwrap().connect().await.unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(100)).await;
        let error = card.transmit(&echo(b"old handle")).await.err();
        assert_eq!(
            error.map(|error| (error.kind(), error.may_have_run())),
            sleeps.then_some((ErrorKind::CardRemoved, false))
        );
        reader.slot(0).unwrap().connect().await.unwrap().transmit(&echo(b"new")).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_consumer_is_told_what_it_missed_and_a_full_queue_ends_the_session() {
    let (air, simulator) = (Arc::default(), simulator(&["echo"]).await);
    let (reader, notifier) = connect(&simulator, &DIRECT, 23, &air, keyed()).await;
    let reader = reader.unwrap();
    let mut events = reader.events();
    for _ in 0..300 {
        simulator.raise(0x5B, 0xB0, vec![1]).await;
        reader.wink().await.unwrap();
    }
    assert_eq!(events.next().await, Some(Event::Missed(300 - 256)));
    // The link's task does not get to run meanwhile, as when the app is suspended.
    (0..10_000).for_each(|_| notifier.notify(uuid(CCID[2]), vec![1, 1]));
    assert_has(reader.closed().await, "limit of 8192 notifications");
}

#[tokio::test(start_paused = true)]
async fn a_silent_cut_is_noticed_and_no_old_fragment_reaches_the_next_connection() {
    let radio = Radio::to(&simulator(&["echo"]).await);
    let air = radio.air.clone();
    let reader = Reader::with_connector(radio, keyed().reconnect(true)).await.unwrap();
    let (mut events, old) = (reader.events(), air.lock().unwrap().notifier.clone().unwrap());
    air.lock().unwrap().is_cut = true;
    assert!(
        matches!(events.next().await, Some(Event::Disconnected(error)) if error.kind() == ErrorKind::Timeout)
    );
    assert_eq!(events.next().await, Some(Event::Reconnected));
    old.notify(uuid(DIRECT[1]), vec![0xA0, 0, 0]);
    let mut card = reader.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(card.transmit(&echo(b"back")).await.unwrap().data, b"back");
}
