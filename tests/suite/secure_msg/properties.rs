//! Seeded property tests.

use std::task::Poll;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::transport::Fragment;
use cardbridge::{ApduChannel, Endpoint, Event, Protocol, Reader};
use proptest::collection::vec;
use proptest::prelude::*;
use secure_msg::apdu::{Command, Response};
use secure_msg::stream::{Decoder, Packet};
use secure_msg::{Reassembler, atr::Atr, ccid, direct, hex};
use tokio::io::AsyncWriteExt;

use crate::support::cards::journalled;
use crate::support::line::Line;
use crate::support::{bytes, echo, keyed, open, paused, seeded, simulator, vector};

fn protocols() -> impl Strategy<Value = Protocol> {
    prop_oneof![Just(Protocol::Direct), Just(Protocol::Ccid)]
}

/// Mostly small bytes, so that lengths often fit.
fn noise(max: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![0..4u8, any::<u8>()], 0..max)
}

fn command_frame(protocol: Protocol, data: &[u8]) -> Vec<u8> {
    match protocol {
        Protocol::Direct => direct::Message::command(0x5E, 0, data).encode(),
        _ => ccid::Message::new(ccid::kind::XFR_BLOCK, 0, 0, data).encode(),
    }
    .unwrap()
}

#[derive(Debug, Clone)]
enum Step {
    Apdu,
    /// A caller that is dropped after this many polls.
    Cancelled(u8),
    MoveCard,
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn what_parses_encodes_to_the_same_bytes(bytes in noise(24)) {
        if let Ok(command) = Command::parse(&bytes) {
            prop_assert_eq!(&command.encode().unwrap(), &bytes);
        }
        if let Ok(response) = Response::parse(bytes.clone()) {
            prop_assert_eq!(&response.into_bytes(), &bytes);
        }
        if let Ok(message) = ccid::Message::parse(&bytes) {
            prop_assert_eq!(&message.encode().unwrap(), &bytes);
        }
        if let Ok(message) = direct::Message::parse(&bytes) {
            prop_assert_eq!(&message.encode().unwrap()[1..], &bytes[1..]);
        }
        if let Ok(atr) = Atr::parse(&[&[0x3B], &bytes[..]].concat()) {
            prop_assert_eq!(atr.historical.len(), usize::from(bytes[0] & 0x0F));
        }
        prop_assert_eq!(&*hex::parse(&hex::Hex(&bytes).to_string()).unwrap(), &bytes);
    }

    #[test]
    fn apdus_of_any_length_parse_back(len in 0..700usize, le in proptest::option::of(1..=65_536usize)) {
        let data = vec![0; len];
        let mut command = Command::new([1, 2, 3, 4], &data);
        command.le = le;
        let bytes = command.encode().unwrap();
        let parsed = Command::parse(&bytes).unwrap();
        prop_assert_eq!((parsed.data, parsed.le), (&data[..], le));
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn frames_are_rebuilt_from_any_fragments(
        protocol in protocols(), payloads in vec(noise(300), 1..6), size in 1..80usize,
    ) {
        let frames: Vec<_> = payloads.iter().map(|data| command_frame(protocol, data)).collect();
let mut reassembler = Reassembler::new(protocol);
let mut rebuilt = Vec::new();
        for fragment in frames.concat().chunks(size) {
            reassembler.handle_fragment(fragment);
            rebuilt.extend(std::iter::from_fn(|| reassembler.poll_frame().unwrap()));
        }
        prop_assert_eq!(&rebuilt, &frames);

        let packet = |frame| Packet::Frame(protocol, Endpoint::Command, frame);
        let packets: Vec<_> = frames.into_iter().map(packet).collect();
let mut line = Vec::new();
let mut decoder = Decoder::default();
let mut decoded = Vec::new();
        packets.iter().for_each(|packet| packet.encode(&mut line));
        for fragment in line.chunks(size) {
            decoder.handle_bytes(fragment);
            decoded.extend(std::iter::from_fn(|| decoder.poll_packet().unwrap()));
        }
        prop_assert_eq!(decoded, packets);
    }

    #[test]
    fn commands_events_and_cancelled_callers_interleave_freely(
        protocol in protocols(),
        steps in vec(prop_oneof![Just(Step::Apdu), (0..6u8).prop_map(Step::Cancelled), Just(Step::MoveCard)], 1..40),
        size in 1..70usize,
    ) {
        paused(interleave(protocol, steps, size));
    }

    #[test]
    fn a_babbling_reader_gives_errors_or_the_truth(protocol in protocols(), at in 0..12usize, babble in noise(40)) {
        paused(async {
            let (line, meddler) = Line::to(&simulator(&["echo"]).await).await;
            let mut count = 0;
            meddler.set(move |mut frame| {
                count += 1;
                if count == at + 1 {
                    frame.bytes.clone_from(&babble);
                }
                vec![frame]
            });
            let answer = async {
                let reader = Reader::with_transport(line, keyed().protocol(protocol)).await?;
                reader.slot(0)?.connect().await?.transmit(&echo(b"true")).await
            };
            assert!(answer.await.ok().is_none_or(|response| response.data == b"true"));
        });
    }

    #[test]
    fn a_damaged_client_hello_ends_its_session_and_frees_the_card(at in 0..210usize, with in noise(6)) {
        paused(async {
            let recording = vector("tls-se/applet-standalone.json");
            let mut hello = bytes(&recording["exchanges"][7]["command"])[5..].to_vec();
            hello.splice(at..(at + with.len()).min(hello.len()), with);
            let reader = open(&simulator(&["tls-se"]).await, keyed()).await;
            let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
            let (mut client, server) = tokio::io::duplex(4096);
            client.write_all(&hello).await.unwrap();
            assert!(relay.accept(server).await.error.is_some());
            assert_eq!(relay.names()[0].cards, 1);
        });
    }
}

async fn interleave(protocol: Protocol, steps: Vec<Step>, size: usize) {
    let (simulator, journal) = journalled().await;
    let (line, meddler) = Line::to(&simulator).await;
    meddler.set(move |frame| match (frame.protocol, frame.endpoint) {
        (Protocol::Ccid, Endpoint::Event) => vec![frame],
        (protocol, endpoint) => frame
            .bytes
            .chunks(size)
            .map(|part| Fragment::new(protocol, endpoint, part.into()))
            .collect(),
    });
    let reader = Reader::with_transport(line, keyed().protocol(protocol)).await.unwrap();
    let card = reader.slot(0).unwrap().connect().await.unwrap();
    let mut events = reader.events();
    let mut callers = tokio::task::JoinSet::new();
    let mut is_in = true;
    for (number, step) in (0u8..).zip(steps) {
        let mut card = card.clone();
        let call = async move { card.transmit(&echo(&[number])).await.unwrap().data == [number] };
        match step {
            Step::Apdu => drop(callers.spawn(call)),
            Step::Cancelled(polls) => {
                let mut call = Box::pin(call);
                for _ in 0..polls {
                    let polled = std::future::poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx)));
                    if let Poll::Ready(is_right) = polled.await {
                        assert!(is_right);
                        break;
                    }
                    tokio::task::yield_now().await;
                }
            }
            Step::MoveCard => {
                if is_in { simulator.remove(1).await } else { simulator.insert(1).await }.unwrap();
                is_in = !is_in;
                match events.next().await {
                    Some(Event::CardInserted { slot: 1, .. }) if is_in => {}
                    Some(Event::CardRemoved { slot: 1, .. }) if !is_in => {}
                    other => panic!("{other:?}"),
                }
            }
        }
    }
    assert!(callers.join_all().await.into_iter().all(|is_right| is_right));
    card.clone().transmit(&echo(b"still in step")).await.unwrap();
    let ran = journal.lock().unwrap().clone();
    assert_eq!(ran.iter().collect::<std::collections::HashSet<_>>().len(), ran.len());
}
