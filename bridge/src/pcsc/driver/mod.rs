//! The service behind our pcscd driver. It holds the link and the key, and the driver asks it on a Unix
//! socket.
//!
//! It needs the feature `driver`.

mod conversation;
// It is public only for the command line.
#[cfg(feature = "files")]
#[doc(hidden)]
pub mod install;
mod offered;

use std::convert::Infallible;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use secure_msg::direct::item;
use tokio::net::UnixListener;

use self::conversation::converse;
use self::offered::OfferedSlot;
use crate::card::slot::Slot;
use crate::reader::control::Identity;
use crate::service::admission::Admission;
use crate::service::listener::{BASE_RESERVE, Listener};
use crate::service::readers::handle::Readers;
use crate::service::readers::taking::{NewSlots, Plan, SlotTaker};
use crate::system::lock;
use crate::{Error, ErrorKind, Result};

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
    /// They are followed for as long as the service lives.
    _readers: Option<Readers>,
}

impl Shared {
    fn offer(&self, identity: Option<Identity>, slots: impl IntoIterator<Item = Slot>) {
        if let Some(identity) = identity {
            let _ = self.identity.set(identity);
        }
        lock(&self.slots).extend(slots.into_iter().map(|slot| Arc::new(OfferedSlot::new(slot))));
    }
}

impl SlotTaker for Weak<Shared> {
    fn complete_plan(&self, _: usize, plan: &mut Plan) {
        plan.asks_identity = true;
    }

    fn take(&self, new: NewSlots) -> Result<()> {
        if let Some(shared) = self.upgrade() {
            shared.offer(new.identity, new.slots.into_iter().map(|new| new.slot));
        }
        Ok(())
    }
}

impl Service {
    /// Offers the slots of `readers` as they come. The driver names them all after the first reader.
    ///
    /// # Errors
    ///
    /// Those of [`Reader::open`](crate::Reader::open), [`Usage`](ErrorKind::Usage) for a slot that the
    /// reader lacks, or [`PlainNotAllowed`](ErrorKind::PlainNotAllowed) if APDUs would travel unciphered.
    pub async fn with_readers(readers: &Readers) -> Result<Self> {
        let service =
            Self(Arc::new(Shared { _readers: Some(readers.clone()), ..Shared::default() }));
        readers.give_to(Arc::downgrade(&service.0))?;
        readers.start().await?;
        Ok(service)
    }

    /// Offers this as the driver's next slot. All must be of one reader.
    pub async fn add_slot(&self, slot: Slot) {
        let identity = match self.0.identity.get() {
            Some(_) => None,
            None => Some(slot.reader().identity().await.unwrap_or_default()),
        };
        self.0.offer(identity, [slot]);
    }

    /// Answers the driver until the future is dropped.
    pub async fn serve(&self, listener: UnixListener) -> Infallible {
        let listener = Listener {
            port: listener,
            admission: Admission::new(MAX_NEWCOMERS, FIRST_REQUEST_TIME),
            max_connections: MAX_CONNECTIONS,
            reserve: &|| BASE_RESERVE,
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
