//! What a new user sees: help, warnings, progress and logs.

use serde_json::Value;

use crate::support::assert_has;
use crate::support::process::{Process, Sim, cardbridge, run};

#[test]
fn a_commands_help_leads_with_an_example_and_its_own_options() {
    let help = run(cardbridge("apdu --help")).ok();
    let places =
        ["Example:", "--raw", "It also takes --reader"].map(|part| help.find(part).expect(part));
    assert!(places.is_sorted() && !help.contains("Bluetooth"), "{help}");
    assert!(!run(cardbridge("key generate --help")).ok().contains("--reader"));
    assert_has(run(cardbridge("--help")).ok(), "The Bluetooth adapter");
}

#[test]
fn an_option_that_does_not_apply_gets_a_warning_and_one_that_does_none() {
    for (arguments, warning) in [
        ("--reader sim control wink --slot 1", "--slot does not apply to `control wink`"),
        ("--reader ble completions bash", "--reader does not apply to `completions`"),
        (
            "--reader sim info --write-size 20",
            "--write-size does not apply to a reader that is not on BLE",
        ),
    ] {
        run(cardbridge(arguments)).fails(0, warning);
    }
    assert_eq!(run(cardbridge("--reader sim --slot 0 --timeout 9 --json info")).err, "");
}

#[test]
fn a_pipe_gets_no_progress_and_no_line_twice() {
    let finished = run(cardbridge("--reader sim conform --filter auth"));
    assert_eq!(finished.err, "");
    assert_has(finished.ok(), "auth.");
    assert_eq!(run(cardbridge("--reader sim:echo apdu 80010000 80010000")).err, "");
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs script, from util-linux"]
fn a_terminal_gets_progress_that_is_wiped_before_the_results() {
    for (arguments, progress) in [
        ("sim conform --filter auth", "\rcheck 1: pass"),
        ("sim:echo apdu 80010000 80010000", "\rAPDU 1 of 2"),
    ] {
        let mut on_terminal =
            crate::support::process::program("script --quiet --return /dev/null --command");
        on_terminal
            .arg(format!("'{}' --reader {arguments}", cardbridge("").get_program().display()));
        let screen = Process::start(&mut on_terminal).wait().ok();
        assert_has(&screen, progress);
        let shown: String = screen
            .split("\r\n")
            .map(|line| format!("{}\n", line.rsplit('\r').next().unwrap()))
            .collect();
        assert_eq!(
            shown.trim_end(),
            run(cardbridge(&format!("--reader {arguments}"))).ok().trim_end()
        );
    }
}

#[test]
fn with_json_every_line_of_a_services_log_is_json() {
    let parse = |line: &str| serde_json::from_str::<Value>(line).expect(line);
    for service in ["serve --listen 0", "smarttp --listen 0", "watch"] {
        let mut sim = Sim::start("");
        let mut process =
            Process::start(&mut sim.host(&format!("--json -v --adapter hci0 {service}")));
        let mut wait_for = |part: &str| {
            let mut lines = std::iter::from_fn(|| process.err.next_line()).map(|line| parse(&line));
            lines.find(|line| line["message"].as_str().unwrap().contains(part)).unwrap()
        };
        assert_eq!(wait_for("--adapter")["level"], "warn");
        wait_for(if service == "watch" { "watching" } else { "slot 0: " });
        sim.order("restart");
        wait_for("the link is up again");
    }
    let failed =
        run(cardbridge("--json --reader sim:echo serve --listen 0")).fails(1, "no TLS-SE card");
    assert_eq!(parse(failed.err.lines().next().unwrap())["level"], "error");
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs script, from util-linux"]
fn the_simulator_serves_as_a_shells_background_job_and_obeys_in_the_foreground() {
    use crate::support::process::{ours, program};

    let simulator = ours("cardbridge-sim", "");
    let mut on_terminal = program("script --quiet --return /dev/null --command");
    on_terminal.env("SHELL", "/bin/bash");
    on_terminal.arg(format!("set -m; '{}' & read; fg", simulator.get_program().display()));
    let mut shell = Process::start(&mut on_terminal);
    let address = shell.listening();
    let mut info = cardbridge(&format!("--reader tcp:{} info", address.trim()));
    info.env("CARDBRIDGE_KEY", crate::support::ZERO_KEY);
    assert_has(run(info).ok(), "sealed");
    shell.send(b"\nremove 9\n");
    assert_has(shell.out.line_with("error:"), "slot 9");
    let control_c = 3;
    shell.send(&[control_c]);
    shell.wait().ok();
}
