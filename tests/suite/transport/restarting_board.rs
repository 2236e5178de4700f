//! A board that restarts when its serial port is opened.

use crate::support::process::{Sim, run};

#[test]
fn a_board_that_boots_for_two_seconds_is_reached_each_time() {
    let sim = Sim::start("--pty --card echo --habit restarts-on-open=2");
    for options in ["", "--protocol ccid", "--timeout 1"] {
        assert_eq!(run(sim.host(&format!("{options} apdu 8001000001AA"))).ok(), "AA9000\n");
    }
}

#[test]
fn both_protocols_are_found_whenever_the_boot_ends() {
    for seconds in ["0.07", "0.2", "0.4", "0.57"] {
        let sim = Sim::start(&format!("--pty --card echo --habit restarts-on-open={seconds}"));
        for protocol in ["ccid", "direct"] {
            let command = sim.host(&format!("--protocol {protocol} apdu 8001000001AA"));
            assert_eq!(run(command).ok(), "AA9000\n", "{seconds} s, {protocol}");
        }
    }
}

#[test]
fn conform_reaches_a_board_that_restarts() {
    let sim = Sim::start("--pty --card echo --habit restarts-on-open=0.3");
    run(sim.host("conform")).ok();
}
