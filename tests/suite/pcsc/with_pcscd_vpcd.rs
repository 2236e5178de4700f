//! Debian's pcscd, vpcd and OpenSC. `tests/rig/pcscd` gives these a place to run.

use cardbridge::Protocol;

use crate::support::bench::{Bench, Way, wait_until};
use crate::support::pcscd::{Handle, pcscd, wait_for_card};
use crate::support::process::{Process, cardbridge, program, run};
use crate::support::tls::Served;
use crate::support::{assert_has, pattern};

fn opensc_uses_two_slots(mut bench: Bench) {
    // Before pcscd, since any starting order must do.
    let mut bridge = Process::start(&mut bench.host("pcsc"));
    bridge.err.line_with("no vpcd at");
    let _pcscd = pcscd();
    let send = |reader: u8, apdu: &str| {
        wait_for_card(reader, true);
        run(program(&format!("opensc-tool -r {reader} -c default -s {apdu}"))).ok()
    };
    assert_has(send(0, "8001000002CAFE00"), "SW1=0x6D");
    assert_has(send(1, "8001000002CAFE00"), "(SW1=0x90, SW2=0x00):\nCA FE");
    bench.order("remove 1");
    wait_for_card(1, false);
    assert_has(send(0, "00A4040006010203040500"), "SW1=0x90");
    bench.order("insert 1");
    assert_has(send(1, "8001000002BEEF00"), "BE EF");
    bridge.signal("TERM");
    bridge.wait().ok();
}

#[test]
#[ignore = "needs pcscd, vpcd and OpenSC"]
fn opensc_uses_two_slots_over_tcp() {
    opensc_uses_two_slots(Bench::new(Way::Tcp, Protocol::Direct, ""));
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_opensc_uses_two_slots_over_ble() {
    opensc_uses_two_slots(Bench::new(Way::Ble, Protocol::Direct, ""));
}

#[test]
#[ignore = "needs pcscd and vpcd"]
fn an_ordinary_reader_carries_a_tls_session() {
    run(cardbridge("--reader pcsc info")).fails(1, "start pcscd");
    let (_pcscd, mut bench) = (pcscd(), Bench::new(Way::Tcp, Protocol::Direct, ""));
    let _bridge = Process::start(&mut bench.host("pcsc"));
    [0, 1].into_iter().for_each(|reader| wait_for_card(reader, true));
    let host = |name: &str, arguments| {
        let mut command = cardbridge(arguments);
        command.arg(format!("--reader=pcsc:{name}"));
        command
    };
    run(host("Omnikey", "info")).fails(1, "there are: [\"Virtual PCD 00 00\"");
    run(host("", "info")).fails(2, "several PC/SC readers");
    assert_has(run(host("00 00", "info")).ok(), "neither authenticated nor sealed");

    let mut served = Served::start(host("00 00", "serve"));
    served.process.err.line_with("is ready");
    served.client().expect_echo(&pattern(2000, 0));
    run(host("00 00", "apdu 00A40400")).fails(1, "held by another program");
    assert_eq!(run(host("00 01", "apdu 8001000001AA")).ok(), "AA9000\n");
    bench.order("remove 0");
    served.process.err.line_with("out of service");
    bench.order("insert 0");
    served.process.err.line_with("is ready");
    served.client().expect_echo(b"again");
}

#[test]
#[ignore = "needs pcscd, vpcd and scriptor"]
fn a_programs_handle_never_reaches_the_next_card() {
    let (_pcscd, mut bench) = (pcscd(), Bench::new(Way::Tcp, Protocol::Direct, ""));
    let mut bridge = Process::start(&mut bench.host("pcsc --slot 0"));
    for order in ["remove 0\ninsert 0 tls-se", "restart"] {
        bridge.err.line_with("is offered");
        wait_for_card(0, true);
        let mut handle = Handle::open("Virtual PCD 00 00");
        let mut send = || handle.send("00 A4 04 00 06 01 02 03 04 05 00");
        assert_eq!(send(), "90 00");
        bench.order(order);
        wait_until("the handle fails", || send() != "90 00");
        wait_until("the handle is dead", || {
            let answer = send();
            assert_ne!(answer, "90 00", "it has reached the next card");
            answer.contains("removed")
        });
        wait_for_card(0, true);
        assert_has(send(), "removed");
    }
}
