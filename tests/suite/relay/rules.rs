//! The relay's deadlines and limits, on a virtual clock.

use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions, Report};
use cardbridge::{ErrorKind, Response, StatusWord};
use secure_msg::apdu::Command;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::support::cards::{Scripted, holding};
use crate::support::{assert_has, client_hello, hex, keyed, open, simulator};

pub(crate) async fn client(relay: &Relay, sends: &[u8]) -> (DuplexStream, JoinHandle<Report>) {
    let ((mut client, server), relay) = (tokio::io::duplex(1 << 22), relay.clone());
    client.write_all(sends).await.unwrap();
    (client, tokio::spawn(async move { relay.accept(server).await }))
}

async fn relay(card: &str, options: RelayOptions) -> Relay {
    Relay::start(&[open(&simulator(&[card]).await, keyed()).await], options).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_client_hello_is_joined_from_any_records_and_segments() {
    let relay = relay("tls-se,buffer=512", RelayOptions::server()).await;
    for size in [1, 3, 100] {
        let record = |part: &[u8]| [&[22, 3, 1, 0, part.len() as u8], part].concat();
        let (mut client, _) = client(&relay, &[]).await;
        for byte in client_hello()[5..].chunks(size).flat_map(record) {
            client.write_u8(byte).await.unwrap();
            tokio::task::yield_now().await;
        }
        assert_eq!(client.read_u8().await.unwrap(), 22, "a ServerHello");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_hello_must_end_its_record() {
    let mut hello = [client_hello(), vec![20]].concat();
    hello[4] += 1;
    let relay = relay("tls-se", RelayOptions::server()).await;
    let (mut client, mut alert) = (client(&relay, &hello).await.0, Vec::new());
    client.read_to_end(&mut alert).await.unwrap();
    assert_eq!(alert, [21, 3, 3, 0, 2, 2, 10]);
}

/// RFC 8446, sections 4.1.2, 4.2, 4.2.11, 6 and 9.2.
#[tokio::test(start_paused = true)]
async fn a_client_hello_that_tls_forbids_gets_the_prescribed_alert() {
    let vector = |width: usize, body: &[u8]| {
        [&(body.len() as u32).to_be_bytes()[4 - width..], body].concat()
    };
    let hello = |compression: &str, extensions: &[&str], tail: &str| {
        let (start, extensions) =
            (format!("0303 {} 00 00021304", "00".repeat(32)), extensions.concat());
        let body =
            [hex(&start), hex(compression), vector(2, &hex(&extensions)), hex(tail)].concat();
        [hex("160303"), vector(2, &[vec![1], vector(3, &body)].concat())].concat()
    };
    let (v1_3, groups, share) = ("002B0003020304", "000A000400020017", "003300020000");
    let (modes, psk) = ("002D00020101", "00290000");
    let relay = relay("tls-se", RelayOptions::server()).await;
    for (sends, alert, cause) in [
        (hello("020100", &[v1_3, groups, share], ""), 47, "compression"),
        (hello("0100", &[v1_3, groups, share, psk, modes], ""), 47, "pre_shared_key last"),
        (hello("0100", &[v1_3, groups, groups, share], ""), 47, "an extension twice"),
        (hello("0100", &[v1_3, groups, share, psk], ""), 109, "psk_key_exchange_modes"),
        (hello("0100", &[v1_3, share, modes, psk], ""), 109, "supported_groups"),
        (hello("0100", &[v1_3, groups, modes, psk], ""), 109, "supported_groups"),
        (hello("0100", &[v1_3, groups, share, "00"], ""), 50, "malformed"),
        (hello("0100", &[v1_3, groups, share], "00"), 50, "malformed"),
        // An older client may do these things, and is told of its version.
        (hello("020100", &[groups], ""), 70, "TLS 1.2 or older"),
    ] {
        let ((mut client, session), mut answer) = (client(&relay, &sends).await, Vec::new());
        client.read_to_end(&mut answer).await.unwrap();
        assert_eq!(answer, [21, 3, 3, 0, 2, 2, alert], "{cause}");
        assert_has(session.await.unwrap().error.unwrap(), cause);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handshake_has_ten_seconds_besides_the_cards_own_time() {
    let relay = relay("tls-se,handshake=30000", RelayOptions::server()).await;
    for (sends, seconds) in [(Vec::new(), 10), (client_hello(), 40)] {
        let (_client, session) = client(&relay, &sends).await;
        let report = session.await.unwrap();
        assert_eq!(
            (report.error.unwrap().kind(), report.time.as_secs()),
            (ErrorKind::Timeout, seconds)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn clients_wait_in_order_and_a_full_queue_refuses_at_once() {
    let relay = relay("tls-se", RelayOptions::server().max_waiting(3)).await;
    let mut waiting = Vec::new();
    for _ in 0..4 {
        waiting.push(client(&relay, &client_hello()).await.0);
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let (_client, refused) = client(&relay, &client_hello()).await;
    let refused = refused.await.unwrap();
    assert_eq!(refused.time, Duration::ZERO);
    assert_has(refused.error.unwrap(), "limit of 3");
    let start = Instant::now();
    for mut client in waiting {
        assert_eq!(client.read_u8().await.unwrap(), 22);
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
#[ignore = "a long run, for CI"]
async fn a_session_ends_before_the_record_counter_wraps() {
    let record = hex("1703030001 00");
    let answer = record.clone();
    let card = Scripted(move |command: &Command<'_>| match command.data {
        [23, .., 1] => StatusWord(0x9001).into(),
        [23, ..] => Response::new(answer.clone(), StatusWord::OK),
        _ => StatusWord::OK.into(),
    });
    let reader = open(&holding(card).await, keyed()).await;
    let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
    let sends = [client_hello(), hex("1703030001 01"), record.repeat(66_000)].concat();
    let (_client, session) = client(&relay, &sends).await;
    let report = session.await.unwrap();
    assert_has(report.error.unwrap(), "limit of 65500 records");
    assert_eq!(report.sent, 65_500 * 6);
}

#[tokio::test(start_paused = true)]
async fn a_card_that_never_finishes_its_answer_is_given_up() {
    for (data, message) in [(0, "gives none"), (240, "limit")] {
        let card = Scripted(move |command: &Command<'_>| match (command.header[1], command.data) {
            (0xA4, _) | (0xD8, []) => StatusWord::OK.into(),
            _ => Response::new(vec![0; data], StatusWord(0x9FF0)),
        });
        let reader = open(&holding(card).await, keyed()).await;
        let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
        let (_client, session) = client(&relay, &client_hello()).await;
        assert_has(session.await.unwrap().error.unwrap(), message);
    }
}

/// RFC 8446, sections 4.6.1, 5 and 5.4. This card "decrypts" by dropping the record's header.
#[tokio::test]
async fn records_that_tls_forbids_end_the_session() {
    let record = |kind: u8, body: &[u8]| {
        [&[kind, 3, 3], &(body.len() as u16).to_be_bytes()[..], body].concat()
    };
    let open_and = |inner: &[u8]| [record(23, &[0]), record(23, inner)].concat();
    for (sends, message) in [
        (record(20, &[2]), "ChangeCipherSpec is malformed"),
        (open_and(&[4, 0, 0, 0, 22]), "cannot follow"),
        (open_and(&[vec![7; 16_385], vec![23]].concat()), "limit of 16384"),
        (open_and(&[22]), "handshake record is empty"),
        (open_and(&[1, 0, 0, 21]), "an alert is malformed"),
        (open_and(&[0, 0]), "no content type"),
        (open_and(&[1, 99]), "the type 99"),
    ] {
        let mut message_so_far = Vec::new();
        let card = Scripted(move |command: &Command<'_>| match (command.header, command.data) {
            ([_, 0xD8, 0, 3], [23, ..]) => StatusWord(0x9001).into(),
            ([_, 0xD8, 1, flags], data) => {
                message_so_far.extend(data);
                let inner = if flags & 2 == 0 { &[] } else { &message_so_far[5..] };
                Response::new(inner.into(), StatusWord::OK)
            }
            _ => StatusWord::OK.into(),
        });
        let reader = open(&holding(card).await, keyed()).await;
        let options = RelayOptions::server().forward(&crate::support::tls::echo_back_end());
        let relay = Relay::start(&[reader], options).await.unwrap();
        let (mut client, session) = client(&relay, &[client_hello(), sends].concat()).await;
        client.shutdown().await.unwrap();
        assert_has(session.await.unwrap().error.unwrap(), message);
    }
}

#[tokio::test]
async fn stopping_one_port_leaves_the_other_serving() {
    let relay = relay("tls-se", RelayOptions::server()).await;
    let bind = async || tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (stopped, open) = (bind().await, bind().await);
    let address = open.local_addr().unwrap();
    let other = relay.clone();
    tokio::spawn(async move { other.serve(open, std::future::pending()).await });
    relay.serve(stopped, tokio::task::yield_now()).await;

    let mut client = tokio::net::TcpStream::connect(address).await.unwrap();
    client.write_all(&client_hello()).await.unwrap();
    assert_eq!(client.read_u8().await.unwrap(), 22, "a ServerHello");
    assert!(relay.is_ready(None));
}
