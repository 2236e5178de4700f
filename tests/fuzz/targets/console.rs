//! Any lines to the simulator's console, while a host uses the reader.

#[path = "../../../device-sim/src/console.rs"]
#[expect(dead_code, reason = "the lines do not come from stdin")]
mod program;

use cardbridge::{ApduChannel, Reader};
use device_sim::{Config, Simulator};

use super::{keyed, open, steps};

/// A line starts with one of these, which would take the fuzzer long to spell.
const STARTS: [&str; 8] =
    ["", "remove ", "insert ", "insert 0 tls-se", "insert 1 echo", "event ", "sleep", "restart"];
/// These options would open files and sockets.
const OUTSIDE: [&str; 5] = ["key=", "cert=", "ca=", "listen=", "connect="];

pub(super) async fn run(input: &[u8]) {
    let simulator = Simulator::start(Config::with_cards(["echo", "empty"]).unwrap()).await.unwrap();
    let reader = Reader::with_connector(simulator.clone(), keyed().reconnect(true)).await.unwrap();
    for (choice, bytes) in steps(input) {
        let line = [STARTS[usize::from(choice & 7)], &String::from_utf8_lossy(bytes)].concat();
        if !OUTSIDE.iter().any(|option| line.contains(option)) {
            let _ = program::obey(&simulator, &line).await;
        }
        if choice & 8 != 0
            && let Ok(slot) = reader.slot(choice >> 7)
            && let Ok(mut card) = slot.connect().await
        {
            let _ = card.transmit(&[0x80, 1, 0, 0]).await;
        }
    }
    reader.close().await;
    program::obey(&simulator, "insert 0 echo").await.unwrap();
    let mut card = open(&simulator).await.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(card.transmit(&[0x80, 1, 0, 0, 1, 7]).await.unwrap().data, [7]);
}
