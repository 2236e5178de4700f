//! The library's claims, and the facts in its errors.

use std::error::Error as _;
use std::time::Duration;

use cardbridge::tls_se::{Applet, Pin};
use cardbridge::{ApduChannel, ErrorKind, Event, Reader, Remedy, Retry, StatusWord};
use tokio::time::sleep;

use crate::support::{echo, faulty, keyed, open, simulator};

#[tokio::test(start_paused = true)]
async fn a_claim_is_exclusive_and_its_end_cuts_the_power() {
    let simulator = simulator(&["echo"]).await;
    let slot = open(&simulator, keyed()).await.slot(0).unwrap();
    let mut shared = slot.connect().await.unwrap();
    let claim = slot.claim().await.unwrap();
    assert_eq!(shared.transmit(&echo(b"")).await.unwrap_err().kind(), ErrorKind::CardRemoved);
    for error in [
        slot.claim().await.unwrap_err(),
        slot.connect().await.unwrap_err(),
        slot.reset().await.unwrap_err(),
    ] {
        assert_eq!((error.kind(), error.remedy()), (ErrorKind::Busy, Some(Remedy::EndOtherClaim)));
    }
    let mut card = claim.connect().await.unwrap();
    drop(claim);
    card.transmit(&echo(b"a handle keeps its claim")).await.unwrap();
    drop(card);
    sleep(Duration::from_millis(1)).await;
    assert_eq!(simulator.powered().await, [false]);
    slot.connect().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_power_off_that_a_cut_link_prevented_follows_the_reconnection() {
    let simulator = faulty(&["echo"], &["cut,command,nth=7"]).await;
    let reader = open(&simulator, keyed().reconnect(true)).await;
    let (mut events, claim) = (reader.events(), reader.slot(0).unwrap().claim().await.unwrap());
    claim.connect().await.unwrap().transmit(&echo(b"")).await.unwrap_err();
    assert_eq!(simulator.powered().await, [true]);
    while events.next().await != Some(Event::Reconnected) {}
    sleep(Duration::from_millis(1)).await;
    assert_eq!(simulator.powered().await, [false]);
}

#[tokio::test]
async fn an_error_carries_its_facts() {
    let faults = ["status,with=FB,ins=01,nth=1", "ccid-error,with=FD,ins=01,nth=2"];
    let reader = open(&faulty(&["tls-se"], &faults).await, keyed()).await;
    let mut card = reader.slot(0).unwrap().connect().await.unwrap();
    let busy = card.transmit(&echo(b"")).await.unwrap_err();
    assert_eq!((busy.reader_status(), busy.retry()), (Some(0xFB), Retry::MayHelp));
    assert_eq!(card.transmit(&echo(b"")).await.unwrap_err().ccid_error(), Some(0xFD));
    let wrong =
        Applet::select(card).await.unwrap().verify(&Pin::user(b"1111").unwrap()).await.unwrap_err();
    assert_eq!((wrong.tries_left(), wrong.retry()), (Some(2), Retry::Harmful));
    assert_eq!(wrong.status_word(), Some(StatusWord(0x6302)));

    let closed_port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let refused = Reader::open(&format!("tcp:{closed_port}"), keyed()).await.unwrap_err();
    let cause = refused.source().unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(cause.kind(), std::io::ErrorKind::ConnectionRefused);
}

#[tokio::test(start_paused = true)]
async fn an_exchange_gets_its_own_answer_whatever_other_handles_send() {
    let slot = open(&simulator(&["echo,t0,delay=10"]).await, keyed()).await.slot(0).unwrap();
    let first = slot.connect().await.unwrap();
    let (clone, second, mut bare) = (first.clone(), slot.connect().await.unwrap(), first.clone());
    let exchange = async |mut card: cardbridge::Card, data: &[u8]| {
        assert_eq!(card.exchange(&echo(data)).await.unwrap().data, data);
    };
    let transmit = async { bare.transmit(&echo(b"bare")).await.unwrap() };
    tokio::join!(
        exchange(first, b"AAAA"),
        transmit,
        exchange(clone, b"BBBB"),
        exchange(second, b"CCCC")
    );
}
