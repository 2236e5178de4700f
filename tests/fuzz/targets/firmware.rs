//! A host that sends the simulated firmware anything.

use std::time::Duration;

use cardbridge::Protocol;
use device_sim::{Config, Simulator};
use secure_msg::{ccid, direct};
use tokio::time::timeout;

use super::{open, protocol, steps};

pub(super) async fn run(input: &[u8]) {
    let mut config = Config::with_cards(["echo,delay=600", "echo", "empty"]).unwrap();
    config.open = true;
    let simulator = Simulator::start(config).await.unwrap();
    let mut host = simulator.connect().await;
    for (choice, bytes) in steps(input) {
        let inner = |kind, slot: u8, data| {
            ccid::Message::new(kind, slot % 4, choice, data).encode().unwrap()
        };
        let direct = |class, code, data: &[u8]| {
            direct::Message::command(class, code, data).encode().unwrap()
        };
        match (choice % 8, bytes) {
            (2, [class, code, data @ ..]) => {
                host.write(Protocol::Direct, direct(*class, *code, data)).await
            }
            (3, [kind, slot, data @ ..]) => {
                host.write(Protocol::Ccid, inner(*kind, *slot, data)).await
            }
            (4, [kind, slot, data @ ..]) => {
                host.write(Protocol::Direct, direct(0xCC, choice >> 7, &inner(*kind, *slot, data)))
                    .await
            }
            (5, _) => drop(simulator.remove(choice >> 6).await),
            (6, _) => drop(simulator.insert(choice >> 6).await),
            _ => host.write(protocol(choice), bytes.into()).await,
        }
        while let Ok(Some(_)) =
            timeout(Duration::from_millis((choice & 0x38).into()) * 10, host.read()).await
        {}
    }
    drop(host);
    open(&simulator).await;
}
