//! A faulty reader behind `share`, whose host serves the driver: the fuzzer picks the faults, and what
//! the driver asks.

use std::time::Duration;

use cardbridge::share::{Share, ShareOptions};
use cardbridge::{Key, Reader, driver};
use cardbridge_driver_socket::{Decoder, Header, reply, request};
use device_sim::{Config, Simulator};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::time::sleep;

use super::{keyed, steps};

const FAULTS: [&str; 8] = [
    "drop,response",
    "repeat,response",
    "change,command",
    "change,response",
    "cut,command",
    "change,event",
    "status,with=FB",
    "ccid-error,with=FE",
];

pub(super) async fn run(input: &[u8]) {
    let Some((faults, input)) = input.split_first_chunk::<3>() else { return };
    let mut config = Config::with_cards(["echo", "echo"]).unwrap();
    // The start takes a dozen frames, and the faults are for what follows it.
    let fault =
        |choice: &u8| format!("{},nth={}", FAULTS[usize::from(choice % 8)], 16 + choice / 8);
    config.faults = faults.iter().map(|choice| fault(choice).parse().unwrap()).collect();
    let simulator = Simulator::start(config).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let Some(()) = serve(&simulator, UnixListener::bind(&path).unwrap()).await else { return };

    let mut socket = UnixStream::connect(&path).await.unwrap();
    let mut insertions = [0; 3];
    for (choice, data) in steps(input) {
        let slot = choice / 8 % 3;
        let echo = [&[0x80, 0x01, 0, 0, data.len() as u8], data].concat();
        let (kind, payload) = match choice % 8 {
            0 => (request::TRANSMIT, &echo[..]),
            7 => {
                let _ = (simulator.remove(slot).await, simulator.insert(slot).await);
                continue;
            }
            kind => (kind, data),
        };
        let asked = Header { kind, slot, insertion: insertions[usize::from(slot)] };
        let Some((answer, response)) = ask(&mut socket, asked, payload).await else { break };
        insertions[usize::from(slot)] = answer.insertion;
        if (choice % 8, answer.kind) == (0, reply::DONE) {
            assert_eq!(response, [data, &[0x90, 0]].concat());
        }
    }
    drop(socket);
    sleep(Duration::from_secs(200)).await;
    assert_eq!(simulator.powered().await, [false; 2], "a card has outlasted its user");
}

/// `None` if a fault has struck the start.
async fn serve(simulator: &Simulator, socket: UnixListener) -> Option<()> {
    // With a timer always near, the virtual clock does not jump far while bytes are on their way.
    tokio::spawn(async {
        loop {
            sleep(Duration::from_millis(200)).await;
        }
    });
    let reader = Reader::with_connector(simulator.clone(), keyed().reconnect(true)).await.ok()?;
    let share = Share::start(&[reader], ShareOptions::new(Key::new([0; 16]))).await.ok()?;
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let selector = format!("tcp:{}", port.local_addr().unwrap());
    tokio::spawn(async move { share.serve(port).await });
    let host = Reader::open(&selector, keyed().reconnect(true)).await.ok()?;
    tokio::spawn(driver::serve(host.slots().ok()?, socket));
    Some(())
}

async fn ask(socket: &mut UnixStream, asked: Header, data: &[u8]) -> Option<(Header, Vec<u8>)> {
    let mut decoder = Decoder::default();
    socket.write_all(&asked.encode(data)).await.ok()?;
    loop {
        match decoder.poll_message().unwrap() {
            Some((header, _)) if header.kind == reply::WAIT => {}
            Some((header, data)) => return Some((header, data.to_vec())),
            None => {
                let count = socket.read(decoder.read_buffer()).await.ok()?;
                decoder.handle_read(count).ok()?;
            }
        }
    }
}
