//! Hosts that want the same card, and what passes between a host and that card. On a virtual clock.

use cardbridge::share::Share;
use cardbridge::{ApduChannel, Card, ErrorKind, Event, Protocol};
use tokio::time::{Instant, sleep};

use super::network::{BOTH, SET_PSK, VERIFY, card, host, options, seconds, shared};
use crate::support::{assert_has, echo, hex, keyed, model, open};

async fn status(card: &mut Card, apdu: &str) -> u16 {
    card.transmit(&hex(apdu)).await.unwrap().status.0
}

async fn has_pin(card: &mut Card) -> bool {
    status(card, SET_PSK).await == 0x9000
}

async fn present_admin_pin(card: &mut Card) {
    assert_eq!(status(card, "00A40400 06 010203040500").await, 0x9000);
    assert_eq!(status(card, VERIFY).await, 0x9000);
    assert_eq!(status(card, "00200001 08 3030303030303030").await, 0x9000);
    assert!(has_pin(card).await);
}

#[tokio::test(start_paused = true)]
async fn a_host_waits_a_moment_for_a_held_card_and_an_idle_one_keeps_it() {
    for protocol in BOTH {
        let (_simulator, share) = shared(&["tls-se"], options()).await;
        let (first, second) =
            (host(&share, Protocol::Direct).await.0, host(&share, protocol).await.0);
        let mut held = card(&first, 0).await;
        present_admin_pin(&mut held).await;
        sleep(seconds(3600)).await;

        let (slot, start) = (second.slot(0).unwrap(), Instant::now());
        assert_eq!(slot.connect().await.unwrap_err().kind(), ErrorKind::Busy);
        assert!((seconds(3)..seconds(4)).contains(&start.elapsed()), "{:?}", start.elapsed());
        assert!(has_pin(&mut held).await);

        let leave_soon = async move {
            sleep(seconds(2)).await;
            drop(held);
        };
        let mut next = tokio::join!(slot.connect(), leave_soon).0.unwrap();
        assert!(!has_pin(&mut next).await);
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_host_loses_its_card_only_when_another_asks() {
    for protocol in BOTH {
        let (_simulator, share) = shared(&["tls-se"], options().yield_after(seconds(30))).await;
        let (first, second) = (host(&share, protocol).await.0, host(&share, protocol).await.0);
        let mut events = first.events();
        let mut held = card(&first, 0).await;
        present_admin_pin(&mut held).await;
        sleep(seconds(3600)).await;
        assert!(has_pin(&mut held).await);

        let slot = second.slot(0).unwrap();
        sleep(seconds(20)).await;
        assert_eq!(slot.connect().await.unwrap_err().kind(), ErrorKind::Busy);
        sleep(seconds(5)).await;
        assert!(!has_pin(&mut slot.connect().await.unwrap()).await);
        while !matches!(events.next().await.unwrap(), Event::CardRemoved { .. }) {}
        let error = held.transmit(&hex(SET_PSK)).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::CardRemoved, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_whose_card_works_is_not_idle() {
    let (_simulator, share) =
        shared(&["echo,delay=60000"], options().yield_after(seconds(1))).await;
    let (first, second) =
        (host(&share, Protocol::Direct).await, host(&share, Protocol::Direct).await);
    let (mut held, apdu) = (card(&first.0, 0).await, echo(b"slow"));
    let ask_meanwhile = async {
        sleep(seconds(30)).await;
        second.0.slot(0).unwrap().connect().await
    };
    let (answer, refusal) = tokio::join!(held.transmit(&apdu), ask_meanwhile);
    assert_eq!(answer.unwrap().data, b"slow");
    assert_eq!(refusal.unwrap_err().kind(), ErrorKind::Busy);
}

#[tokio::test(start_paused = true)]
async fn a_card_that_outlasts_the_sharing_machines_timeout_has_timed_out() {
    let simulator = model("desk", &["echo,delay=600000"], &["no-time-extension"]).await;
    let reader =
        open(&simulator, keyed().reconnect(true).allow_plain(true).timeout(seconds(5))).await;
    let share = Share::start(&[reader], options()).await.unwrap();
    let remote = host(&share, Protocol::Direct).await.0;
    let error = card(&remote, 0).await.transmit(&echo(b"slow")).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, true), "{error}");
    assert_has(error, "timed out at the shared reader");
    remote.identity().await.unwrap();
}
