//! The rules of the link, on a virtual clock.

use std::time::Duration;

use cardbridge::transport::Fragment;
use cardbridge::{
    ApduChannel, Endpoint, ErrorKind, Event, Key, KeyIndex, Options, Protection, Protocol, Reader,
    Response, StatusWord,
};
use device_sim::{Config, Simulator};
use secure_msg::apdu::Command;
use secure_msg::direct;

use crate::support::cards::{Scripted, holding, journalled};
use crate::support::line::Line;
use crate::support::{assert_has, echo, hex, keyed, open, pattern, simulator};

const BOTH: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];

async fn first_card(reader: &Reader) -> cardbridge::Card {
    reader.slot(0).unwrap().connect().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_wrong_key_is_refused_and_the_right_one_still_works() {
    let mut config = Config::with_cards(["echo"]).unwrap();
    config.admin_key = Key::new([9; 16]);
    let simulator = Simulator::start(config).await.unwrap();
    for protocol in BOTH {
        let options = Options::default().protocol(protocol).key(Key::new([9; 16])).reconnect(true);
        let refused = Reader::with_connector(simulator.clone(), options.clone()).await.unwrap_err();
        assert_eq!((refused.kind(), refused.may_have_run()), (ErrorKind::KeyRefused, false));
        let link = open(&simulator, options.key_index(KeyIndex::Admin)).await.link();
        assert_eq!(link.slots, Ok((protocol, Protection::Sealed)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_cannot_prove_the_key_is_refused() {
    let (line, meddler) = Line::to(&simulator(&["echo"]).await).await;
    meddler.set(|mut frame| {
        if frame.endpoint == Endpoint::Response && frame.bytes[4] == 0 {
            frame.bytes[5] ^= 1;
        }
        vec![frame]
    });
    let error = Reader::with_transport(line, keyed()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::KeyRefused);
}

#[tokio::test(start_paused = true)]
async fn apdus_travel_plain_only_when_allowed() {
    let mut config = Config::with_cards(["echo"]).unwrap();
    config.open = true;
    let simulator = Simulator::start(config).await.unwrap();
    for (allowed, expected) in [(false, Err(ErrorKind::PlainNotAllowed)), (true, Ok(vec![1]))] {
        let reader = open(&simulator, Options::default().allow_plain(allowed)).await;
        let result = first_card(&reader).await.transmit(&echo(&[1])).await;
        assert_eq!(result.map(|response| response.data).map_err(|error| error.kind()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_without_direct_is_reached_over_ccid() {
    let (line, meddler) = Line::to(&simulator(&["echo"]).await).await;
    meddler.set(|frame| if frame.protocol == Protocol::Ccid { vec![frame] } else { vec![] });
    let reader = Reader::with_transport(line, keyed()).await.unwrap();
    assert_eq!(reader.link().control, (Protocol::Ccid, Protection::Sealed));
    assert_eq!(reader.identity().await.unwrap().serial.unwrap(), "51300001");
}

#[tokio::test(start_paused = true)]
async fn apdus_arrive_whole_up_to_the_limit_and_across_the_sequence_wrap() {
    for protocol in BOTH {
        let reader = open(&simulator(&["echo"]).await, keyed().protocol(protocol)).await;
        let mut card = first_card(&reader).await;
        for len in (0..600).chain([4096, 65_000]) {
            let data = pattern(len, 1);
            assert_eq!(card.transmit(&echo(&data)).await.unwrap().data, data);
        }
        let refused = card.transmit(&[0; 65_600]).await.unwrap_err();
        assert_eq!((refused.kind(), refused.may_have_run()), (ErrorKind::TooLong, false));
        assert_has(refused, "limit of 655");
        card.transmit(&echo(&[])).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "a long run, for CI"]
async fn time_extensions_renew_the_deadline_up_to_a_cap() {
    for protocol in BOTH {
        for (card, expected) in
            [("echo,delay=2800000", None), ("echo,delay=2900000", Some(ErrorKind::Timeout))]
        {
            let reader = open(&simulator(&[card]).await, keyed().protocol(protocol)).await;
            let error = first_card(&reader).await.transmit(&echo(&[1])).await.err();
            assert_eq!(error.map(|error| error.kind()), expected);
        }
    }
}

/// A reader may ask just once, for a multiple of the time.
#[tokio::test(start_paused = true)]
async fn a_ccid_time_extension_counts_as_often_as_it_says() {
    for (multiplier, delay, timeout_after) in
        [(3, 14, None), (3, 17, Some(15)), (0, 7, Some(5)), (255, 130, Some(120))]
    {
        let mut config = Config::with_cards([format!("echo,delay={delay}000")]).unwrap();
        config.open = true;
        let (line, meddler) = Line::to(&Simulator::start(config).await.unwrap()).await;
        let options = Options::default()
            .allow_plain(true)
            .protocol(Protocol::Ccid)
            .timeout(std::time::Duration::from_secs(5));
        let mut card = first_card(&Reader::with_transport(line, options).await.unwrap()).await;
        let mut multiplier = Some(multiplier);
        meddler.set(move |mut frame| {
            if frame.endpoint == Endpoint::Response && frame.bytes[7] >> 6 == 2 {
                let Some(multiplier) = multiplier.take() else { return Vec::new() };
                frame.bytes[8] = multiplier;
            }
            vec![frame]
        });
        let start = tokio::time::Instant::now();
        let error = card.transmit(&echo(&[1])).await.err();
        assert_eq!(
            error.map(|error| (error.kind(), start.elapsed().as_secs())),
            timeout_after.map(|seconds| (ErrorKind::Timeout, seconds))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_card_pulled_during_an_apdu_is_reported_and_its_handle_stays_dead() {
    for protocol in BOTH {
        let simulator = simulator(&["echo,delay=1000"]).await;
        let reader = open(&simulator, keyed().protocol(protocol)).await;
        let (mut old, apdu) = (first_card(&reader).await, echo(&[1]));
        let pull = async {
            tokio::time::sleep(Duration::from_millis(600)).await;
            simulator.remove(0).await.unwrap();
        };
        let error = tokio::join!(old.transmit(&apdu), pull).0.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::CardRemoved, true));
        let empty = reader.slot(0).unwrap().connect().await.unwrap_err();
        assert_eq!(empty.kind(), ErrorKind::NoCard);
        simulator.insert(0).await.unwrap();
        assert_eq!(first_card(&reader).await.transmit(&apdu).await.unwrap().data, [1]);
        let error = old.transmit(&apdu).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::CardRemoved, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_forged_ccid_notification_costs_a_handle_and_is_not_announced() {
    let simulator = simulator(&["echo", "echo"]).await;
    let (line, meddler) = Line::to(&simulator).await;
    let reader = Reader::with_transport(line, keyed().protocol(Protocol::Ccid)).await.unwrap();
    let (mut card, mut events) = (first_card(&reader).await, reader.events());
    let mut forged = Some(Fragment::new(Protocol::Ccid, Endpoint::Event, vec![0x50, 0b0110]));
    meddler.set(move |frame| forged.take().into_iter().chain([frame]).collect());
    card.transmit(&echo(&[1])).await.unwrap();
    assert_eq!(card.transmit(&echo(&[2])).await.unwrap_err().kind(), ErrorKind::CardRemoved);
    first_card(&reader).await.transmit(&echo(&[3])).await.unwrap();
    simulator.remove(1).await.unwrap();
    assert!(matches!(events.next().await, Some(Event::CardRemoved { slot: 1, .. })));
}

#[tokio::test(start_paused = true)]
async fn stale_events_are_passed_over_and_an_early_one_is_kept() {
    let simulator = simulator(&["echo"]).await;
    let (line, meddler) = Line::to(&simulator).await;
    let event = |bytes| Fragment::new(Protocol::Direct, Endpoint::Event, bytes);
    let plain = event(direct::Message::event(0x5B, 0xB0, b"stale").encode().unwrap());
    let under_old_keys = event([hex("E05B0017"), pattern(24, 0)].concat());
    let (mut responses, mut proof, puller) = (0, None, simulator.clone());
    meddler.set(move |frame| {
        responses += usize::from(frame.endpoint == Endpoint::Response);
        match (frame.endpoint, responses) {
            // The proof is held back until a sealed event has overtaken it.
            (Endpoint::Response, 2) => {
                proof = Some(frame);
                let puller = puller.clone();
                tokio::spawn(async move { puller.remove(0).await });
                vec![under_old_keys.clone(), plain.clone()]
            }
            (Endpoint::Event, _) if frame.protocol == Protocol::Direct => {
                [frame].into_iter().chain(proof.take()).collect()
            }
            _ => vec![frame],
        }
    });
    let reader = Reader::with_transport(line, keyed()).await.unwrap();
    simulator.insert(0).await.unwrap();
    assert!(matches!(reader.events().next().await, Some(Event::CardInserted { slot: 0, .. })));
}

#[tokio::test(start_paused = true)]
async fn a_slow_subscriber_holds_up_nobody_and_is_told_what_it_missed() {
    let (simulator, _) = journalled().await;
    let reader = open(&simulator, keyed()).await;
    let (mut card, mut slow) = (first_card(&reader).await, reader.events());
    for _ in 0..200 {
        simulator.remove(1).await.unwrap();
        simulator.insert(1).await.unwrap();
        card.transmit(&echo(&[1])).await.unwrap();
    }
    assert_eq!(slow.next().await, Some(Event::Missed(400 - 256)));
}

#[tokio::test(start_paused = true)]
async fn a_link_reconnects_and_reads_its_slots_again_but_not_with_a_refused_key() {
    let simulator = simulator(&["echo"]).await;
    let reader = open(&simulator, keyed().key_index(KeyIndex::Admin).reconnect(true)).await;
    let (mut old, mut events) = (first_card(&reader).await, reader.events());
    simulator.restart().await;
    simulator.remove(0).await.unwrap();
    assert!(matches!(events.next().await, Some(Event::Disconnected(_))));
    assert_eq!(events.next().await, Some(Event::Reconnected));
    assert!(matches!(events.next().await, Some(Event::CardRemoved { slot: 0, .. })));
    assert_eq!(old.transmit(&echo(&[1])).await.unwrap_err().kind(), ErrorKind::CardRemoved);

    let new_admin_key = [&[1, 1][..], &[5; 16]].concat();
    assert_eq!(reader.instruction(0x00, 0x0C, &new_admin_key).await.unwrap().0, 0);
    simulator.restart().await;
    assert_eq!(reader.closed().await.kind(), ErrorKind::KeyRefused);
}

#[tokio::test(start_paused = true)]
async fn exchange_follows_6c_and_61_and_not_for_ever() {
    let card = Scripted(|command: &Command<'_>| match (command.header[1], command.le) {
        (0xCA, Some(2)) => Response::new(vec![1, 2], StatusWord(0x6103)),
        (0xCA, _) | (0x01, _) => StatusWord(0x6C02).into(),
        (0xC0, Some(3)) => Response::new(vec![3, 4, 5], StatusWord::OK),
        _ => StatusWord(0x6101).into(),
    });
    let mut card = first_card(&open(&holding(card).await, keyed()).await).await;
    assert_eq!(
        card.exchange(&hex("80CA000000")).await.unwrap().into_bytes(),
        hex("01020304059000")
    );
    assert_eq!(card.exchange(&hex("8001000000")).await.unwrap().status, StatusWord(0x6C02));
    assert_eq!(card.exchange(&hex("8002000000")).await.unwrap_err().kind(), ErrorKind::TooLong);
}

#[tokio::test(start_paused = true)]
async fn a_failure_after_61_says_that_the_command_has_run() {
    struct PulledAfterOne(cardbridge::Card, Simulator);

    #[cardbridge::async_trait]
    impl ApduChannel for PulledAfterOne {
        async fn transmit(&mut self, apdu: &[u8]) -> cardbridge::Result<Response> {
            let response = self.0.transmit(apdu).await?;
            self.1.remove(0).await.unwrap();
            self.0.removed().await;
            Ok(response)
        }
    }

    for (status, has_run) in [(0x6101, true), (0x6C01, false)] {
        let simulator = holding(Scripted(move |_: &Command<'_>| StatusWord(status).into())).await;
        let mut card =
            PulledAfterOne(first_card(&open(&simulator, keyed()).await).await, simulator);
        let error = card.exchange(&hex("80CA000000")).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::CardRemoved, has_run));
    }
}
