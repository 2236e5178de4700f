//! A host with no key that sends a shared reader anything.

use std::time::Duration;

use cardbridge::Key;
use cardbridge::share::{Share, ShareOptions};
use device_sim::{Config, Simulator};
use secure_msg::stream::encode_frame;
use secure_msg::{Endpoint, Protocol, ccid, direct};
use tokio::io::AsyncWriteExt;
use tokio::time::sleep;

use super::{open, steps};

pub(super) async fn run(input: &[u8]) {
    let simulator = Simulator::start(Config::with_cards(["echo"]).unwrap()).await.unwrap();
    let share = Share::start(&[open(&simulator).await], ShareOptions::new(Key::new([7; 16])))
        .await
        .unwrap();
    let (mut keyless, far) = tokio::io::duplex(1 << 16);
    let served = tokio::spawn(share.serve_stream(far, "192.0.2.1:9".parse().unwrap()));
    for (choice, bytes) in steps(input) {
        let mut wire = Vec::new();
        let mut frame = |protocol, frame: Result<Vec<u8>, _>| {
            encode_frame(protocol, Endpoint::Command, &frame.unwrap(), &mut wire)
        };
        match (choice % 4, bytes) {
            (1, [class, code, data @ ..]) => {
                frame(Protocol::Direct, direct::Message::command(*class, *code, data).encode())
            }
            (2, [kind, slot, data @ ..]) => {
                frame(Protocol::Ccid, ccid::Message::new(*kind, *slot, choice, data).encode())
            }
            _ => wire.extend(bytes),
        }
        let _ = keyless.write_all(&wire).await;
        sleep(Duration::from_millis((choice & 0xFC).into())).await;
        assert_eq!(simulator.powered().await, [false], "a host with no key has powered a card");
    }
    served.await.unwrap();
}
