//! No client keeps the card, the queue or the metrics port from the others.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Barrier};
use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::relay::many_cards::named;
use crate::relay::rules::client;
use crate::support::process::cardbridge;
use crate::support::tls::{SUITE, Served, back_end, echo_back_end, http_get};
use crate::support::{assert_has, client_hello, keyed, open, simulator};

#[tokio::test(start_paused = true)]
async fn a_replayed_hello_holds_a_wanted_card_for_two_seconds() {
    for pause in [100, 1900] {
        let reader = open(&simulator(&["tls-se"]).await, keyed()).await;
        let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
        let ((mut staller, _), start) = (client(&relay, &client_hello()).await, Instant::now());
        staller.read_u8().await.unwrap();
        tokio::spawn(async move {
            while staller.write_all(&[20, 3, 3, 0, 1, 1]).await.is_ok() {
                sleep(Duration::from_millis(pause)).await;
            }
        });
        client(&relay, &client_hello()).await.0.read_u8().await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 2);
    }
}

#[test]
fn a_session_that_awaits_its_back_end_is_not_idle() {
    let gate = Arc::new(Barrier::new(2));
    let back_gate = gate.clone();
    let slow = back_end(move |mut socket| {
        socket.read_exact(&mut [0]).unwrap();
        back_gate.wait();
        back_gate.wait();
        let _ = socket.write_all(b"late");
    });
    let (cards, quick) = ("sim:tls-se,name=a+tls-se,name=b", echo_back_end());
    let mut served = Served::start(cardbridge(&format!(
        "--reader {cards} serve --idle 0.5 --forward a={slow} --forward {quick}"
    )));
    let mut waiting = named(&served, "a");
    waiting.send(b"?");
    gate.wait();
    // The other card is the clock: its session idles from later on, and is ended for that.
    let mut idle = named(&served, "b");
    idle.expect_echo(b"nothing more");
    let _strangers = ["a", "b"].map(|name| {
        served.client_with(&format!("{SUITE} -psk {} -servername {name}", "AB".repeat(32)))
    });
    served.process.err.line_with("name=\"b\"");
    named(&served, "b").expect_echo(b"the clock has run");
    gate.wait();
    assert_eq!(waiting.out.take(4), b"late");
}

#[test]
fn a_busy_session_ends_at_the_longest_time_if_there_is_one() {
    let mut served = Served::start(cardbridge("--reader sim serve --max-session 0.5"));
    let _client = served.client();
    assert_has(served.next_session(), "limit of 500ms for a session");
}

#[cfg(target_os = "linux")]
#[test]
fn a_second_address_does_not_wait_behind_the_whole_line_of_the_first() {
    use std::net::SocketAddr;

    use socket2::{Domain, Socket, Type};

    use crate::support::bench::wait_until;

    let mut served = Served::start(cardbridge("--reader sim serve --metrics 0 --idle 600"));
    let (metrics, mut holder) = (served.metrics_address(), served.client());
    holder.expect_echo(b"mine");
    let queue = |from: &str, waiting: usize| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(from.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&served.address.parse::<SocketAddr>().unwrap().into()).unwrap();
        (&socket).write_all(&client_hello()).unwrap();
        wait_until("it waits", || {
            http_get(&metrics, "/").contains(&format!("waiting{{name=\"tls-se\"}} {waiting}\n"))
        });
        socket
    };
    let _line = [queue("127.0.0.1", 1), queue("127.0.0.1", 2), queue("127.0.0.2", 3)];
    holder.finish().ok();
    assert_has(served.process.err.line_with("for its handshake"), "peer=127.0.0.2:");
}

#[test]
fn idle_connections_do_not_shut_out_a_scrape() {
    let mut served = Served::start(cardbridge("--reader sim serve --metrics 0"));
    let metrics = served.metrics_address();
    let idle: Vec<_> = (0..300).map(|_| TcpStream::connect(&metrics).unwrap()).collect();
    assert_has(http_get(&metrics, "/metrics"), "cardbridge_cards");
    // The scrape did not have to wait for them to time out.
    let mut newest = idle.last().unwrap();
    newest.write_all(b"GET /ready HTTP/1.0\r\n\r\n").unwrap();
    assert_has(std::io::read_to_string(newest).unwrap(), "200 OK");
}
