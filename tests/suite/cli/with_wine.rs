//! The Windows build under Wine, with Linux programs as its peers. `tests/cross/windows` runs these.

use std::process::Command;

use crate::support::process::{Process, Sim, run};
use crate::support::tls::{PSK, SUITE, Served, s_server};
use crate::support::{ZERO_KEY, pattern};

fn wine(arguments: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/cross/wine"));
    command.args(arguments.split_whitespace()).env("CARDBRIDGE_KEY", ZERO_KEY);
    command
}

fn cardbridge(arguments: &str) -> Command {
    let program = std::env::var("CARDBRIDGE_EXE").expect("run this with tests/cross/windows");
    wine(&format!("{program} {arguments}"))
}

#[test]
#[ignore = "needs Wine"]
fn it_serves_openssl_and_powers_the_card_off_at_ctrl_c() {
    let mut sim = Sim::start("");
    let served = Served::start(cardbridge(&format!("--reader tcp:{} serve", sim.address)));
    served.client().expect_echo(&pattern(20_000, 1));
    served.stop();
    assert_eq!(sim.power(), "off");
}

#[test]
#[ignore = "needs Wine"]
fn it_connects_to_openssl() {
    let (_server, address) = s_server(&format!("{SUITE} -nocert -psk {PSK} -rev"));
    let mut connect = Process::start(&mut cardbridge(&format!("--reader sim connect {address}")));
    connect.send(b"stressed\n");
    assert_eq!(connect.finish().ok(), "desserts\n");
}

#[test]
#[ignore = "needs Wine"]
fn it_opens_com10_however_that_is_written() {
    let sim = Sim::start("--pty --card echo");
    let link = format!("{}/com10", std::env::var("CARDBRIDGE_WINE_DEVICES").unwrap());
    let _ = std::fs::remove_file(&link);
    std::os::unix::fs::symlink(&sim.address, link).unwrap();
    for port in ["COM10", "com10:@38400", r"\\.\COM10"] {
        assert_eq!(
            run(cardbridge(&format!("--reader serial:{port} apdu 8001000001AA"))).ok(),
            "AA9000\n"
        );
    }
    run(cardbridge("--reader serial:COM99 info")).fails(1, "Device Manager");
}
