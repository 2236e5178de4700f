//! What a physical card and a radio would pay for: commands, APDUs and connection events.

#[path = "../../fuzz/targets/transfer.rs"]
mod transfer;

use std::io::Write;
use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use device_sim::{Config, Simulator};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use crate::support::bench::wait_until;
use crate::support::process::{Process, Sim, cardbridge, program};
use crate::support::tls::{PSK, SUITE, Served, back_end};
use crate::support::{keyed, open, paused, simulator};
use crate::{show, size};
use transfer::process;

pub(crate) fn commands_to_first_apdu() {
    let sim = Sim::start(&"--card echo ".repeat(6));
    let [named, unnamed] = ["--slot 0", ""].map(|option| sim.commands_to_first_apdu(option) as f64);
    show("Commands to the first APDU with --slot 0, against without", named, unnamed);
}

pub(crate) fn commands_per_handshake() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let trace = || std::fs::read_to_string(&file).unwrap();
    let commands = |text: &str| text.matches("\"endpoint\":\"command\"").count() as f64;
    let served = Served::start(cardbridge(&format!(
        "--reader sim:tls-se,buffer=512 serve --trace {}",
        file.path().display()
    )));
    let before = trace().len();
    let client = Process::start(&mut program(&format!(
        "openssl s_client -connect {} {SUITE} -psk {PSK}",
        served.address
    )));
    wait_until("the card is open", || trace().contains("\"9001\""));
    let waited = commands(&trace()[before..]);
    drop(client);
    wait_until("the card is reset", || commands(&trace()[before..]) > waited);
    show(
        "Commands for an OpenSSL handshake and the reset (baseline quoted)",
        commands(&trace()[before..]),
        9.0,
    );
    show("  while the client waits (baseline quoted)", waited, 9.0);
}

pub(crate) fn apdus_per_kibibyte() {
    for (name, option) in [("T=1", ""), ("T=0", ",t0")] {
        let kibibytes = size(1024, 16);
        let [none, much] = [0, kibibytes << 10].map(|len| {
            let forward = back_end(move |mut socket| socket.write_all(&vec![7; len]).unwrap());
            let mut served = Served::start(cardbridge(&format!(
                "--reader sim:tls-se,buffer=512{option} serve --forward {forward}"
            )));
            assert_eq!(served.client().wait().out.len(), len);
            let line = served.next_session();
            line.split("apdus=").nth(1).unwrap().split(' ').next().unwrap().parse::<f64>().unwrap()
        });
        // Content and its type go in by 255 bytes. The record, 22 longer, comes out by 240: on the
        // last RECV only if it fits whole and the card speaks T=1.
        let cost = |content: usize| {
            let sends = if content + 22 <= 240 && option.is_empty() {
                0
            } else {
                (content + 22).div_ceil(240)
            };
            ((content + 1).div_ceil(255) + sends) as f64 * 1024.0 / content as f64
        };
        let fewest = (1..=490).map(cost).fold(f64::MAX, f64::min);
        show(
            &format!("APDUs per KiB through a 512-byte card, {name} (baseline computed)"),
            (much - none) / kibibytes as f64,
            fewest,
        );
    }
}

pub(crate) fn connection_events() {
    for mtu in [23, 185, 247] {
        let (events, fewest) = paused(handshake_on_the_model(mtu));
        show(
            &format!("Connection events for a handshake, MTU {mtu} (baseline computed)"),
            events,
            fewest as f64,
        );
    }
}

async fn handshake_on_the_model(mtu: usize) -> (f64, usize) {
    let mut config = Config::default();
    config.link = Some(format!("mtu={mtu},interval=10").parse().unwrap());
    let reader = open(&Simulator::start(config).await.unwrap(), keyed()).await;
    let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
    let client = open(&simulator(&["tls-se,role=client"]).await, keyed()).await;
    let mut client = client.slot(0).unwrap().connect().await.unwrap();
    let (mut socket, server) = tokio::io::duplex(4096);
    let start = Instant::now();
    let talk = async {
        let mut sent = vec![process(&mut client, &[]).await];
        let mut flight = Vec::new();
        socket.write_all(&sent[0]).await.unwrap();
        while sent.len() < 2 {
            let mut record = vec![0; 5];
            socket.read_exact(&mut record).await.unwrap();
            record.resize(5 + usize::from(u16::from_be_bytes([record[3], record[4]])), 0);
            socket.read_exact(&mut record[5..]).await.unwrap();
            let reply = process(&mut client, &record).await;
            if !reply.is_empty() {
                sent.push(reply);
            }
            flight.push(record.len());
        }
        socket.write_all(&sent[1]).await.unwrap();
        socket.shutdown().await.unwrap();
        (sent, flight)
    };
    let (report, (sent, flight)) = tokio::join!(relay.accept(server), talk);
    assert_eq!(report.error, None);

    // An APDU or its response, in class CC, sealed; and the cheapest way to cut a record into RECVs.
    let packets = |len: usize| (4 + (11 + len + 1).next_multiple_of(16) + 8).div_ceil(mtu - 3);
    let push = |len: usize| {
        let mut best = vec![0];
        for total in 1..=len {
            let with_last = |last: usize| {
                best[total - last] + packets(5 + last) + if last < total { packets(2) } else { 0 }
            };
            best.push((1..=total.min(255)).map(with_last).min().unwrap());
        }
        best[len]
    };
    let answers: usize = flight.iter().map(|len| packets(len + 2)).sum();
    let fewest = push(sent[0].len())
        + answers
        + (flight.len() - 1) * packets(5)
        + push(sent[1].len())
        + packets(2);
    (start.elapsed().div_duration_f64(Duration::from_millis(10)), fewest)
}
