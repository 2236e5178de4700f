//! The service behind our pcscd driver. It holds the link and the key, and the driver asks it on a Unix
//! socket.
//!
//! It needs the feature `driver`.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use cardbridge_driver_socket::{Decoder, Header, reply, request};
use secure_msg::Wiped;
use secure_msg::direct::{class, control, item};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use crate::card::channel::ApduChannel;
use crate::card::slot::{Card, Slot};
use crate::link::request::PowerMode;
use crate::link::state::Id;
use crate::reader::control::Identity;
use crate::service::admission::Admission;
use crate::service::follower::Follower;
use crate::service::listener::{Connection, Listener};
use crate::system::{lock, random};
use crate::{Error, ErrorKind, Result};

/// How long a watch is held when nothing happens. pcscd takes this long to stop.
const WATCH_TIME: Duration = Duration::from_millis(400);
/// How often the driver is told that a slow card is still working.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The driver makes two for each slot.
const MAX_CONNECTIONS: usize = 256;
const MAX_NEWCOMERS: usize = 64;
/// The driver connects only when it has a request.
const FIRST_REQUEST_TIME: Duration = Duration::from_secs(10);

/// Answers the driver for `slots`, which are of one reader, and which it numbers from 0. A card is
/// [claimed](crate::Claim) while pcscd has it powered. It returns only when the reader is closed.
pub async fn serve(slots: Vec<Slot>, listener: UnixListener) -> Error {
    let Some(reader) = slots.first().map(|slot| slot.reader().clone()) else {
        return ErrorKind::Usage.with("the reader has no slot");
    };
    let service = Service::default();
    for slot in slots {
        service.add_slot(slot).await;
    }
    tokio::select! {
        end = reader.closed() => end,
        never = service.serve(listener) => match never {},
    }
}

/// What [`serve`] runs, for a reader that may come later. Until then pcscd sees empty slots. Clones are
/// handles to the same.
#[derive(Clone, Default)]
pub struct Service(Arc<Shared>);

#[derive(Default)]
struct Shared {
    slots: Mutex<Vec<Arc<OfferedSlot>>>,
    identity: OnceLock<Identity>,
}

struct OfferedSlot {
    slot: Slot,
    /// Is added to an insertion's number, so that the driver sees another after a restart of this service.
    salt: u64,
    /// pcscd takes a card that it cannot power for mute, until that card leaves. So an insertion whose
    /// card is in other hands is shown as no card.
    hidden: Mutex<Option<Id>>,
}

impl Service {
    /// Offers this as the driver's next slot. All must be of one reader.
    pub async fn add_slot(&self, slot: Slot) {
        if self.0.identity.get().is_none() {
            let _ = self.0.identity.set(slot.reader().identity().await.unwrap_or_default());
        }
        // Half the range is left, so that no insertion's number wraps to 0.
        let salt = random().map_or(0, u64::from_ne_bytes) / 2;
        lock(&self.0.slots).push(Arc::new(OfferedSlot { slot, salt, hidden: Mutex::default() }));
    }

    /// Answers the driver until the future is dropped.
    pub async fn serve(&self, listener: UnixListener) -> Infallible {
        let listener = Listener {
            port: listener,
            admission: Admission::new(MAX_NEWCOMERS, FIRST_REQUEST_TIME),
            max_connections: MAX_CONNECTIONS,
        };
        let handle = |connection| {
            let service = self.clone();
            async move { drop(service.converse(connection).await) }
        };
        listener.run(handle).await
    }

    /// The card that this connection has powered is powered off when it ends.
    async fn converse(self, connection: Connection<UnixListener>) -> io::Result<()> {
        let Connection { mut socket, newcomer, .. } = connection;
        let mut decoder = Decoder::default();
        let first = newcomer.unless_dismissed(receive(&mut socket, &mut decoder)).await;
        drop(newcomer);
        let mut next = first.map_err(|_| io::ErrorKind::TimedOut)?;
        let mut follower = None;
        loop {
            let (asked, data) = next?;
            let offered = lock(&self.0.slots).get(usize::from(asked.slot)).cloned();
            let work = self.answer(offered.as_deref(), asked, data, &mut follower);
            let answer = with_heartbeats(work, &mut socket, asked).await?;
            let insertion = offered.map_or(0, |offered| offered.shown_insertion());
            let (kind, data) = match answer {
                Ok(data) => (reply::DONE, data),
                Err(error) => {
                    tracing::info!("slot {}: {error}", asked.slot);
                    let has_left = insertion != asked.insertion;
                    (if has_left { reply::REMOVED } else { reply::FAILED }, Vec::new())
                }
            };
            let message = Header { kind, slot: asked.slot, insertion }.encode(&Wiped::from(data));
            socket.write_all(&message).await?;
            drop(message);
            next = receive(&mut socket, &mut decoder).await;
        }
    }

    /// `follower` has the card that this connection has powered.
    async fn answer(
        &self,
        offered: Option<&OfferedSlot>,
        asked: Header,
        data: Wiped,
        follower: &mut Option<Follower>,
    ) -> Result<Vec<u8>> {
        let removed = || ErrorKind::CardRemoved.with("the card was removed");
        let Some(offered) = offered else {
            // pcscd was told of more slots than there are now. They stay empty.
            sleep(WATCH_TIME).await;
            return if asked.kind == request::WATCH { Ok(Vec::new()) } else { Err(removed()) };
        };
        let is_current = asked.insertion != 0 && asked.insertion == offered.shown_insertion();
        match (asked.kind, &data[..]) {
            (request::WATCH, _) => offered.watch(asked.insertion).await,
            (request::POWER_OFF, _) => {
                if let Some(follower) = follower.take() {
                    follower.release().await?;
                }
            }
            (request::POWER_ON, _) if is_current => {
                // A reset keeps the claim, so that nobody else gets the card in between.
                follower.take_if(|held| held.insertion() != offered.slot.insertion());
                let follower = follower.get_or_insert_with(|| Follower::new(offered.slot.clone()));
                return Ok(offered.power_on(follower).await?.atr().into());
            }
            (request::TRANSMIT, apdu) if is_current => {
                let mut card = follower.as_ref().and_then(Follower::card).ok_or_else(removed)?;
                return Ok(card.transmit(apdu).await?.into_bytes());
            }
            (request::INSTRUCTION, &[class, code, ref data @ ..]) => {
                return offered.instruct(class, code, data).await;
            }
            (request::ITEM, &[item]) => return Ok(self.item(item).unwrap_or_default().into()),
            (request::POWER_ON | request::TRANSMIT, _) => return Err(removed()),
            _ => return Err(ErrorKind::Usage.with("the driver's request is malformed")),
        }
        Ok(Vec::new())
    }

    fn item(&self, item: u8) -> Option<&str> {
        let identity = self.0.identity.get()?;
        match item {
            item::VENDOR => identity.vendor.as_deref(),
            item::PRODUCT => identity.product.as_deref(),
            item::SERIAL => identity.serial.as_deref(),
            _ => None,
        }
    }
}

async fn receive(socket: &mut UnixStream, decoder: &mut Decoder) -> io::Result<(Header, Wiped)> {
    loop {
        if let Some(message) = decoder.poll_message()? {
            return Ok(message);
        }
        let count = socket.read(decoder.read_buffer()).await?;
        decoder.handle_read(count)?;
    }
}

/// Tells the driver, as long as `work` takes, that its request is still in hand.
async fn with_heartbeats<T>(
    work: impl Future<Output = T>,
    socket: &mut UnixStream,
    asked: Header,
) -> io::Result<T> {
    let mut work = pin!(work);
    loop {
        if let Ok(answer) = timeout(HEARTBEAT, &mut work).await {
            return Ok(answer);
        }
        socket.write_all(&Header { kind: reply::WAIT, ..asked }.encode(&[])).await?;
    }
}

impl OfferedSlot {
    /// The insertion as the driver numbers it, or 0 for no card.
    fn shown_insertion(&self) -> u64 {
        match self.slot.insertion() {
            Some(insertion) if !self.is_hidden() => self.salt + insertion.number(),
            _ => 0,
        }
    }

    fn is_hidden(&self) -> bool {
        let hidden = *lock(&self.hidden);
        hidden.is_some() && hidden == self.slot.insertion()
    }

    async fn watch(&self, known: u64) {
        let follower = Follower::new(self.slot.clone());
        if self.shown_insertion() != known {
            return;
        }
        let _ = timeout(WATCH_TIME, follower.moved()).await;
        if self.is_hidden() && self.power_on(&follower).await.is_ok() {
            tracing::info!("slot {}: the card is free again", self.slot.number());
        }
    }

    async fn power_on(&self, follower: &Follower) -> Result<Card> {
        let card = follower.power_on(PowerMode::Reset).await;
        let is_in_other_hands = card.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy);
        *lock(&self.hidden) = if is_in_other_hands { follower.insertion() } else { None };
        card
    }

    /// The answer is the reader's status and data.
    async fn instruct(&self, class: u8, code: u8, data: &[u8]) -> Result<Vec<u8>> {
        let own_slot = [self.slot.number()];
        let data = match (class, code, data) {
            (class::PROTOCOL, ..) => {
                let message = "PC/SC programs may not touch the link or its keys";
                return Err(ErrorKind::Usage.with(message));
            }
            // A PC/SC program that gives no number means the slot that it is connected to.
            (class::CONTROL, control::SLOT_NAME, []) => &own_slot,
            _ => data,
        };
        let (status, data) = self.slot.reader().instruction(class, code, data).await?;
        Ok([&[status], &data[..]].concat())
    }
}
