//! How few commands the bridge needs: for its first APDU, and for a TLS record.

use std::io::Write;
use std::sync::{Arc, Mutex};

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{ApduChannel, ErrorKind};
use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::tls_se::Features;
use tokio::net::TcpListener;

use crate::support::cards::{Scripted, built_in, holding};
use crate::support::pki::Pki;
use crate::support::process::{Sim, cardbridge, run};
use crate::support::tls::{Served, back_end, echo_back_end};
use crate::support::{assert_has, echo, faulty, hex, keyed, open, pattern, simulator};

#[test]
fn the_first_apdu_is_the_fifth_command_on_any_number_of_slots() {
    for (flags, slot) in
        [("--card echo".into(), 0), ("--card echo ".repeat(6), 0), ("--card echo ".repeat(16), 11)]
    {
        assert_eq!(Sim::start(&flags).commands_to_first_apdu(&format!("--slot {slot}")), 5);
    }
    if cfg!(unix) {
        let module = Sim::start("--model module --pty --card echo");
        assert_eq!(module.commands_to_first_apdu("--slot 0"), 5);
    }
    run(cardbridge("--reader sim:echo+echo apdu --slot 2 80010000"))
        .fails(2, "no slot 2: the reader has 2");
    run(cardbridge("--reader sim:echo+empty apdu --slot 1 80010000"))
        .fails(1, "slot 1 has no card");
}

#[tokio::test(start_paused = true)]
async fn a_reader_opened_for_one_slot_follows_that_card_and_offers_no_other() {
    let simulator = simulator(&["echo", "echo", "echo"]).await;
    let reader = open(&simulator, keyed().only_slot(1)).await;
    assert_eq!(reader.slots().unwrap().len(), 1);
    assert_has(reader.slot(0).unwrap_err(), "opened for slot 1 alone");
    let mut card = reader.slot(1).unwrap().connect().await.unwrap();
    simulator.remove(0).await.unwrap();
    assert_eq!(card.transmit(&echo(b"1")).await.unwrap().data, b"1");
    simulator.remove(1).await.unwrap();
    card.removed().await;
    assert!(!card.slot().has_card());
}

#[tokio::test(start_paused = true)]
async fn a_damaged_first_event_stops_the_next_apdu() {
    let simulator = faulty(&["echo", "echo"], &["change,event,nth=1"]).await;
    let reader = open(&simulator, keyed().only_slot(0).keepalive(None)).await;
    let mut card = reader.slot(0).unwrap().connect().await.unwrap();
    simulator.remove(1).await.unwrap();
    // On the paused clock this returns as soon as the event has been taken in.
    tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    let error = card.transmit(&echo(b"1")).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Integrity, false));
}

/// Echoes `len` bytes through a server card in each of two sessions. Returns whether each came back
/// whole, and the card's APDUs. `stands_in` may answer in place of the card.
async fn two_sessions(
    card: &str,
    len: usize,
    stands_in: fn(&Command<'_>) -> Option<Response>,
) -> ([bool; 2], Vec<Vec<u8>>) {
    let (mut card, apdus) = (built_in(card), Arc::<Mutex<Vec<Vec<u8>>>>::default());
    let heard = apdus.clone();
    let recorded = Scripted(move |command: &Command<'_>| {
        heard.lock().unwrap().push(command.encode().unwrap());
        stands_in(command).unwrap_or_else(|| card.process(command))
    });
    let server = [open(&holding(recorded).await, keyed()).await];
    let server =
        Relay::start(&server, RelayOptions::server().forward(&echo_back_end())).await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = RelayOptions::client(&listener.local_addr().unwrap().to_string());
    tokio::spawn(async move { server.serve(listener, std::future::pending()).await });
    let client = [open(&simulator(&["tls-se,role=client,extended"]).await, keyed()).await];
    let (client, sent) = (Relay::start(&client, options).await.unwrap(), pattern(len, 1));
    let mut are_whole = [false; 2];
    for is_whole in &mut are_whole {
        let mut back = Vec::new();
        *is_whole = client.connect(&sent[..], &mut back).await.error.is_none() && back == sent;
    }
    (are_whole, apdus.lock().unwrap().clone())
}

fn is_extended(apdu: &[u8]) -> bool {
    Command::parse(apdu).unwrap().extended
}

#[tokio::test]
async fn a_full_record_takes_one_apdu_on_a_card_that_announces_extended_ones() {
    let (are_whole, apdus) = two_sessions("tls-se,extended", 16_384, |_| None).await;
    assert_eq!(are_whole, [true; 2]);
    let decrypting = apdus.iter().filter(|apdu| apdu[1..3] == [0xD8, 1]);
    // Each session has the record, and then its close_notify.
    assert_eq!(decrypting.map(|apdu| apdu.len() - 9).collect::<Vec<_>>(), [16_406, 24, 16_406, 24]);
    assert!(apdus.iter().all(|apdu| apdu[1] != 0xC0));
}

#[tokio::test]
async fn a_card_that_announces_nothing_gets_short_apdus_and_the_published_applet_no_question() {
    let (are_whole, apdus) = two_sessions("tls-se,buffer=512", 400, |_| None).await;
    assert_eq!(are_whole, [true; 2]);
    assert!(apdus.iter().all(|apdu| !is_extended(apdu) && apdu[1] != 0xCA));

    let refuses =
        |command: &Command<'_>| (command.header[1] == 0xCA).then(|| StatusWord(0x6A88).into());
    let (are_whole, apdus) = two_sessions("tls-se,extended", 5000, refuses).await;
    assert_eq!(are_whole, [true; 2]);
    assert!(apdus.iter().all(|apdu| !is_extended(apdu) || apdu[1] == 0xCA));
}

#[tokio::test]
async fn a_reader_that_refuses_long_apdus_costs_at_most_one_session() {
    let no_extended =
        |command: &Command<'_>| command.extended.then(|| StatusWord::WRONG_LENGTH.into());
    assert_eq!(two_sessions("tls-se,extended", 5000, no_extended).await.0, [true; 2]);

    let small = |command: &Command<'_>| {
        (command.data.len() > 1000).then(|| StatusWord::WRONG_LENGTH.into())
    };
    let (are_whole, apdus) = two_sessions("tls-se,extended", 5000, small).await;
    assert_eq!(are_whole, [false, true]);
    assert_eq!(apdus.iter().filter(|apdu| apdu.len() > 1000).count(), 1);
}

#[test]
fn only_a_well_formed_announcement_counts() {
    let read = |text| {
        let features = Features::from_response(&Response::parse(hex(text)).unwrap());
        (features.extended_length, features.counter_bits)
    };
    assert_eq!(read("81024105 820140 8301FF 9000"), (Some(16_645), 64));
    for text in ["81024105 820140 6282", "810200FF 820108 9000", "8102 9000", "9000"] {
        assert_eq!(read(text), (None, 16), "{text}");
    }
}

#[test]
fn a_certificate_card_carries_a_download_past_the_16_bit_counter() {
    let (pki, len) = (Pki::new(), 65_536 * 218 + 1);
    let forward = back_end(move |mut socket| socket.write_all(&vec![b'a'; len]).unwrap());
    let card = pki.at("tls-se,cert=@card.pem,key=@card.key");
    let mut served =
        Served::start(cardbridge(&format!("--reader sim:{card} serve --forward {forward}")));
    assert_eq!(served.client_with("").wait().ok().len(), len);
    assert_has(served.next_session(), "end: closed");
}

#[test]
fn full_records_cross_scp03_and_t0_too() {
    let (pki, forward) = (Pki::new(), echo_back_end());
    for (card, keys) in [
        ("scp03", "--factory-keys"),
        ("scp03", "--factory-keys --extended"),
        ("t0", ""),
        ("short", ""),
    ] {
        let card = pki.at(&format!("tls-se,cert=@card.pem,key=@card.key,{card}"));
        let served = Served::start(cardbridge(&format!(
            "--reader sim:{card} serve {keys} --forward {forward}"
        )));
        served.client_with("").expect_echo(&pattern(40_000, 2));
    }
}
