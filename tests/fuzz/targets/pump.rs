//! An open session in either role, whose two ends write, close, reset and stall in any order.
//!
//! Each end must get a start of what the other sent, and a clean end only after all of it.

use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{Response, StatusWord};
use device_sim::{Card, Config, Simulator, Slot};
use secure_msg::apdu::Command;
use secure_msg::atr::Atr;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use super::sockets::{End, listen};
use super::{client_hello, open, record, record_len, steps};

const CLOSE_NOTIFY: [u8; 3] = [1, 0, 21];
const FINISHED: [u8; 6] = [23, 3, 3, 0, 1, 0xFF];

/// A card whose cipher changes nothing: a record is a header and its inner text.
struct Glass {
    is_client: bool,
    message: Vec<u8>,
}

impl Card for Glass {
    fn power_on(&mut self) -> Vec<u8> {
        Atr::build(true, b"glass").unwrap()
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        let [_, 0xD8, operation, flags] = command.header else {
            return StatusWord(if command.header[1] == 0xA4 { 0x9000 } else { 0x6D00 }).into();
        };
        self.message.extend(command.data);
        if flags & 2 == 0 && !command.data.is_empty() {
            return StatusWord::OK.into();
        }
        let output = match (operation, &std::mem::take(&mut self.message)[..]) {
            (0, []) if self.is_client => client_hello(&[]),
            (0, [23, ..]) => return StatusWord(0x9001).into(),
            (0, _) => Vec::new(),
            (1, sealed) => sealed[5..].into(),
            (_, inner) => record(23, inner),
        };
        Response::new(output, StatusWord::OK)
    }
}

/// What one end has truly said: its data, and whether it has ended that cleanly.
#[derive(Default)]
struct Said {
    data: Vec<u8>,
    is_closed: bool,
}

impl Said {
    fn add_record(&mut self, inner: &[u8]) {
        let padding = inner.iter().rev().take_while(|&&byte| byte == 0).count();
        match &inner[..inner.len() - padding] {
            _ if self.is_closed => {}
            [content @ .., 23] => self.data.extend(content),
            [_, 0, 21] => self.is_closed = true,
            _ => {}
        }
    }

    fn of_records(mut bytes: &[u8]) -> Self {
        let mut said = Self::default();
        while let Some((whole @ [kind, _, _, high, low, inner @ ..], rest)) =
            bytes.split_at_checked(record_len(bytes))
        {
            if *kind == 23 && whole.len() == 5 + usize::from(u16::from_be_bytes([*high, *low])) {
                said.add_record(inner);
            }
            bytes = rest;
        }
        said
    }

    fn check_against(&self, sent: &Self, who: &str) {
        assert!(sent.data.starts_with(&self.data), "{who} got a wrong byte");
        let is_whole = sent.is_closed && sent.data == self.data;
        assert!(!self.is_closed || is_whole, "{who} took a truncation for a clean end");
    }
}

pub(super) async fn run(input: &[u8]) {
    let Some((mode, input)) = input.split_first() else { return };
    let (is_client, has_pipes) = (mode % 3 > 0, mode % 3 == 2);
    let mut config = Config::default();
    config.slots = vec![Slot::new(Glass { is_client, message: Vec::new() })];
    let simulator = Simulator::start(config).await.unwrap();
    let ((far, far_address), (near, near_address)) = (listen().await, listen().await);
    let options = match is_client {
        true => RelayOptions::client(&far_address),
        false => RelayOptions::server().forward(&far_address),
    };
    let relay = Relay::start(&[open(&simulator).await], options).await.unwrap();
    if has_pipes {
        return through_pipes(relay, far, input).await;
    }
    tokio::spawn(async move { relay.serve(near, std::future::pending()).await });
    let mut first = End::connect(&near_address).await;
    if !is_client {
        first.write(&[&client_hello(&[])[..], &FINISHED].concat());
    }
    let Some(mut second) = End::accept(&far).await else { return };
    if is_client {
        second.write(&FINISHED);
    }
    let (mut peer, mut plain) = if is_client { (second, first) } else { (first, second) };
    let (mut by_peer, mut by_plain) = (Said::default(), Said::default());
    for (choice, bytes) in steps(input) {
        match choice & 15 {
            0..=7 => act_as_peer(&mut peer, &mut by_peer, choice, bytes),
            8..=10 if !by_plain.is_closed => {
                let data = stretched(choice, bytes);
                by_plain.data.extend(&data[..plain.write(&data)]);
            }
            11 => by_plain.is_closed |= plain.shut_down(),
            12 => plain.reset(),
            13 if choice >> 4 == 15 => simulator.remove(0).await.unwrap(),
            13 => [&mut peer, &mut plain][usize::from(choice >> 7)].read(),
            _ => sleep(Duration::from_millis(1 << (choice >> 4))).await,
        }
    }
    for _ in 0..4 {
        sleep(Duration::from_secs(1)).await;
        [&mut peer, &mut plain].into_iter().for_each(End::read);
    }
    Said::of_records(&peer.received).check_against(&by_plain, "the peer");
    let got = Said { data: std::mem::take(&mut plain.received), is_closed: plain.saw_clean_end };
    got.check_against(&by_peer, "the plain side");
}

/// Some steps are long enough to fill the relay's buffers.
fn stretched(choice: u8, bytes: &[u8]) -> Vec<u8> {
    bytes.repeat(if choice >> 4 == 15 { 64 } else { 1 })
}

fn act_as_peer(peer: &mut End, said: &mut Said, choice: u8, bytes: &[u8]) {
    let mut seal = |inner: &[u8]| {
        let sealed = record(23, inner);
        match peer.write(&sealed) {
            len if len == sealed.len() => said.add_record(inner),
            _ => _ = peer.shut_down(),
        }
    };
    match choice & 7 {
        0 | 1 => seal(&[stretched(choice, bytes), vec![23]].concat()),
        2 => seal(&[bytes, &[22]].concat()),
        3 => seal(bytes),
        4 => seal(&CLOSE_NOTIFY),
        5 => _ = peer.write(&record(20 + (choice >> 4) % 3, bytes)),
        6 => _ = peer.shut_down(),
        _ => peer.reset(),
    }
}

/// As `connect` does with stdin and stdout, where only the report tells how it ended.
async fn through_pipes(relay: Relay, server: tokio::net::TcpListener, input: &[u8]) {
    let ((mut stdin, from), (to, mut stdout)) =
        (tokio::io::duplex(1 << 20), tokio::io::duplex(1 << 20));
    let session = tokio::spawn(async move { relay.connect(from, to).await });
    let Some(mut peer) = End::accept(&server).await else { return };
    peer.write(&FINISHED);
    let (mut by_peer, mut by_plain) = (Said::default(), Said::default());
    for (choice, bytes) in steps(input) {
        match choice & 15 {
            0..=7 => act_as_peer(&mut peer, &mut by_peer, choice, bytes),
            8..=10 if stdin.write_all(bytes).await.is_ok() => by_plain.data.extend(bytes),
            11 => by_plain.is_closed |= stdin.shutdown().await.is_ok(),
            _ => sleep(Duration::from_millis(1 << (choice >> 4))).await,
        }
    }
    let mut got = Said::default();
    stdout.read_to_end(&mut got.data).await.unwrap();
    got.is_closed = session.await.unwrap().error.is_none();
    got.check_against(&by_peer, "stdout");
    peer.read();
    Said::of_records(&peer.received).check_against(&by_plain, "the server");
}
