//! What PC/SC programs expect of a reader, asked of our driver in Debian's pcscd.

use std::process::Command;

use cardbridge::share::{Share, ShareOptions};
use cardbridge::transport::{Capabilities, Connector, Fragment, Transport};
use cardbridge::{Key, Protocol, Reader, Result, async_trait};
use device_sim::Simulator;

use super::with_pcscd_driver::Machine;
use crate::support::bench::wait_until;
use crate::support::pcscd::Handle;
use crate::support::process::{Process, Sim, cardbridge, program, run};
use crate::support::shared::{HOST_KEY, Shared};
use crate::support::tls::Served;
use crate::support::{assert_has, keyed, simulator};

const SELECT: &str = "00 A4 04 00 06 01 02 03 04 05 00";
const VERIFY_ADMIN: &str = "00 20 00 01 08 30 30 30 30 30 30 30 30";
const NEEDS_PIN: &str = "00 85 00 0A 23 01 00 20 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F 10 \
                         11 12 13 14 15 16 17 18 19 1A 1B 1C 1D 1E 1F 20";

/// A machine whose pcscd shows `cards`.
fn running(host: impl Fn(&str) -> Command, cards: &str) -> (Machine, [Process; 2]) {
    let machine = Machine::with_driver(&host);
    let processes = [machine.service(&host), machine.pcscd()];
    machine.wait_for(cards);
    (machine, processes)
}

/// Connects to the first reader with these protocols, and prints PC/SC's result, the protocol and the
/// reader's properties.
fn connect(machine: &Machine, protocols: &str) -> String {
    const SCRIPT: &str = "
import sys
from ctypes import *
pcsc, value = CDLL('libpcsclite.so.1'), create_string_buffer(99)
context, card, protocol, size = c_long(), c_long(), c_ulong(), c_ulong()
pcsc.SCardEstablishContext(0, None, None, byref(context))
result = pcsc.SCardConnect(context, b'Simulated reader 00 00', 2, int(sys.argv[1]), byref(card), byref(protocol))
pcsc.SCardControl(card, c_ulong(0x42330012), None, c_ulong(0), value, c_ulong(99), byref(size))
print(f'{result % 2**32:X}', protocol.value, value.raw[:size.value].hex())";
    let mut python = machine.on(program("python3 -c"));
    python.args([SCRIPT, protocols]);
    run(python).ok().trim().into()
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn the_first_program_sees_the_card_however_slow_the_link() {
    let sim = Sim::start("--card echo --link mtu=23,interval=100");
    let machine = Machine::with_driver(|line| sim.host(line));
    let _running = [machine.service(|line| sim.host(line)), machine.pcscd_on_demand()];
    assert_has(connect(&machine, "3"), "0 2 ");
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn a_pin_outlasts_its_program_for_a_while() {
    let mut sim = Sim::start("--card tls-se");
    let (machine, _running) = running(|line| sim.host(line), "Yes");
    // pcscd has no virtual clock. The pause is part of the case: it is longer than one watch of the
    // service, and shorter than pcscd's 5 s.
    let script = format!(
        "opensc-tool -c default -s '{SELECT}' -s '{VERIFY_ADMIN}' && sleep 1.5 && \
         opensc-tool -c default -s '{NEEDS_PIN}'"
    );
    let mut programs = machine.on(program("sh -c"));
    programs.arg(script);
    assert_eq!(run(programs).ok().matches("SW1=0x90, SW2=0x00").count(), 3);
    wait_until("the unused card is off", || sim.power() == "off");
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn a_card_works_again_after_a_failed_power_on() {
    // The first power-on is for the ATR, and the second is for the program.
    let mut sim = Sim::start("--card echo --fault ccid-error,with=FE,on=power-on,nth=2,unrun");
    let machine = Machine::with_driver(|line| sim.host(line));
    let _running = [machine.service(|line| sim.host(line)), machine.pcscd()];
    wait_until("pcscd reads the ATR", || sim.power() == "on");
    wait_until("the unused card is off", || sim.power() == "off");
    assert!(!connect(&machine, "3").starts_with("0 "));
    wait_until("the card can be used", || connect(&machine, "3").starts_with("0 2"));
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn a_command_that_was_reported_as_failed_does_not_run_later() {
    let sim = Sim::start("--card echo");
    let trace = tempfile::NamedTempFile::new().unwrap();
    let traced = |line: &str| sim.host(&format!("{line} --trace {}", trace.path().display()));
    let machine = Machine::with_driver(|line| sim.host(line));
    let (service, _pcscd) = (machine.service(traced), machine.pcscd());
    machine.wait_for("Yes");
    let mut handle = machine.handle();
    assert_eq!(handle.send("80 01 00 00"), "90 00");
    service.signal("STOP");
    assert_has(handle.send("80 01 00 00"), "Transaction failed");
    machine.wait_for("No");
    service.signal("CONT");
    machine.wait_for("Yes");
    service.signal("TERM");
    service.wait().ok();
    assert_eq!(std::fs::read_to_string(&trace).unwrap().matches("XfrBlock").count(), 1);
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn programs_are_told_the_far_readers_protocol_and_limit() {
    // A contactless card's ATR offers both protocols.
    let sim = Sim::start("--card tag");
    let shared = Shared::start(sim.host("share"));
    let machine = Machine::with_driver(|line| shared.host(line));
    let _running = [machine.service(|line| shared.host(line)), machine.pcscd_on_demand()];
    // This reader cannot change. pcscd words a driver's "protocol not supported" as an unresponsive card.
    assert_has(connect(&machine, "1"), "80100066");
    let extended = connect(&machine, "3");
    assert!(extended.starts_with("0 2 0a04") && extended.ends_with("ff0000"), "{extended}");
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn native_commands_reach_the_card_and_come_back() {
    let sim = Sim::start("--card echo --habit native-commands");
    let shared = Shared::start(sim.host("share"));
    let (machine, _running) = running(|line| shared.host(line), "Yes");
    let mut python = machine.on(program("python3 -c"));
    python.arg(
        "
from ctypes import *
pcsc, answer = CDLL('libpcsclite.so.1'), create_string_buffer(99)
context, card, protocol = c_long(), c_long(), c_ulong()
pcsc.SCardEstablishContext(0, None, None, byref(context))
pcsc.SCardConnect(context, b'Simulated reader 00 00', 2, 2, byref(card), byref(protocol))
for command in b'\\x60', b'\\x0A\\x01', b'\\x5A\\x01\\x02':
    size = c_ulong(99)
    result = pcsc.SCardTransmit(card, (c_ulong * 2)(2, 16), command, c_ulong(len(command)), None, answer, byref(size))
    print(result, answer.raw[:size.value].hex())",
    );
    assert_eq!(run(python).ok(), "0 00\n0 0001\n0 000102\n");
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn each_shared_reader_keeps_its_name_and_its_cards() {
    let near = [("Yubico YubiKey", "tls-se"), ("Büro 读卡器", "echo")].map(|(name, card)| {
        let sim = Sim::start(&format!("--card {card}"));
        let named = |line: &str| {
            let mut command = sim.host(line);
            command.args(["--name", name]);
            command
        };
        let machine = Machine::with_readers(named, &format!("\"{name}\", with 1 slot"));
        let service = machine.service(|line| sim.host(line));
        (sim, machine, service)
    });
    // One pcscd has both, as the machine with the two tokens would.
    let desk = &near[0].1;
    std::fs::copy(near[1].1.at("@/conf/cardbridge-s"), desk.at("@/conf/second")).unwrap();
    let _desk_pcscd = desk.pcscd();
    let listing = |machine: &Machine| run(machine.on(program("opensc-tool --list-readers"))).out;
    wait_until("the desk has both", || listing(desk).matches("Yes").count() == 2);
    let shared =
        Shared::start(desk.on(cardbridge("--reader pcsc:Yubico --reader pcsc:Büro share")));

    let names = "\"Yubico YubiKey\", with 1 slot; \"Büro 读卡器\", with 1 slot";
    let far = Machine::with_readers(|line| shared.host(line), names);
    let _running = [far.service(|line| shared.host(line)), far.pcscd()];
    wait_until("the far pcscd has both", || listing(&far).matches("Yes").count() == 2);
    let readers = listing(&far);
    let name = readers.find("Büro 读卡器").map(|at| readers[at..].lines().next().unwrap()).unwrap();
    let mut handle = Handle::start(far.on(Handle::command(name)));
    assert_eq!(handle.send("80 01 00 00 01 AA"), "AA 90 00");
    assert_has(readers, "Yubico YubiKey 0");
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn a_card_that_another_host_holds_shows_as_in_and_fails_on_use() {
    let shared = Shared::start(cardbridge("--reader sim:tls-se+echo share"));
    let mut holder = Served::start(shared.host("serve --slot 0"));
    holder.process.err.line_with("is ready");
    let (machine, _running) = running(|line| shared.host(line), "Yes Yes");
    assert_has(machine.handle().send(SELECT), "Transaction failed");
    holder.client().expect_echo(b"still mine");
    holder.stop();
    wait_until("the card can be used", || {
        let select = format!("opensc-tool -r 0 -c default -s {}", SELECT.replace(' ', ""));
        run(machine.on(program(&select))).out.contains("SW1=0x90")
    });
}

#[test]
#[ignore = "needs pcscd and OpenSC"]
fn only_a_program_takes_an_idle_hosts_card_and_two_short_ones_both_succeed() {
    let mut yielding = Shared::start(cardbridge("--reader sim:tls-se share --yield-after 0.1"));
    let (first, _first_running) = running(|line| yielding.host(line), "Yes");
    let mut agent = first.handle();
    assert_eq!([SELECT, VERIFY_ADMIN].map(|apdu| agent.send(apdu)), ["90 00"; 2]);
    let (second, _second_running) = running(|line| yielding.host(line), "Yes");
    assert_eq!(agent.send(NEEDS_PIN), "90 00");
    let mut rival = second.handle();
    assert_eq!(rival.send(SELECT), "90 00");
    assert_ne!(rival.send(NEEDS_PIN), "90 00");
    yielding.process.err.line_with("as it was idle");
    wait_until("the agent sees a removal", || agent.send(SELECT).contains("removed"));

    let shared = Shared::start(cardbridge("--reader sim:echo share"));
    let machines = [(); 2].map(|()| running(|line| shared.host(line), "Yes"));
    for (machine, _) in machines.iter().chain(&machines[..1]) {
        let answer = run(machine.on(program("opensc-tool -c default -s 8001000002CAFE00"))).ok();
        assert_has(answer, "CA FE");
    }
}

/// A reader whose USB descriptor would say that it takes only short APDUs.
struct ShortOnly<T>(T);

#[async_trait]
impl Connector for ShortOnly<Simulator> {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        Ok(Box::new(ShortOnly(Connector::connect(&self.0).await?)))
    }
}

#[async_trait]
impl Transport for ShortOnly<Box<dyn Transport>> {
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = self.0.capabilities();
        capabilities.max_ccid_message = Some(271);
        capabilities
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        self.0.write(protocol, bytes).await
    }

    async fn read(&mut self) -> Result<Fragment> {
        self.0.read().await
    }
}

#[tokio::test]
#[ignore = "needs pcscd and OpenSC"]
async fn no_extended_apdus_are_announced_for_a_far_reader_that_takes_none() {
    let short = ShortOnly(simulator(&["echo"]).await);
    let reader = Reader::with_connector(short, keyed().protocol(Protocol::Ccid)).await.unwrap();
    let share = Share::start(&[reader], ShareOptions::new(Key::new([7; 16]))).await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move { share.serve(listener).await });
    let host = move |line: &str| {
        let mut command = cardbridge(&format!("--reader tcp:{address} {line}"));
        command.env("CARDBRIDGE_KEY", HOST_KEY);
        command
    };
    let told = tokio::task::spawn_blocking(move || connect(&running(host, "Yes").0, "3"));
    assert_eq!(told.await.unwrap(), "0 2 0a0400000000");
}
