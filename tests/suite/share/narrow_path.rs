//! A deadline measures the other end's silence: not the bytes that are on their way, nor the time in
//! which a process was suspended.

use cardbridge::share::Share;
use cardbridge::{ApduChannel, Card, ErrorKind, Protocol, Response, StatusWord};
use device_sim::{Config, Simulator, Slot};
use futures_util::future::join_all;
use secure_msg::apdu::Command;
use tokio::time::{Instant, advance, sleep};

use super::network::{BOTH, card, host, options, seconds, shared};
use crate::support::cards::Scripted;
use crate::support::{echo, keyed, open, pattern};

const LONG: usize = 60_000;

async fn send(mut card: Card, data: Vec<u8>) {
    assert!(card.transmit(&echo(&data)).await.unwrap().data == data);
}

/// A host with nine cards that each answer with `answer_len` bytes, on a path of this many bytes a second.
async fn nine_cards(answer_len: usize, rate: u32) -> Vec<Card> {
    let answer = move |_: &Command<'_>| Response::new(vec![7; answer_len], StatusWord::OK);
    let mut config = Config::default();
    config.slots = (0..9).map(|_| Slot::new(Scripted(answer))).collect();
    let simulator = Simulator::start(config).await.unwrap();
    let share = Share::start(&[open(&simulator, keyed()).await], options()).await.unwrap();
    let (reader, path) = host(&share, Protocol::Direct).await;
    let cards = join_all((0..9).map(|slot| card(&reader, slot))).await;
    path.set_rate(rate);
    cards
}

#[tokio::test(start_paused = true)]
async fn a_short_apdu_waits_behind_long_ones_for_other_slots() {
    for (command_len, answer_len, rate) in
        [(LONG, 4, 20_000), (LONG, LONG, 20_000), (4, LONG, 8_000)]
    {
        let (mut cards, start) = (nine_cards(answer_len, rate).await, Instant::now());
        let ask = async |(slot, card): (usize, &mut Card)| {
            let apdu = echo(&pattern(if slot < 8 { command_len } else { 4 }, 0));
            card.transmit(&apdu).await.unwrap().data.len()
        };
        assert_eq!(join_all(cards.iter_mut().enumerate().map(ask)).await, [answer_len; 9]);
        assert!(start.elapsed() > seconds(24));
        // The host has not been dropped meanwhile, though its keep-alive has waited too.
        cards[8].transmit(&echo(b"")).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_is_not_silent_while_its_apdu_is_arriving() {
    for protocol in BOTH {
        let (_simulator, share) = shared(&["echo"], options().silence(seconds(7))).await;
        let (reader, path) = host(&share, protocol).await;
        let card = card(&reader, 0).await;
        path.set_rate(5_000);
        send(card, pattern(LONG, 1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_narrow_path_that_dies_is_still_noticed() {
    let (_simulator, share) = shared(&["echo"; 9], options()).await;
    let (reader, path) = host(&share, Protocol::Direct).await;
    let cards = join_all((0..9).map(|slot| card(&reader, slot))).await;
    path.set_rate(20_000);
    let apdu = echo(&pattern(LONG, 0));
    let ask = async |mut card: Card| card.transmit(&apdu).await.err().map(|error| error.kind());
    let death = async {
        sleep(seconds(10)).await;
        path.forget_connections();
    };
    let start = Instant::now();
    let ends = tokio::join!(join_all(cards.into_iter().map(ask)), death).0;
    assert_eq!((ends[0], ends[8]), (None, Some(ErrorKind::Timeout)));
    assert!(start.elapsed() < seconds(50), "{:?}", start.elapsed());
}

/// A jump of the clock suspends host and reader alike, and the answer comes just after it.
#[tokio::test(start_paused = true)]
async fn an_answer_counts_that_was_waiting_while_the_host_was_suspended() {
    for (protocol, suspension) in
        [(Protocol::Direct, 30), (Protocol::Direct, 9000), (Protocol::Ccid, 200)]
    {
        let (_simulator, share) = shared(&["echo,delay=2000"], options()).await;
        let (reader, path) = host(&share, protocol).await;
        let card = card(&reader, 0).await;
        path.set_round_trip(seconds(1) / 5);
        let sending = tokio::spawn(send(card, pattern(4, 0)));
        sleep(seconds(1)).await;
        advance(seconds(suspension)).await;
        sending.await.unwrap();
    }
}
