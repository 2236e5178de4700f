//! Bytes that a peer takes are activity. The sockets are real and the clock is virtual.

use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::smarttp::{SmartTp, SmartTpOptions};
use secure_msg::apdu::{Command, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use crate::support::card_client::CardClient;
use crate::support::cards::{Scripted, holding};
use crate::support::{client_hello, keep_clock_steady, keyed, open, simulator};

async fn port_with_a_steady_clock() -> (TcpListener, std::net::SocketAddr) {
    keep_clock_steady(Duration::from_millis(1));
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = port.local_addr().unwrap();
    (port, address)
}

/// Takes 100 KB a second, for three times the idle limit.
async fn read_slowly(socket: &mut TcpStream) {
    for _ in 0..150 {
        socket.read_exact(&mut [0; 10_000]).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_download_keeps_its_card_while_another_client_waits_and_a_stopped_one_does_not() {
    let back_end = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = RelayOptions::server().forward(&back_end.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        let mut socket = back_end.accept().await.unwrap().0;
        tokio::io::copy(&mut tokio::io::repeat(7), &mut socket).await
    });
    let reader = open(&simulator(&["tls-se"]).await, keyed()).await;
    let relay = Relay::start(&[reader], options).await.unwrap();
    let (port, address) = port_with_a_steady_clock().await;
    let serving = relay.clone();
    tokio::spawn(async move { serving.serve(port, std::future::pending()).await });

    let mut slow = CardClient::new(TcpStream::connect(address).await.unwrap());
    slow.handshake().await.unwrap();
    let mut other = TcpStream::connect(address).await.unwrap();
    other.write_all(&client_hello()).await.unwrap();
    read_slowly(&mut slow.stream).await;
    assert_eq!(relay.names()[0].waiting, 1);
    assert_eq!(other.read_u8().await.unwrap(), 22, "a ServerHello");
}

#[tokio::test(start_paused = true)]
async fn a_slow_browser_gets_a_long_page() {
    const WRITE_AND_BLOCK: u8 = 0x26;
    let mut pdu = Vec::new();
    let endless = Scripted(move |command: &Command<'_>| {
        if command.data.is_empty() {
            return Response::parse([&pdu[..], &[0x90, 0]].concat()).unwrap();
        }
        pdu = [&command.data[2..4], &command.data[..2], &[WRITE_AND_BLOCK], &[b'x'; 240]].concat();
        Response::parse(vec![0x9F, pdu.len() as u8]).unwrap()
    });
    let slot = open(&holding(endless).await, keyed()).await.slot(0).unwrap();
    let options = SmartTpOptions::default().silence(Duration::from_secs(5));
    let (port, address) = port_with_a_steady_clock().await;
    tokio::spawn(SmartTp::start(&slot, options).await.unwrap().serve(port));

    let mut browser = TcpStream::connect(address).await.unwrap();
    browser.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    read_slowly(&mut browser).await;
    assert!(browser.take_error().unwrap().is_none() && browser.peer_addr().is_ok());
}
