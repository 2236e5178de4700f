//! A log that nobody reads stops no service.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use crate::support::bench::wait_until;
use crate::support::process::{PATIENCE, Sim, cardbridge, program, run};
use crate::support::shared::HOST_KEY;

/// A service whose stderr is a pipe that is not read. It is killed when dropped.
struct Unheard {
    child: Child,
    address: String,
}

impl Unheard {
    fn start(mut command: Command) -> Self {
        command.arg("--listen=0").stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Self { address: line["listening on ".len()..].into(), child }
    }
}

impl Drop for Unheard {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn share_goes_on_answering_cuts_the_power_and_exits() {
    let mut sim = Sim::start("--card echo");
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, HOST_KEY).unwrap();
    let mut share =
        Unheard::start(sim.host(&format!("-vv share --host-key-file {}", key.path().display())));
    // Each APDU is two lines of over 50 bytes, which is more than a pipe and the queue hold.
    let mut host = cardbridge(&format!("--reader tcp:{} apdu", share.address));
    host.env("CARDBRIDGE_KEY", HOST_KEY).args(["80010000"; 4000]);
    assert_eq!(run(host).ok().lines().count(), 4000);
    wait_until("the card is off", || sim.power() == "off");
    run(program(&format!("kill -TERM {}", share.child.id()))).ok();
    wait_until("it has ended", || share.child.try_wait().unwrap().is_some());
    assert!(share.child.wait().unwrap().success());
}

#[test]
fn the_log_later_says_how_many_lines_it_has_dropped() {
    const REQUESTS: u64 = 1500;
    let mut service = Unheard::start(cardbridge("--reader sim --json smarttp"));
    let request = format!("GET /{} HTTP/1.1\r\nHost: foreign.example\r\n\r\n", "x".repeat(200));
    for _ in 0..REQUESTS {
        let mut socket = TcpStream::connect(&service.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_to_end(&mut Vec::new()).unwrap();
    }
    let mut refusals = 0;
    for line in BufReader::new(service.child.stderr.take().unwrap()).lines() {
        let line: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
        refusals += u64::from(line["message"].as_str().unwrap().contains("is refused"));
        if let Some(dropped) = line["dropped"].as_u64() {
            return assert_eq!(refusals + dropped, REQUESTS);
        }
        assert!(refusals < REQUESTS, "no line was dropped");
    }
    panic!("the service has ended");
}
