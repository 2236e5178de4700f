//! A TLS client and a card that both send the relay anything.

use std::collections::VecDeque;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{Response, StatusWord};
use device_sim::{Card, Config, Simulator, Slot};
use secure_msg::apdu::Command;
use secure_msg::atr;
use tokio::io::AsyncWriteExt;

use super::{client_hello, open, record, steps};

/// Answers as the input says, once the relay has taken it into service.
struct Puppet(VecDeque<Response>, bool);

impl Card for Puppet {
    fn power_on(&mut self) -> Vec<u8> {
        atr::Atr::build(true, b"puppet").unwrap()
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        self.1 |= command.header[1] == 0xD8 && !command.data.is_empty();
        self.1.then(|| self.0.pop_front()).flatten().unwrap_or(StatusWord::OK.into())
    }
}

pub(super) async fn run(input: &[u8]) {
    const STATUSES: [u16; 8] = [0x9000, 0x9001, 0x9002, 0x9F10, 0x6110, 0x6C10, 0x6D02, 0x6D16];
    let (mut from_client, mut answers) = (Vec::new(), VecDeque::new());
    for (choice, bytes) in steps(input) {
        match choice & 3 {
            0 => from_client.extend(bytes),
            1 => from_client.extend(record(20 + (choice >> 2 & 3), bytes)),
            2 => from_client.extend(client_hello(bytes)),
            _ => answers.push_back(Response::new(
                bytes.into(),
                StatusWord(STATUSES[usize::from(choice >> 5)]),
            )),
        }
    }
    let mut config = Config::with_cards(["empty", "tls-se,name=real"]).unwrap();
    config.slots[0] = Slot::new(Puppet(answers, false));
    let reader = open(&Simulator::start(config).await.unwrap()).await;
    let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
    let (mut client, server) = tokio::io::duplex(1 << 20);
    client.write_all(&from_client).await.unwrap();
    relay.accept(server).await;
}
