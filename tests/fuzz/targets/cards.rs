//! Any APDUs to the simulated cards. One's records go to another, so that real handshakes happen.

use cardbridge::scp03::{ChannelOptions, KeySet, SecureChannel};
use cardbridge::{ApduChannel, Card, Options, Reader};
use secure_msg::apdu::Command;

use super::transfer::process;
use super::{record_len, steps};

pub(super) async fn run(input: &[u8]) {
    let reader = Reader::open(
        "sim:tls-se,app=web+tls-se,role=client+scp03+tls-se,t0,buffer=512",
        Options::default(),
    );
    let reader = reader.await.unwrap();
    let mut cards = Vec::new();
    for slot in reader.slots().unwrap() {
        cards.push(slot.connect().await.unwrap());
    }
    let mut channel = None;
    let mut output = Vec::new();
    for (choice, bytes) in steps(input) {
        let card = &mut cards[usize::from(choice & 3)];
        let apdu = match (choice >> 2 & 7, bytes) {
            (0, [class, code, p1, p2, data @ ..]) => {
                Command::new([*class, *code, *p1, *p2], data).encode()
            }
            (1, [operation, patch @ ..]) => {
                let mut record: Vec<u8> = output.drain(..record_len(&output)).collect();
                if let Some((&at, patch)) = patch.split_first() {
                    record
                        .iter_mut()
                        .skip(at.into())
                        .zip(patch)
                        .for_each(|(byte, change)| *byte ^= change);
                }
                Command::new([0, 0xD8, operation % 3, 3], &record).encode()
            }
            (2, _) => Command::new([0, 0xD8, 2, 3], &[bytes, &[23]].concat()).encode(),
            (3, _) => {
                channel =
                    SecureChannel::open(cards[2].clone(), &ChannelOptions::new(KeySet::factory()))
                        .await
                        .ok();
                continue;
            }
            (4, [class, code, p1, p2, data @ ..]) if channel.is_some() => {
                let apdu = Command::new([*class, *code, *p1, *p2], data).encode().unwrap();
                let _ = channel.as_mut().unwrap().transmit(&apdu).await;
                continue;
            }
            (5, _) => {
                shake_hands(&mut cards, usize::from(choice >> 7) * 3).await;
                continue;
            }
            (6, [object, flags, data @ ..]) => {
                card.transmit(b"\x00\x20\x00\x00\x040000").await.unwrap();
                Command::new([0, 0xE2, object % 4, *flags], data).encode()
            }
            _ => Ok([bytes, &[0; 4][bytes.len().min(4)..]].concat()),
        };
        let mut response = card.transmit(&apdu.unwrap()).await.expect("the card still answers");
        while let [0x61 | 0x9F, len] = response.status.bytes()
            && choice & 3 != 2
        {
            output.append(&mut response.data);
            response = card.transmit(&[0, 0xC0, 0, 0, len]).await.unwrap();
        }
        output.append(&mut response.data);
    }
}

/// Opens a session between the client card and a server card, so that later steps start there.
async fn shake_hands(cards: &mut [Card], server: usize) {
    process(&mut cards[server], &[]).await;
    let mut flight = process(&mut cards[1], &[]).await;
    for slot in [server, 1, server] {
        let mut records = std::mem::take(&mut flight);
        while !records.is_empty() {
            let record: Vec<_> = records.drain(..record_len(&records).max(1)).collect();
            flight.extend(process(&mut cards[slot], &record).await);
        }
    }
}
