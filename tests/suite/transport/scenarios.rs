//! One suite, over every way to a reader.

use std::time::Instant;

use cardbridge::{ApduChannel, Event, Protocol};

use crate::support::bench::{Bench, Way, wait_until};
use crate::support::process::{Process, run};
use crate::support::tls::Served;
use crate::support::{assert_has, echo, pattern};

fn openssl_completes_a_session(bench: Bench) {
    let mut served = Served::start(bench.host("serve"));
    let mut client = served.client();
    client.expect_echo(&pattern(1500, 0));
    client.finish().ok();
    assert_has(served.next_session(), "end: closed");
    served.stop();
}

#[tokio::main(flavor = "current_thread")]
async fn events_cross_a_stream_of_apdus(mut bench: Bench) {
    let reader = bench.open().await;
    let (mut card, mut events) =
        (reader.slot(1).unwrap().connect().await.unwrap(), reader.events());
    let mut lengths =
        [0, 1, 30, 31, 32, 47, 48, 63, 64, 160, 255, 256, 1000, 5000].into_iter().cycle();
    for is_in in [false, true].repeat(7) {
        bench.set_card(0, is_in).await;
        let event = loop {
            let data = pattern(lengths.next().unwrap(), 9);
            assert_eq!(card.transmit(&echo(&data)).await.unwrap().data, data);
            tokio::select! { biased; event = events.next() => break event, () = async {} => {} }
        };
        match event {
            Some(Event::CardInserted { slot: 0, .. }) if is_in => {}
            Some(Event::CardRemoved { slot: 0, .. }) if !is_in => {}
            other => panic!("{other:?}"),
        }
    }
    let has_battery = !bench.flags.contains("--model") || bench.flags.contains("desk");
    assert_eq!(reader.battery().await, Ok(has_battery.then_some(87)));
    reader.close().await;
}

fn serve_takes_a_client_after_the_reader_returns(mut bench: Bench) {
    let mut served = Served::start(bench.host("serve"));
    let mut cut_off = served.client();
    cut_off.expect_echo(b"before");
    bench.restart();
    cut_off.wait();
    let since = Instant::now();
    served.process.err.line_with("up again");
    served.client().expect_echo(b"after");
    println!("a client was served {:.1?} after the reader's return", since.elapsed());
    served.stop();
}

/// The table of a `conform` that has succeeded.
fn conform_table(bench: &Bench, filters: &str) -> String {
    let mut conform =
        Process::start(&mut bench.host(&format!("-v conform --timeout 10 {filters}")));
    // Its log shows that it is alive on a slow line.
    let log = conform.err.rest();
    let table = conform.wait().ok();
    assert_eq!(log.matches(": pass ").count(), rows(&table, "pass"), "{log}");
    table
}

fn rows(table: &str, verdict: &str) -> usize {
    table.lines().filter(|line| line.split(' ').next() == Some(verdict)).count()
}

fn the_reader_conforms(way: Way, bench: Bench) {
    // This takes every check and leaves the readings out, each of which needs a new BLE connection.
    let table = conform_table(&bench, if way == Way::Ble { "--filter ." } else { "" });
    let unsealed = table.matches("> CCID is not sealed over USB").count();
    assert_eq!(rows(&table, "warn") + rows(&table, "skip"), unsealed, "{table}");
    assert!(rows(&table, "pass") + unsealed > 45, "{table}");
}

fn run_all(way: Way) {
    for protocol in [Protocol::Direct, Protocol::Ccid] {
        println!("{protocol}");
        let bench = || Bench::new(way, protocol, "");
        openssl_completes_a_session(bench());
        events_cross_a_stream_of_apdus(bench());
        the_reader_conforms(way, bench());
        // Nothing can restart the simulator inside `serve`, and a serial line shows no restart.
        if !matches!(way, Way::InProcess | Way::Serial) {
            serve_takes_a_client_after_the_reader_returns(bench());
        }
    }
}

/// In the rig the whole suite takes minutes, and `run_all` has run it there. So the models get a part.
fn no_check_fails(way: Way, bench: Bench) {
    let part = "--filter auth.proof --filter auth.again --filter instruction --filter slot --filter length.blocks --filter tamper.padding";
    let filters = if matches!(way, Way::Usb | Way::Ble) { part } else { "" };
    let table = conform_table(&bench, filters);
    assert!(rows(&table, "pass") > 15, "{table}");
}

/// The next program must get in, whatever the last one has left in the reader.
fn one_command_follows_another(bench: Bench) {
    for _ in 0..2 {
        assert_eq!(run(bench.host("--slot 1 apdu 8001000001AA")).ok(), "AA9000\n");
    }
}

fn run_model(way: Way, model: &str, habits: &[&str]) {
    println!("{model} over {way:?} with {habits:?}");
    let bench = || Bench::of_model(way, model, habits);
    openssl_completes_a_session(bench());
    events_cross_a_stream_of_apdus(bench());
    one_command_follows_another(bench());
    no_check_fails(way, bench());
    if way != Way::Serial {
        serve_takes_a_client_after_the_reader_returns(bench());
    }
}

/// It has no CCID, so it tells of tags and of the cure. After that cure it is a reader like the others.
fn the_direct_profile_is_mended(way: Way) {
    let mut bench = Bench::of_model(way, "direct", &[]);
    let mut watch = Process::start(&mut bench.host("watch"));
    watch.err.line_with("watching");
    bench.order("insert 0 tag,uid=04112233445566\ninsert 0 tls-se");
    assert_has(watch.out.line_with("tag inserted"), "id 04112233445566");
    watch.signal("INT");
    watch.wait().ok();
    run(bench.host("apdu 00A40400")).fails(1, "control set profile ccid");
    run(bench.host("--admin control set profile ccid")).fails(0, "from the next reset");
    run(bench.host("apdu 00A40400")).fails(1, "over CCID alone");
    run(bench.host("--admin --timeout 2 control reset")).ok();
    bench.plug();
    wait_until("it is back", || run(bench.host("info")).out.contains("(Contactless)"));
    openssl_completes_a_session(bench);
}

const ANY_BUS_HABITS: [&str; 5] =
    ["unknown-class=F5", "unknown-class=FE", "wrong-key=FD", "auto-power", "keeps-session"];

#[test]
fn the_desk_model_under_each_habit() {
    run_model(Way::Tcp, "desk", &[]);
    for habit in ANY_BUS_HABITS.into_iter().chain(["last-session", "first-session"]) {
        run_model(Way::Tcp, "desk", &[habit]);
    }
}

#[test]
fn the_network_model_under_each_habit() {
    run_model(Way::Net, "network", &[]);
    for habit in ANY_BUS_HABITS.into_iter().chain(["plain-ccid"]) {
        run_model(Way::Net, "network", &[habit]);
    }
}

#[cfg(unix)]
#[test]
fn the_serial_module() {
    run_model(Way::Serial, "module", &[]);
}

#[cfg(unix)]
#[test]
fn the_serial_module_under_other_habits() {
    run_model(
        Way::Serial,
        "module",
        &["plain-ccid", "unknown-class=F5", "wrong-key=FD", "auto-power"],
    );
}

#[cfg(unix)]
#[test]
fn the_serial_model_with_direct_alone() {
    the_direct_profile_is_mended(Way::Serial);
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_the_models_over_usb() {
    run_model(Way::Usb, "desk", &[]);
    run_model(
        Way::Usb,
        "desk",
        &["keeps-session", "unknown-class=F5", "last-session", "auto-power"],
    );
    one_command_follows_another(Bench::of_model(Way::Usb, "desk", &["first-session"]));
    the_direct_profile_is_mended(Way::Usb);
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_the_models_over_ble() {
    run_model(Way::Ble, "desk", &["whole-writes", "sleeps=600"]);
    for habit in ["first-session", "last-session"] {
        one_command_follows_another(Bench::of_model(Way::Ble, "desk", &[habit]));
    }
    the_direct_profile_is_mended(Way::Ble);
}

#[test]
fn in_process() {
    run_all(Way::InProcess);
}

#[test]
fn over_tcp() {
    run_all(Way::Tcp);
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_over_usb() {
    run_all(Way::Usb);
}

#[test]
#[ignore = "needs the rig"]
fn in_rig_over_ble() {
    run_all(Way::Ble);
}

#[cfg(unix)]
#[test]
fn over_a_serial_line() {
    run_all(Way::Serial);
}
