//! A remote host beside the programs of the machine that shares its card.

use cardbridge::{ApduChannel, Card, ErrorKind, Event, Key, Options, Reader};

use crate::support::bench::wait_until;
use crate::support::hex;
use crate::support::pcscd::{VpcdCard, pcscd};
use crate::support::process::{PATIENCE, Process, cardbridge, program};
use crate::support::shared::Shared;

const SELECT: &str = "00A4040006010203040500";
const VERIFY: &str = "002000000430303030";
const SHARING_VIOLATION: &str = "8010000B";
const DONE: &str = "00000000";

/// The card takes this only after its PIN.
fn needs_pin() -> String {
    format!("0085000A23010020{}", "11".repeat(32))
}

/// A program on the sharing machine.
struct Owner(Process);

impl Owner {
    fn start() -> Self {
        let mut owner = Self(Process::start(program("python3 -u -c").arg(OWNER)));
        assert_eq!(owner.answer(), DONE);
        owner
    }

    fn begin(&mut self, call: &str) {
        self.0.send(format!("{call}\n").as_bytes());
    }

    /// PC/SC's code, or an APDU's answer.
    fn answer(&mut self) -> String {
        self.0.out.next_line().unwrap_or_else(|| self.0.err.rest())
    }

    fn call(&mut self, call: &str) -> String {
        self.begin(call);
        self.answer()
    }

    fn has_pin(&mut self) -> bool {
        assert_eq!(self.call(SELECT), "9000");
        self.call(&needs_pin()) == "9000"
    }
}

const OWNER: &str = "
import sys
from ctypes import *
pcsc, context, card, protocol = CDLL('libpcsclite.so.1'), c_long(), c_long(), c_ulong()
def transmit(apdu):
    answer, size = create_string_buffer(300), c_ulong(300)
    request = (c_ulong * 2)(protocol.value, 2 * sizeof(c_ulong))
    code = pcsc.SCardTransmit(card, request, apdu, c_ulong(len(apdu)), None, answer, byref(size))
    return code or answer.raw[:size.value].hex().upper()
def show(result):
    print(result if isinstance(result, str) else '%08X' % (result & 0xFFFFFFFF))
calls = {
    'connect': lambda: pcsc.SCardConnect(context, b'Virtual PCD 00 00', 2, 3, byref(card), byref(protocol)),
    'disconnect': lambda: pcsc.SCardDisconnect(card, 0),
    'begin': lambda: pcsc.SCardBeginTransaction(card),
    'end': lambda: pcsc.SCardEndTransaction(card, 0),
}
show(pcsc.SCardEstablishContext(0, None, None, byref(context)))
for line in map(str.strip, sys.stdin):
    show(calls[line]() if line in calls else transmit(bytes.fromhex(line)))";

struct Remote {
    reader: Reader,
    shared: Shared,
}

impl Remote {
    async fn start(share_options: &str) -> Self {
        let mut command = cardbridge(&format!("share --silence 600 {share_options}"));
        command.arg("--reader=pcsc:00 00");
        let shared = Shared::start(command);
        let options = Options::default().key(Key::new([7; 16]));
        Self { reader: Reader::open(&shared.selector, options).await.unwrap(), shared }
    }

    async fn connect(&self) -> cardbridge::Result<Card> {
        self.reader.slot(0)?.connect().await
    }

    async fn enter_pin(&self) -> Card {
        let mut card = self.connect().await.unwrap();
        for apdu in [SELECT, VERIFY, &needs_pin()] {
            assert_eq!(card.transmit(&hex(apdu)).await.unwrap().into_bytes(), [0x90, 0]);
        }
        card
    }

    async fn wait_for_removal(&self) {
        let mut events = self.reader.events();
        let removal =
            async { while !matches!(events.next().await, Some(Event::CardRemoved { .. })) {} };
        tokio::time::timeout(PATIENCE, removal).await.unwrap();
    }
}

async fn has_pin(card: &mut Card) -> cardbridge::Result<bool> {
    Ok(card.transmit(&hex(&needs_pin())).await?.into_bytes() == [0x90, 0])
}

#[tokio::test]
#[ignore = "needs pcscd, vpcd and Python"]
async fn an_idle_transaction_is_given_up_and_an_exclusive_handle_is_kept() {
    let _pcscd = pcscd();
    let _cards = [0, 1].map(|reader| VpcdCard::insert(reader, "tls-se"));
    // This host has the other card to itself, and is idle for longer than the one that loses its card.
    let alone = Reader::open("pcsc:00 01", Options::default()).await.unwrap();
    let mut kept = alone.slot(0).unwrap().connect().await.unwrap();
    for apdu in [SELECT, VERIFY] {
        kept.transmit(&hex(apdu)).await.unwrap();
    }

    let mut browser = Owner::start();
    assert_eq!(browser.call("connect"), DONE);
    let mut remote = Remote::start("").await;
    let mut card = remote.enter_pin().await;
    // A program that waits to connect has no handle yet, so the card looks as if nobody wanted it.
    let mut owner = Owner::start();
    owner.begin("connect");
    assert_eq!(browser.call("disconnect"), DONE);
    assert_eq!(owner.answer(), DONE);
    assert!(!owner.has_pin());
    remote.shared.process.err.line_with("since another program has it open");
    remote.wait_for_removal().await;
    assert_eq!(has_pin(&mut card).await.unwrap_err().kind(), ErrorKind::CardRemoved);

    assert!(has_pin(&mut kept).await.unwrap());
    alone.close().await;
}

#[tokio::test]
#[ignore = "needs pcscd, vpcd and Python"]
async fn the_owner_is_refused_at_once_by_a_host_that_came_first() {
    let (_pcscd, _card) = (pcscd(), VpcdCard::insert(0, "tls-se"));
    let remote = Remote::start("").await;
    let mut card = remote.enter_pin().await;
    assert_eq!(Owner::start().call("connect"), SHARING_VIOLATION);
    assert!(has_pin(&mut card).await.unwrap());
}

#[tokio::test]
#[ignore = "needs pcscd, vpcd and Python"]
async fn a_yielded_card_goes_to_the_owner_without_its_pin() {
    let (_pcscd, _card) = (pcscd(), VpcdCard::insert(0, "tls-se"));
    let remote = Remote::start("--yield-after 3").await;
    let mut card = remote.enter_pin().await;
    remote.wait_for_removal().await;
    let mut owner = Owner::start();
    assert_eq!(owner.call("connect"), DONE);
    assert!(!owner.has_pin());
    assert_eq!(has_pin(&mut card).await.unwrap_err().kind(), ErrorKind::CardRemoved);
}

#[tokio::test]
#[ignore = "needs pcscd, vpcd and Python"]
async fn the_owners_transaction_is_busy_and_no_late_reset_follows() {
    let (_pcscd, _card) = (pcscd(), VpcdCard::insert(0, "tls-se"));
    let remote = Remote::start("").await;
    let mut owner = Owner::start();
    assert_eq!([owner.call("connect"), owner.call("begin")], [DONE, DONE]);
    assert_eq!([owner.call(SELECT), owner.call(VERIFY)], ["9000", "9000"]);
    for _ in 0..2 {
        assert_eq!(remote.connect().await.unwrap_err().kind(), ErrorKind::Busy);
    }
    assert_eq!(owner.call("end"), DONE);

    // The worker is the one PC/SC thread that stays, so the abandoned call has then run its course.
    let tasks = format!("/proc/{}/task", remote.shared.process.id());
    let is_pcsc = |task: &std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name == "pcsc\n")
    };
    wait_until("the abandoned call has ended", || {
        std::fs::read_dir(&tasks).unwrap().flatten().filter(is_pcsc).count() == 1
    });
    assert_eq!(owner.call(&needs_pin()), "9000");

    let mut card = remote.connect().await.unwrap();
    card.transmit(&hex(SELECT)).await.unwrap();
    assert!(!has_pin(&mut card).await.unwrap());
}

#[tokio::test]
#[ignore = "needs pcscd, vpcd and Python"]
async fn a_hosts_reset_does_not_shut_a_waiting_program_out_for_good() {
    let (_pcscd, _card) = (pcscd(), VpcdCard::insert(0, "tls-se"));
    let (mut browser, mut owner) = (Owner::start(), Owner::start());
    assert_eq!(browser.call("connect"), DONE);
    let remote = Remote::start("").await;
    let card = remote.enter_pin().await;
    owner.begin("connect");
    assert_eq!(browser.call("disconnect"), DONE);
    card.power_off().await.unwrap();
    let _card = remote.connect().await.unwrap();
    assert!([DONE, SHARING_VIOLATION].contains(&&*owner.answer()));
}
