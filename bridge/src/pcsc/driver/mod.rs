//! The service behind our pcscd driver. It holds the link and the key, and the driver asks it on a Unix
//! socket.
//!
//! It needs the feature `driver`.

mod conversation;
mod offered;

use std::convert::Infallible;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use secure_msg::direct::item;
use tokio::net::UnixListener;

use self::conversation::converse;
use self::offered::OfferedSlot;
use crate::card::slot::Slot;
use crate::reader::control::Identity;
use crate::service::admission::Admission;
use crate::service::listener::Listener;
use crate::system::lock;
use crate::{Error, ErrorKind};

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

impl Service {
    /// Offers this as the driver's next slot. All must be of one reader.
    pub async fn add_slot(&self, slot: Slot) {
        if self.0.identity.get().is_none() {
            let _ = self.0.identity.set(slot.reader().identity().await.unwrap_or_default());
        }
        lock(&self.0.slots).push(Arc::new(OfferedSlot::new(slot)));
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
            async move { drop(converse(&service, connection).await) }
        };
        listener.run(handle).await
    }

    fn offered(&self, slot: u8) -> Option<Arc<OfferedSlot>> {
        lock(&self.0.slots).get(usize::from(slot)).cloned()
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
