//! Once a PIN has gone to the card, no copy of it is left in a service's memory.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::FileExt;

use cardbridge::{ApduChannel, Key, Options, Reader};

use crate::support::driver::DriverSlot;
use crate::support::process::{Process, Sim};
use crate::support::shared::Shared;

/// The allocator writes over the start of a freed block, so the mark comes late in its APDU.
const MARK: &[u8] = b"pin-73914682-pin";

/// No card knows its instruction, so nothing of it comes back.
fn verify() -> Vec<u8> {
    [&[0x00, 0x20, 0x00, 0x80, 48][..], &[0xFF; 32], MARK].concat()
}

fn copies_in(process: &Process, bytes: &[u8]) -> usize {
    let memory = File::open(format!("/proc/{}/mem", process.id())).unwrap();
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", process.id())).unwrap();
    let count = |line: &str| {
        let (range, _) = line.split_once(" rw")?;
        let (start, end) = range.split_once('-')?;
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let mut region = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut region, start).ok()?;
        Some(region.windows(bytes.len()).filter(|window| *window == bytes).count())
    };
    maps.lines().filter_map(count).sum()
}

#[track_caller]
fn assert_is_clean(service: &Process) {
    assert_ne!(copies_in(service, b"CARDBRIDGE_KEY="), 0, "its memory cannot be read");
    assert_eq!(copies_in(service, MARK), 0);
}

#[tokio::test]
async fn the_drivers_service_keeps_no_pin() {
    for options in ["", "--protocol ccid"] {
        let (sim, folder) = (Sim::start("--card tls-se"), tempfile::tempdir().unwrap());
        let line = format!("{options} pcsc --socket {}/s", folder.path().display());
        let mut service = Process::start(&mut sim.host(&line));
        let mut slot = DriverSlot::connect(service.listening().as_ref(), 0).await;
        slot.watch().await;
        slot.power_on().await.unwrap();
        slot.transmit(&verify()).await.unwrap();
        assert_is_clean(&service);
    }
}

#[tokio::test]
async fn share_keeps_no_pin() {
    let sim = Sim::start("--card tls-se");
    let shared = Shared::start(sim.host("share"));
    let host =
        Reader::open(&shared.selector, Options::default().key(Key::new([7; 16]))).await.unwrap();
    let mut card = host.slot(0).unwrap().connect().await.unwrap();
    card.transmit(&verify()).await.unwrap();
    assert_is_clean(&shared.process);
}

#[test]
fn the_service_for_vpcd_keeps_no_pin() {
    let (sim, vpcd) = (Sim::start("--card tls-se"), TcpListener::bind("127.0.0.1:0").unwrap());
    let service =
        Process::start(&mut sim.host(&format!("pcsc --vpcd {}", vpcd.local_addr().unwrap())));
    let mut socket = vpcd.accept().unwrap().0;
    socket.write_all(&[&[0, verify().len() as u8], &verify()[..]].concat()).unwrap();
    socket.read_exact(&mut [0; 4]).unwrap();
    assert_is_clean(&service);
}
