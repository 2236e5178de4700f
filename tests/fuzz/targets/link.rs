//! A BLE reader that sends the host anything.

use std::collections::VecDeque;
use std::time::Duration;

use cardbridge::scp03::{ChannelOptions, KeySet, SecureChannel};
use cardbridge::transport::gatt::{Gatt, GattTransport, Notifier, Uuid};
use cardbridge::{ApduChannel, Key, Options, Protocol, Reader, async_trait};
use secure_msg::{ble, ccid, direct};
use tokio::time::timeout;

use super::{protocol, steps};

/// Answers each write with the input's next steps.
struct Radio(VecDeque<(u8, Vec<u8>)>, Notifier);

#[async_trait]
impl Gatt for Radio {
    async fn subscribe(&mut self, _: Uuid) -> cardbridge::Result<()> {
        Ok(())
    }

    async fn read(&mut self, _: Uuid) -> cardbridge::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    async fn write(&mut self, to: Uuid, command: &[u8]) -> cardbridge::Result<()> {
        let service = ble::SERVICES.iter().find(|service| service.command == to.as_u128()).unwrap();
        while let Some((choice, bytes)) = self.0.pop_front() {
            let asked = ccid::Message::parse(command)
                .or(ccid::Message::parse(command.get(5..).unwrap_or_default()));
            let direct = |code, data: &[u8]| {
                direct::Message::response(0, direct::Status(code), data).encode().unwrap()
            };
            let (uuid, value) = match (choice % 6, &bytes[..], asked) {
                (0, [status, error, block, data @ ..], Ok(asked)) => {
                    let mut reply = asked.reply(ccid::Icc::Active, ccid::Outcome::Done, data);
                    reply.parameters = [*status, *error, *block];
                    let reply = reply.encode().unwrap();
                    (
                        service.response,
                        if service.protocol == Protocol::Ccid { reply } else { direct(0, &reply) },
                    )
                }
                (0 | 1, [code, data @ ..], _) => (service.response, direct(*code, data)),
                (2, [class, code, data @ ..], _) => {
                    (service.event, direct::Message::event(*class, *code, data).encode().unwrap())
                }
                (3, ..) => (service.event, bytes),
                _ => (service.response, bytes),
            };
            self.1.notify(Uuid::from_u128(uuid), value);
            if choice & 0x80 == 0 {
                break;
            }
        }
        Ok(())
    }
}

pub(crate) async fn run(input: &[u8], options: Options) {
    let Some((&mode, input)) = input.split_first() else { return };
    let (notifier, notifications) = Notifier::new();
    let radio =
        Radio(steps(input).map(|(choice, bytes)| (choice, bytes.into())).collect(), notifier);
    let uuids = ble::SERVICES[..2]
        .iter()
        .flat_map(|s| [s.command, s.response, s.event])
        .map(Uuid::from_u128);
    let transport =
        GattTransport::new(radio, notifications, &uuids.collect::<Vec<_>>(), 517).unwrap();
    let mut options = options.allow_plain(true);
    if mode & 2 != 0 {
        options = options.protocol(protocol(mode));
    }
    if mode == 0xFF {
        options = options.key(Key::new([9; 16]));
    }
    let Ok(reader) = Reader::with_transport(transport, options).await else { return };
    assert_ne!(mode, 0xFF, "a reader without the key was believed");
    let mut events = reader.events();
    let _ = async {
        let mut card = reader.slot(mode >> 6)?.connect().await?;
        let _ = (card.name(), card.exchange(&[0, 0xB0, 0, 0, 0]).await, reader.identity().await);
        SecureChannel::open(card, &ChannelOptions::new(KeySet::factory())).await
    }
    .await;
    let _ = timeout(Duration::from_secs(20), reader.closed()).await;
    reader.close().await;
    while let Some(event) = events.next().await {
        event.tag();
    }
}
