//! A shared reader: its hosts, those that lack its key, and what it keeps from both.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use cardbridge::share::{Share, ShareOptions};
use cardbridge::{ApduChannel, ErrorKind, Key, Options, Protocol, Reader};
use device_sim::Simulator;
use secure_msg::auth::AwaitProof;
use secure_msg::stream::{Decoder, Packet, encode_frame};
use secure_msg::{Endpoint, Role, Session, direct};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::Instant;

use crate::support::bench::wait_until;
use crate::support::process::{PATIENCE, Sim, cardbridge, run, with_file};
use crate::support::shared::Shared;
use crate::support::tls::Served;
use crate::support::{ZERO_KEY, assert_has, echo, hex, keyed, open, pattern, simulator};

const KEY: [u8; 16] = [7; 16];
const POWER_ON: &str = "62 00000000 00 00 000000";

async fn shared(cards: &[&str]) -> (Simulator, Share) {
    let simulator = simulator(cards).await;
    let reader = open(&simulator, keyed().reconnect(true)).await;
    (simulator, Share::start(&[reader], ShareOptions::new(Key::new(KEY))).await.unwrap())
}

async fn remote(shared: &Shared, protocol: Protocol) -> Reader {
    Reader::open(&shared.selector, Options::default().key(Key::new(KEY)).protocol(protocol))
        .await
        .unwrap()
}

/// A host that sends only what it is told to, on a stream in memory.
struct RawHost {
    stream: DuplexStream,
    decoder: Decoder,
    session: Option<Session>,
}

impl RawHost {
    fn connect(share: &Share) -> Self {
        let (stream, far) = tokio::io::duplex(4096);
        tokio::spawn(share.serve_stream(far, "192.0.2.1:9".parse().unwrap()));
        Self { stream, decoder: Decoder::default(), session: None }
    }

    async fn send(&mut self, protocol: Protocol, frame: &[u8]) {
        let mut bytes = Vec::new();
        encode_frame(protocol, Endpoint::Command, frame, &mut bytes);
        self.stream.write_all(&bytes).await.unwrap();
    }

    /// `None` once it has been dropped.
    async fn receive(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some(Packet::Frame(_, endpoint, frame)) = self.decoder.poll_packet().unwrap() {
                return Some(
                    self.session
                        .as_mut()
                        .map_or(frame.clone(), |session| session.open(endpoint, &frame).unwrap()),
                );
            }
            self.decoder.handle_bytes(&[self.stream.read_u8().await.ok()?]);
        }
    }

    /// The status and the data.
    async fn ask(&mut self, class: u8, code: u8, data: &[u8]) -> Vec<u8> {
        let plain = direct::Message::command(class, code, data).encode().unwrap();
        let wire = self
            .session
            .as_mut()
            .map_or(plain.clone(), |session| session.seal(Endpoint::Command, &plain).unwrap());
        self.send(Protocol::Direct, &wire).await;
        self.receive().await.unwrap()[4..].into()
    }

    async fn authenticate(&mut self, key: [u8; 16]) -> bool {
        self.session = None;
        let challenge = self.ask(0, 0x0A, &[1, 0]).await;
        let (waiting, answer) = AwaitProof::new(&Key::new(key), [1; 16], &challenge[1..]).unwrap();
        let keys = waiting.handle_proof(&self.ask(0, 0xFF, &answer).await[1..]);
        self.session = keys.ok().map(|keys| Session::new(Protocol::Direct, Role::Host, &keys));
        self.session.is_some()
    }
}

#[tokio::test(start_paused = true)]
async fn an_unauthenticated_host_is_told_nothing_and_is_dropped_after_ten_seconds() {
    let (simulator, share) = shared(&["echo"]).await;
    let (mut keyless, start) = (RawHost::connect(&share), Instant::now());
    for (class, code, data) in [
        (0xCC, 0, hex(POWER_ON)),
        (0x58, 0x20, vec![0x80]),
        (0x58, 0x21, vec![0]),
        (0x5E, 0, vec![1]),
        (0, 1, vec![]),
    ] {
        assert_eq!(keyless.ask(class, code, &data).await, [0xFD]);
    }
    for (kind, slot) in [(0x65, 0), (0x65, 9), (0x62, 0), (0x6C, 0)] {
        keyless.send(Protocol::Ccid, &[kind, 0, 0, 0, 0, slot, 0, 0, 0, 0]).await;
        assert_eq!(keyless.receive().await.unwrap()[7..9], [0x42, 0x81]);
    }
    assert_eq!(simulator.powered().await, [false]);
    simulator.remove(0).await.unwrap();
    assert_eq!(keyless.receive().await, None);
    assert_eq!(start.elapsed().as_secs(), 10);
}

#[tokio::test(start_paused = true)]
async fn wrong_keys_are_slowed_down_across_connections_and_the_right_one_still_gets_in() {
    let ((_simulator, share), start) = (shared(&["echo"]).await, Instant::now());
    for _ in 0..20 {
        assert!(!RawHost::connect(&share).authenticate([8; 16]).await);
    }
    assert_eq!(start.elapsed().as_secs(), 13);
    assert!(RawHost::connect(&share).authenticate(KEY).await);
}

#[tokio::test(start_paused = true)]
async fn a_card_loses_its_power_when_its_host_goes_silent_vanishes_or_loses_its_session() {
    let (simulator, share) = shared(&["echo,delay=3000"]).await;
    for way in ["silent", "vanishes", "starts anew"] {
        let mut host = RawHost::connect(&share);
        assert!(host.authenticate(KEY).await);
        host.ask(0xCC, 0, &hex(POWER_ON)).await;
        assert_eq!(simulator.powered().await, [true]);
        let start = Instant::now();
        match way {
            "silent" => assert_eq!((host.receive().await, start.elapsed().as_secs()), (None, 20)),
            "vanishes" => {
                assert_eq!(
                    host.ask(0xCC, 0, &hex("6F 04000000 00 01 000000 80010000")).await,
                    [0xF0]
                );
                host.stream.shutdown().await.unwrap();
            }
            _ => assert!(!host.authenticate([8; 16]).await),
        }
        tokio::time::sleep(Duration::from_secs(4)).await;
        assert_eq!(simulator.powered().await, [false], "{way}");
    }
}

#[tokio::test]
async fn hosts_have_a_slot_each_and_follow_its_card() {
    let mut sim = Sim::start("--card echo --card echo,delay=600");
    let shared = Shared::start(sim.host("share"));
    let (alice, bob) =
        (remote(&shared, Protocol::Direct).await, remote(&shared, Protocol::Ccid).await);
    let mut first = alice.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(bob.slot(0).unwrap().connect().await.unwrap_err().kind(), ErrorKind::Busy);
    let mut second = bob.slot(1).unwrap().connect().await.unwrap();
    let (long, short) = (pattern(60_000, 1), pattern(9, 2));
    let apdus = (echo(&long), echo(&short));
    let answers = tokio::join!(first.transmit(&apdus.0), second.transmit(&apdus.1));
    assert_eq!((answers.0.unwrap().data, answers.1.unwrap().data), (long, short));

    sim.order("remove 0\ninsert 0 echo");
    first.removed().await;
    assert_eq!(second.transmit(&echo(b"unharmed")).await.unwrap().data, b"unharmed");
    sim.order("restart");
    second.removed().await;
    wait_until("the reader is back", || {
        run(shared.host("--slot 1 apdu 8001000001AA")).out == "AA9000\n"
    });
}

#[test]
fn nothing_that_changes_the_real_reader_is_passed_on() {
    let mut sim = Sim::start("--model desk --card tag");
    let shared = Shared::start(sim.host("--admin share"));
    for line in ["reset", "write-register 02C0 00", "read-register 02C0", "raw 58 91 010203"] {
        run(shared.host(&format!("--admin control {line}"))).fails(1, "F5");
    }
    let answers = run(shared.host("apdu FFF0000002588E FF822000060000000000AA FFB0000404")).ok();
    assert_eq!(
        answers.lines().map(|line| &line[line.len() - 4..]).collect::<Vec<_>>(),
        ["6A81", "6A81", "9000"]
    );
    run(shared.host("control wink")).ok();
    assert_eq!(sim.process.out.next_line().unwrap(), "wink");
    assert_has(run(shared.host("info")).ok(), "(SAM)");
}

#[test]
fn conform_passes_and_each_host_gets_a_log_line() {
    let mut shared = Shared::start(cardbridge("--reader sim:echo share"));
    run(shared.host("apdu 80010000 80010000")).ok();
    assert_has(shared.process.err.line_with("host peer=127.0.0.1"), "apdus=2");
    // Three checks need the reader's own slow APDU, which is not passed on.
    assert_has(run(shared.host("conform")).ok(), " 0 warn, 0 fail, 3 skip");
    let mut wrong = shared.host("info");
    wrong.env("CARDBRIDGE_KEY", ZERO_KEY);
    run(wrong).fails(3, "refused the user key");
    shared.process.signal("TERM");
    shared.process.wait().ok();
}

#[test]
fn the_all_zero_key_is_for_loopback_alone() {
    for place in ["--listen 0.0.0.0:0", "--ble"].into_iter().take(if cfg!(target_os = "linux") {
        2
    } else {
        1
    }) {
        let refused =
            with_file(&format!("--reader sim share {place} --host-key-file"), ZERO_KEY.as_bytes());
        assert_eq!(refused.fails(2, "the all-zero host key is public").out, "");
    }
}

#[test]
fn a_thousand_idle_connections_neither_displace_a_host_nor_keep_one_out() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let shared = Shared::start(cardbridge("--reader sim:tls-se+echo share"));
    let served = Served::start(shared.host("serve --slot 0"));
    let mut client = served.client();
    client.expect_echo(b"before");
    let mut idle: Vec<_> =
        (0..1000).map(|_| TcpStream::connect(&shared.selector[4..]).unwrap()).collect();
    wait_until("the other slot is free", || {
        run(shared.host("--slot 1 apdu 8001000001AA")).out == "AA9000\n"
    });
    client.expect_echo(b"after");
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_second_session_on_a_connection_must_have_the_same_key() {
    let (_simulator, share) = shared(&["echo"]).await;
    share.set_host_keys([("other".to_owned(), Key::new([8; 16]))]).unwrap();
    for (key, status) in [([8; 16], 0xF6), (KEY, 0x00)] {
        let mut host = RawHost::connect(&share);
        assert!(host.authenticate(KEY).await);
        host.session = None;
        let mut escape = async |data: &[u8]| {
            let header = [0x6B, data.len() as u8, 0, 0, 0, 0, 0, 0, 0, 0];
            host.send(Protocol::Ccid, &[&header, data].concat()).await;
            host.receive().await.unwrap().split_off(10)
        };
        let challenge = escape(&[0, 0x0A, 1, 0]).await;
        let (_, answer) = AwaitProof::new(&Key::new(key), [1; 16], &challenge[1..]).unwrap();
        assert_eq!(escape(&[&[0, 0xFF], &answer[..]].concat()).await[0], status);
    }
}
