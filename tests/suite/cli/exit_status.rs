//! Success means delivered.

use std::io::Write;

use crate::support::assert_has;
use crate::support::process::{Process, Sim, cardbridge, run};
use crate::support::tls::{Served, back_end};

#[cfg(unix)]
#[test]
fn connect_ends_when_its_output_is_closed_though_its_input_stays_open() {
    use std::io::Read;
    use std::process::Stdio;

    use crate::support::bench::wait_until;

    let served = Served::start(cardbridge("--reader sim serve"));
    let mut command = cardbridge(&format!("--reader sim connect {}", served.address));
    let mut client =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    client.stdin.as_mut().unwrap().write_all(b"hello").unwrap();
    client.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    wait_until("it has ended", || client.try_wait().unwrap().is_some());
    assert_eq!(client.wait().unwrap().code(), Some(1));
}

#[test]
fn connect_fails_when_the_server_had_gone_before_its_data() {
    let forward = back_end(|mut socket| socket.write_all(b"bye").unwrap());
    let served = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    // The card is slow, so that the server is gone before the data has been encrypted.
    let line = format!("--reader sim:tls-se,role=client,delay=300 connect {}", served.address);
    let mut client = Process::start(&mut cardbridge(&line));
    assert_eq!(client.out.take(3), b"bye");
    client.send(&[7; 200]);
    drop(served);
    client.finish().fails(1, "closed before it had taken all");
}

#[test]
fn info_fails_on_a_cut_link_and_calls_no_full_slot_empty() {
    let mut failures = 0;
    for nth in 1..=20 {
        let sim = Sim::start(&format!("--card echo --card echo --fault cut,command,nth={nth}"));
        let info = run(sim.host("info"));
        failures += info.code;
        assert!(info.code == 1 || info.out.matches("\", ATR ").count() == 2, "{nth}: {}", info.out);
    }
    assert!((12..20).contains(&failures), "{failures}");
}

#[test]
fn a_reader_that_wants_a_key_is_answered_with_the_option_for_it() {
    for status in ["F6", "FD"] {
        let sim = Sim::start(&format!(
            "--open --card echo --fault status,with={status},on=power-on,unrun,rate=1"
        ));
        let keyless =
            |more| run(cardbridge(&format!("--reader tcp:{} --allow-plain {more}", sim.address)));
        keyless("apdu 80010000").fails(1, "--key-file");
        assert_has(keyless("info").ok(), "--key-file");
    }
    let sim = Sim::start("--fault status,with=F6,rate=1");
    run(cardbridge(&format!("--reader tcp:{} control wink", sim.address))).fails(1, "--key-file");
}
