//! No connection keeps the card from a browser, and none waits for ever.

use std::io::{Read, Write};
use std::time::Duration;

use cardbridge::smarttp::{SmartTp, SmartTpOptions};
use secure_msg::apdu::{Command, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep};

use crate::support::cards::{Scripted, holding};
use crate::support::process::cardbridge;
use crate::support::tls::Served;
use crate::support::{assert_has, keep_clock_steady, keyed, open};

const TOKEN: u8 = 0x20;

#[test]
fn idle_connections_do_not_shut_out_a_browser() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let served = Served::start(cardbridge("--reader sim smarttp"));
    let idle: Vec<_> = (0..600).map(|_| served.socket()).collect();
    assert_has(served.get("/", &[]), "HTTP/1.1 200");
    let mut newest = idle.last().unwrap();
    newest.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let mut status = [0; 12];
    newest.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
}

/// Serves a card that gives the PDU of `answer`, and returns the port.
async fn serve(
    options: SmartTpOptions,
    mut answer: impl FnMut(&[u8]) -> Vec<u8> + Send + 'static,
) -> std::net::SocketAddr {
    let mut pdu = Vec::new();
    let card = Scripted(move |command: &Command<'_>| {
        if command.data.is_empty() {
            return Response::parse([&pdu[..], &[0x90, 0]].concat()).unwrap();
        }
        pdu = answer(command.data);
        Response::parse(vec![0x9F, pdu.len() as u8]).unwrap()
    });
    let slot = open(&holding(card).await, keyed()).await.slot(0).unwrap();
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = port.local_addr().unwrap();
    tokio::spawn(SmartTp::start(&slot, options).await.unwrap().serve(port));
    keep_clock_steady(Duration::from_millis(10));
    address
}

fn token_for(asked: &[u8]) -> Vec<u8> {
    [&asked[2..4], &asked[..2], &[TOKEN]].concat()
}

async fn browser(address: std::net::SocketAddr, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    sleep(Duration::from_millis(100)).await;
    socket
}

async fn answer_to(mut browser: TcpStream) -> String {
    let mut answer = String::new();
    browser.read_to_string(&mut answer).await.unwrap();
    answer
}

#[tokio::test(start_paused = true)]
async fn a_queued_request_is_refused_at_its_deadline() {
    let options = SmartTpOptions::default().silence(Duration::from_secs(500));
    let address = serve(options, token_for).await;
    let mut holders = Vec::new();
    for _ in 0..16 {
        holders.push(browser(address, "GET / HTTP/1.0\r\n\r\n").await);
    }
    let start = Instant::now();
    let answer = answer_to(browser(address, "GET / HTTP/1.0\r\n\r\n").await).await;
    assert_has(answer, "it waited 120 s for the card");
    assert_eq!(start.elapsed().as_secs(), 120);
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_browser_that_stops_in_its_request_is_ended_while_the_card_talks_to_a_server() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server_address = server.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut socket = server.accept().await.unwrap().0;
        while socket.write_all(b"more").await.is_ok() {
            sleep(Duration::from_secs(1)).await;
        }
    });
    const OPEN_AND_BLOCK: u8 = 0xA4;
    let options = SmartTpOptions::default().allow(&server_address).unwrap();
    let card = move |asked: &[u8]| match asked[5..].starts_with(b"GET /dial") {
        true => [&[0xFF, 0x09, 0x01, 0x00, OPEN_AND_BLOCK], server_address.as_bytes()].concat(),
        false => token_for(asked),
    };
    let address = serve(options, card).await;
    let _patient = browser(address, "GET /dial HTTP/1.0\r\n\r\n").await;
    let start = Instant::now();
    let silent = browser(address, "POST / HTTP/1.0\r\nContent-Length: 9\r\n\r\npin").await;
    assert_has(answer_to(silent).await, "silent for 20 s");
    assert_eq!(start.elapsed().as_secs(), 20);
}
