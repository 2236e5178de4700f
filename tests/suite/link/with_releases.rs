//! Today's hosts and readers with those of each release, in both directions. `tests/releases` builds
//! those, and runs these.

use std::path::PathBuf;
use std::process::Command;

use crate::support::ZERO_KEY;
use crate::support::process::{Process, ours, run};
use crate::support::shared::{HOST_KEY, Shared};
use crate::support::tls::Served;

const CARDS: &str = "--card tls-se --card echo,delay=600 --card echo";
/// It has no `share`, no `net:`, and no scripts with `reset`.
const FIRST: &str = "a1cbaba";
const LATER: [&str; 2] = ["443bb80", "f6bb27c"];

/// Which release the host is of, and which the reader.
fn both_ways(release: &str) -> [(Option<&str>, Option<&str>); 2] {
    [(Some(release), None), (None, Some(release))]
}

/// A program of a release, or with `None` today's.
fn program(release: Option<&str>, name: &str, arguments: &str) -> Command {
    let Some(release) = release else { return ours(name, arguments) };
    let folder = std::env::var_os("CARDBRIDGE_RELEASES").expect("tests/releases runs this");
    let mut command = Command::new(PathBuf::from(folder).join(release).join(name));
    command.args(arguments.split_whitespace());
    command
}

fn check_host(release: Option<&str>, selector: &str, key: &str) {
    let host = |arguments: &str| {
        let mut command =
            program(release, "cardbridge", &format!("--reader {selector} {arguments}"));
        command.env("CARDBRIDGE_KEY", key);
        command
    };
    let long = "AB".repeat(5000);
    for protocol in ["direct", "ccid"] {
        let line = format!("--protocol {protocol} --slot 1 apdu 8001000001AA 80010000001388{long}");
        assert_eq!(
            run(host(&line)).ok(),
            format!("AA9000\n{long}9000\n"),
            "{release:?} {protocol}"
        );
    }
    if release != Some(FIRST) {
        let mut script = Process::start(&mut host("--slot 2 apdu"));
        script.send(b"8001000001AA\nreset\n8001000001BB\n");
        assert_eq!(script.finish().ok(), "AA9000\nBB9000\n");
    }
    let served = Served::start(host("serve"));
    served.client().expect_echo(b"across the releases");
    served.stop();
    run(host("conform")).ok();
}

#[test]
#[ignore = "needs the releases' programs: run tests/releases"]
fn hosts_and_simulated_readers_work_across_the_releases() {
    for release in [FIRST].into_iter().chain(LATER) {
        for (host, reader) in both_ways(release) {
            let mut sim = Process::start(&mut program(reader, "cardbridge-sim", CARDS));
            check_host(host, &format!("tcp:{}", sim.listening()), ZERO_KEY);
        }
    }
}

#[test]
#[ignore = "needs the releases' programs: run tests/releases"]
fn slot_changes_on_a_network_are_heard_across_the_releases() {
    for (host, reader) in LATER.into_iter().flat_map(both_ways) {
        let mut sim = Process::start(&mut program(reader, "cardbridge-sim", "--net 0 --card echo"));
        let line = format!("--reader net:{} watch", sim.listening());
        let mut watch =
            Process::start(program(host, "cardbridge", &line).env("CARDBRIDGE_KEY", ZERO_KEY));
        watch.err.line_with("watching");
        sim.send(b"remove 0\n");
        watch.out.line_with("removed");
    }
}

#[test]
#[ignore = "needs the releases' programs: run tests/releases"]
fn hosts_and_shared_readers_work_across_the_releases() {
    for (host, reader) in LATER.into_iter().flat_map(both_ways).chain([(Some(FIRST), None)]) {
        let line = "--reader sim:tls-se+echo,delay=600+echo share";
        let shared = Shared::start(program(reader, "cardbridge", line));
        check_host(host, &shared.selector, HOST_KEY);
    }
}
