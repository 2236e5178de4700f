//! Our driver in Debian's pcscd, and `share` between two of those.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::bench::wait_until;
use crate::support::pcscd::Handle;
use crate::support::process::{Process, Sim, cardbridge, program, run};
use crate::support::shared::Shared;
use crate::support::tls::Served;
use crate::support::{assert_has, pattern};

const SELECT: &str = "00 A4 04 00 06 01 02 03 04 05 00";
const FIRST: &str = "Simulated reader 00 00";

/// A pcscd with our driver and a `/run/pcscd` of its own, as on another machine.
pub(super) struct Machine(tempfile::TempDir);

impl Machine {
    /// `host` makes a command for the reader.
    pub(super) fn with_driver(host: impl Fn(&str) -> Command) -> Self {
        Self::with_readers(host, "\"Simulated reader\", with")
    }

    /// `readers` is how `pcsc install` starts to list them.
    pub(super) fn with_readers(host: impl Fn(&str) -> Command, readers: &str) -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        let driver = std::env::current_exe().unwrap().with_file_name("libcardbridge_ifd.so");
        let line = format!(
            "pcsc install --socket @/s --config-dir @/conf --library-dir @/lib --driver {}",
            driver.display()
        );
        assert_has(run(host(&this.at(&line))).ok(), &format!("conf/cardbridge-s: {readers}"));
        std::fs::create_dir_all("/run/pcscd")
            .and_then(|()| std::fs::create_dir(this.at("@/run")))
            .unwrap();
        this
    }

    pub(super) fn at(&self, text: &str) -> String {
        text.replace('@', self.0.path().to_str().unwrap())
    }

    pub(super) fn service(&self, host: impl Fn(&str) -> Command) -> Process {
        let mut service = Process::start(&mut host(&self.at("pcsc --socket @/s")));
        service.listening();
        service
    }

    pub(super) fn pcscd(&self) -> Process {
        let _ =
            ["@/run/pcscd.comm", "@/run/pcscd.pid"].map(|path| std::fs::remove_file(self.at(path)));
        let script =
            self.at("mount --bind @/run /run/pcscd && exec pcscd --foreground --config @/conf");
        Process::start(program("unshare --mount sh -c").arg(script))
    }

    /// As systemd does, it starts pcscd only when a program has connected.
    pub(super) fn pcscd_on_demand(&self) -> Process {
        const ACTIVATE: &str = "
import os, select, socket, sys
listener = socket.socket(socket.AF_UNIX)
listener.bind('/run/pcscd/pcscd.comm')
listener.listen()
print('listening', flush=True)
select.select([listener], [], [])
assert listener.fileno() == 3
listener.set_inheritable(True)
os.environ.update(LISTEN_FDS='1', LISTEN_PID=str(os.getpid()))
os.execvp('pcscd', ['pcscd', '--foreground', '--config', sys.argv[1]])";
        let script = self.at("mount --bind @/run /run/pcscd && exec python3 -c \"$0\" @/conf");
        let mut pcscd = Process::start(program("unshare --mount sh -c").args([&script, ACTIVATE]));
        pcscd.out.line_with("listening");
        pcscd
    }

    pub(super) fn on(&self, mut command: Command) -> Command {
        command.env("PCSCLITE_CSOCK_NAME", self.at("@/run/pcscd.comm"));
        command
    }

    pub(super) fn handle(&self) -> Handle {
        Handle::start(self.on(Handle::command(FIRST)))
    }

    /// Waits until `opensc-tool` shows just these slots, with and without a card.
    #[track_caller]
    pub(super) fn wait_for(&self, cards: &str) {
        wait_until(cards, || {
            let listing = run(self.on(program("opensc-tool --list-readers"))).out;
            let slots = listing.lines().filter(|line| line.contains("Simulated reader"));
            slots.filter_map(|line| line.split_whitespace().nth(1)).collect::<Vec<_>>().join(" ")
                == cards
        });
    }
}

#[test]
#[ignore = "needs pcscd, OpenSC and scriptor"]
fn a_handle_dies_with_its_card_its_link_or_its_service() {
    let mut sim = Sim::start("--card tls-se");
    let machine = Machine::with_driver(|line| sim.host(line));
    let _pcscd = machine.pcscd();
    machine.wait_for("No");
    let mut service = machine.service(|line| sim.host(line));
    assert_eq!(std::fs::metadata(machine.at("@/s")).unwrap().permissions().mode() & 0o777, 0o600);
    for order in ["remove 0\ninsert 0 tls-se", "restart", "KILL", "STOP"] {
        machine.wait_for("Yes");
        let mut handle = machine.handle();
        assert_eq!(handle.send(SELECT), "90 00");
        match order {
            "KILL" => {
                drop(service);
                service = machine.service(|line| sim.host(line));
            }
            "STOP" => {
                service.signal("STOP");
                machine.wait_for("No");
                service.signal("CONT");
            }
            _ => sim.order(order),
        }
        wait_until("the handle fails", || handle.send(SELECT) != "90 00");
        machine.wait_for("Yes");
        wait_until("the handle is dead", || {
            let answer = handle.send(SELECT);
            assert_ne!(answer, "90 00", "it has reached the next card after {order}");
            answer.contains("removed")
        });
    }
}

#[test]
#[ignore = "needs pcscd, OpenSC and scriptor"]
fn programs_get_extended_apdus_instructions_and_attributes() {
    let mut sim = Sim::start("--card echo --card echo,delay=4000");
    let machine = Machine::with_driver(|line| sim.host(line));
    let (_service, pcscd) = (machine.service(|line| sim.host(line)), machine.pcscd());
    machine.wait_for("Yes Yes");
    let data = "AB".repeat(30_000);
    let through = |reader: &str, apdu: &str| {
        let mut command = machine.on(cardbridge(&format!("apdu {apdu}")));
        command.arg(format!("--reader=pcsc:{reader}"));
        run(command).ok()
    };
    assert_eq!(through("00 00", &format!("80010000007530{data}")), format!("{data}9000\n"));
    assert_eq!(through("00 01", "8001000001AA"), "AA9000\n");

    let mut handle = machine.handle();
    assert_eq!(handle.send("control 58 9F"), "00");
    assert_eq!(sim.process.out.next_line().unwrap(), "wink");
    assert_has(handle.send(&format!("control 00 0C 01 00{}", " 11".repeat(16))), "failed");
    assert_has(run(machine.on(cardbridge("list --scan 0.01"))).ok(), &format!("\"pcsc:{FIRST}\""));
    for (tag, value) in [("10100", "cardbridge"), ("10103", "51300001"), ("90303", "echo")] {
        let mut python = machine.on(program("python3 -c"));
        python.args([GET_ATTRIBUTE, FIRST, tag]);
        assert_has(run(python).ok(), value);
    }

    handle.send("80 01 00 00");
    drop(pcscd);
    wait_until("the cards are off", || sim.power() == "off off");
    let _pcscd = machine.pcscd();
    machine.wait_for("Yes Yes");
}

/// Cards, pcscd, `share`, the sealed link, our driver, and a second pcscd.
fn four_slots_reach_a_second_pcscd(share_options: &str) -> (Sim, Machine, [Process; 2], Shared) {
    let mut sim = Sim::start("--card tls-se --card echo --card echo --card empty");
    let near = Machine::with_driver(|line| sim.host(line));
    let running = [near.service(|line| sim.host(line)), near.pcscd()];
    near.wait_for("Yes Yes Yes No");
    let shared =
        Shared::start(near.on(cardbridge(&format!("--reader pcsc share {share_options}"))));
    let host = |line: &str| shared.host(&format!("--adapter hci0 {line}"));
    let far = Machine::with_driver(host);
    let (service, _pcscd) = (far.service(host), far.pcscd());
    far.wait_for("Yes Yes Yes No");
    let mut scan = Process::start(&mut far.on(program("stdbuf -oL pcsc_scan -n")));
    scan.out.line_with("3: Simulated reader 00 03");
    scan.out.line_with("Reader 3");
    scan.out.line_with("Card removed");
    sim.order("remove 1");
    scan.out.line_with("Card removed");
    far.wait_for("Yes No Yes No");
    sim.order("insert 1");
    scan.out.line_with("Card inserted");
    assert_has(
        run(far.on(program("opensc-tool -r 1 -c default -s 8001000002CAFE00"))).ok(),
        "CA FE",
    );
    service.signal("TERM");
    service.wait().ok();
    (sim, near, running, shared)
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_four_slots_reach_a_second_pcscd_over_ble() {
    four_slots_reach_a_second_pcscd("--ble --adapter hci1");
    crate::support::bench::forget_ble_reader();
}

#[test]
#[ignore = "needs pcscd, OpenSC and pcsc_scan"]
fn tls_reaches_a_card_behind_pcscd_and_share_even_after_pcscd_restarts() {
    let (_sim, near, [_service, near_pcscd], shared) = four_slots_reach_a_second_pcscd("");
    let mut served = Served::start(shared.host("serve"));
    served.process.err.line_with("is ready");
    served.client().expect_echo(&pattern(2000, 0));
    drop(near_pcscd);
    served.process.err.line_with("out of service");
    let _pcscd = near.pcscd();
    served.process.err.line_with("is ready");
    served.client().expect_echo(b"again");
}

/// Prints what SCardGetAttrib gives for a reader and a tag.
const GET_ATTRIBUTE: &str = "
import sys
from ctypes import *
pcsc, value = CDLL('libpcsclite.so.1'), create_string_buffer(99)
context, card, protocol, size = c_long(), c_long(), c_ulong(), c_ulong(99)
pcsc.SCardEstablishContext(0, None, None, byref(context))
pcsc.SCardConnect(context, sys.argv[1].encode(), 2, 3, byref(card), byref(protocol))
pcsc.SCardGetAttrib(card, int(sys.argv[2], 16), value, byref(size))
print(value.raw[:size.value])";
