//! What only a real kernel, udev, pcscd and BlueZ can judge. `tests/rig/run` runs these.

use std::process::Command;

use cardbridge::{ApduChannel, Protocol};
use serde_json::Value;

use crate::support::bench::{Bench, Way, wait_until};
use crate::support::process::{Finished, Process, cardbridge, program, run};
use crate::support::{ZERO_KEY, assert_has, echo};

fn keyed(arguments: &str) -> Finished {
    let mut command = cardbridge(arguments);
    command.env("CARDBRIDGE_KEY", ZERO_KEY);
    run(command)
}

fn as_nobody(arguments: &str) -> Finished {
    std::fs::copy(cardbridge("").get_program(), "/var/tmp/cardbridge").unwrap();
    let mut command: Command =
        program("setpriv --reuid nobody --regid nogroup --groups plugdev /var/tmp/cardbridge");
    command.args(arguments.split(' ')).env("CARDBRIDGE_KEY", ZERO_KEY);
    run(command)
}

#[test]
#[ignore = "needs the rig"]
fn an_unprivileged_user_gets_the_udev_hint_and_then_the_reader() {
    let _bench = Bench::new(Way::Usb, Protocol::Direct, "");
    as_nobody("info").fails(1, "install udev/70-cardbridge.rules");
    let listed = as_nobody("list --scan 0.1").ok();
    assert_has(&listed, "usb:51300001  Simulated reader  51300001  direct,ccid");
    assert_has(&listed, "may not open");
    run(program("install -m 644 udev/70-cardbridge.rules /etc/udev/rules.d/")).ok();
    run(program("udevadm control --reload")).ok();
    run(program("udevadm trigger --settle --attr-match=idVendor=1c34")).ok();
    assert_has(as_nobody("--reader usb:51300001 info").ok(), "Direct, sealed");
}

#[test]
#[ignore = "needs the rig"]
fn a_stock_usb_reader_is_sealed_for_control_and_plain_for_apdus_only_if_allowed() {
    let _bench = Bench::new(Way::Usb, Protocol::Direct, "--stock");
    let info = keyed("info").ok();
    assert_has(&info, "Direct, sealed");
    assert_has(&info, "CCID, authenticated, not sealed");
    keyed("--slot 1 apdu 8001000001AA").fails(2, "--allow-plain");
    assert_eq!(keyed("--slot 1 apdu 8001000001AA --allow-plain").ok(), "AA9000\n");
    keyed("--reader usb:0 info").fails(1, "no USB reader \"0\"");
}

#[test]
#[ignore = "needs the rig"]
fn pcscd_and_libccid_drive_the_ccid_interface() {
    let _bench = Bench::new(Way::Usb, Protocol::Direct, "--open");
    let _pcscd = Process::start(&mut program("pcscd --foreground --config /dev/null"));
    wait_until("pcscd has the reader", || run(program("opensc-tool -r 1 --atr")).code == 0);
    let answer = run(program("opensc-tool -r 1 -c default -s 8001000002CAFE00")).ok();
    assert_has(answer, "(SW1=0x90, SW2=0x00):\nCA FE");
    keyed("--protocol ccid info").fails(1, "stop pcscd");
    assert_has(keyed("info").ok(), "Direct, sealed");
}

#[test]
#[ignore = "needs the rig"]
fn what_list_prints_opens_the_ble_reader_at_any_write_size() {
    let _bench = Bench::new(Way::Ble, Protocol::Direct, "--stock");
    let listing: Value = run(cardbridge("list --json --scan 4")).ok().parse().unwrap();
    let found = &listing["readers"][0];
    assert!(found["name"] == "Sim 51300001" && found["rssi"].is_number(), "{listing}");
    let data = "AB".repeat(255);
    for size in [20, 400] {
        let selector = found["selector"].as_str().unwrap();
        let line =
            format!("--reader {selector} --write-size {size} --slot 1 apdu 80010000FF{data}");
        assert_eq!(keyed(&line).ok(), format!("{data}9000\n"));
    }
}

#[tokio::test]
#[ignore = "needs the rig"]
async fn a_sleeping_ble_reader_is_woken() {
    let mut bench = Bench::new(Way::Ble, Protocol::Ccid, "");
    let reader = bench.open().await;
    let mut card = reader.slot(1).unwrap().connect().await.unwrap();
    bench.order("sleep");
    card.removed().await;
    card = reader.slot(1).unwrap().connect().await.unwrap();
    assert_eq!(card.transmit(&echo(b"awake")).await.unwrap().data, b"awake");
    reader.close().await;
}

#[test]
#[ignore = "needs the rig"]
fn no_bus_no_adapter_and_an_adapter_that_is_off_are_told_apart() {
    let _bench = Bench::new(Way::Ble, Protocol::Direct, "");
    let power = |on: bool| {
        let set = "org.freedesktop.DBus.Properties.Set string:org.bluez.Adapter1 string:Powered";
        run(program(&format!("dbus-send --system --print-reply --dest=org.bluez /org/bluez/hci0 {set} variant:boolean:{on}"))).ok()
    };
    let mut without_bus = cardbridge("--reader ble info");
    without_bus.env("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/run/none");
    run(without_bus).fails(1, "D-Bus cannot be reached");
    keyed("--reader ble --adapter hci7 info").fails(1, "no Bluetooth adapter hci7");
    power(false);
    let (off, listed) = (keyed("--reader ble --adapter hci0 info"), keyed("list --adapter hci0"));
    power(true);
    off.fails(1, "adapter is off");
    listed.fails(0, "note: the Bluetooth adapter is off");
}

#[test]
#[ignore = "needs the rig"]
fn ccid_with_the_vendors_class_is_not_taken_for_direct() {
    let bench = Bench::new(Way::Usb, Protocol::Ccid, "--stock --register 02BC=01");
    assert_eq!(run(bench.host("--slot 1 apdu 8001000001AA")).ok(), "AA9000\n");
    assert_has(keyed("info").ok(), "Direct, sealed");
}

#[test]
#[ignore = "needs the rig"]
fn instructions_go_through_pcscd_and_libccid() {
    let mut bench = Bench::of_model(Way::Usb, "desk --open", &[]);
    let start_pcscd = || {
        let pcscd = Process::start(&mut program("pcscd --foreground --config /dev/null"));
        wait_until("pcscd has the reader", || run(program("opensc-tool -r 1 --atr")).code == 0);
        pcscd
    };
    let named = |name: &str, arguments| {
        let mut command = cardbridge(arguments);
        command.arg(format!("--reader=pcsc:{name}"));
        run(command)
    };
    let host = |arguments| named("SpringCard", arguments);
    let pcscd = start_pcscd();
    // The reader cannot be asked yet which slot is its SAM.
    named("00 00", "control wink").fails(1, "ifdDriverOptions");
    pcscd.signal("INT");
    pcscd.wait();
    run(program("sed -i --follow-symlinks /<key>ifdDriverOptions/{n;s/0x0000/0x0001/} /etc/libccid_Info.plist")).ok();
    let _pcscd = start_pcscd();
    let info = host("info").ok();
    assert!(
        info.contains("51300001") && info.contains("(Contactless)") && info.contains("UID 04"),
        "{info}"
    );
    assert_eq!(host("control get profile").ok(), "ccid\n");
    bench.order("remove 0");
    wait_until("the SAM does not stand in", || host("apdu 80010000").err.contains("has no card"));
    host("control wink").ok();
}
