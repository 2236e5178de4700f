//! BLE where BlueZ is missing, hears strangers, hangs, or has connected by itself.

use std::sync::mpsc::Receiver;

use crate::support::bluez::{Bus, Device};
use crate::support::process::{PATIENCE, Process, run};

fn reader(name: &'static str) -> Device {
    Device {
        name,
        service: secure_msg::ble::SERVICES[0].uuid,
        has_address: true,
        is_connected: false,
    }
}

fn wait_for_call(calls: &Receiver<String>, method: &str) {
    while calls.recv_timeout(PATIENCE).expect(method) != method {}
}

#[test]
#[ignore = "needs dbus-daemon"]
fn no_service_and_no_adapter_are_told_apart() {
    let bus = Bus::start();
    run(bus.host("--reader ble info")).fails(1, "start bluetoothd");
    bus.start_bluez(Vec::new());
    run(bus.host("--reader ble info")).fails(1, "there is no Bluetooth adapter: plug one in");
}

#[test]
#[ignore = "needs dbus-daemon"]
fn strangers_are_not_listed_and_a_shared_name_picks_no_reader() {
    let bus = Bus::start();
    let stranger = Device { service: 1, ..reader("Puck") };
    let calls = bus.start_bluez(vec![stranger, reader("Puck"), reader("Puck")]);
    let listed = run(bus.host("list --scan 0.01")).ok();
    let refusal = run(bus.host("--reader ble:puck info")).fails(2, "several BLE readers").err;
    for text in [listed, refusal] {
        let has = |number| text.contains(&format!("ble:hci0/dev_00_AA_01_00_00_0{number}"));
        assert_eq!([0, 1, 2].map(has), [false, true, true], "{text}");
    }
    wait_for_call(&calls, "StopDiscovery");
}

#[test]
#[ignore = "needs dbus-daemon"]
fn a_connection_that_hangs_is_given_up_and_undone() {
    let bus = Bus::start();
    let calls = bus.start_bluez(vec![reader("Puck")]);
    for (command, signal, code) in
        [("info", "INT", -2), ("conform", "TERM", -15), ("watch", "INT", 0)]
    {
        let host =
            Process::start(&mut bus.host(&format!("--reader ble:00:AA:01:00:00:00 {command}")));
        wait_for_call(&calls, "Connect");
        host.signal(signal);
        assert_eq!(host.wait().code, code);
        wait_for_call(&calls, "Disconnect");
    }
    run(bus.host("--reader ble info")).fails(1, "did not accept a connection within 15s");
    wait_for_call(&calls, "Disconnect");
}

#[test]
#[ignore = "needs dbus-daemon"]
fn a_reader_that_is_connected_already_has_its_services_waited_for() {
    let bus = Bus::start();
    let calls = bus.start_bluez(vec![Device { is_connected: true, ..reader("Puck") }]);
    run(bus.host("--reader ble:00:AA:01:00:00:00 info")).fails(1, "no radio here");
    wait_for_call(&calls, "StartNotify");
}

#[test]
#[ignore = "needs dbus-daemon"]
fn two_readers_with_the_all_zero_address_stay_two() {
    let bus = Bus::start();
    bus.start_bluez(
        ["One", "Two"].map(|name| Device { has_address: false, ..reader(name) }).into(),
    );
    assert_eq!(run(bus.host("list --scan 0.01")).ok().matches("ble:hci0/dev_").count(), 2);
    run(bus.host("--reader ble info")).fails(2, "several BLE readers");
}

#[test]
#[ignore = "needs dbus-daemon"]
fn the_s320_and_s370_are_found_and_a_d600_is_named() {
    let bus = Bus::start();
    let models = [
        ("S320", 0xF91C914F_367C_4108_AC3E_3D3030323353),
        ("S370", 0x7F20CDC5_A9FC_4C70_9292_3ACF30373353),
        ("Old", 0x6CB501B7_96F6_4EEF_ACB1_D7535F153CF0),
    ];
    bus.start_bluez(models.map(|(name, service)| Device { service, ..reader(name) }).into());
    let listed = run(bus.host("list --scan 0.01")).ok();
    assert_eq!(
        listed.lines().filter(|line| line.contains(" ccid ") && line.ends_with("ok")).count(),
        2,
        "{listed}"
    );
    run(bus.host("--reader ble:old info")).fails(1, "this is a D600");
}
