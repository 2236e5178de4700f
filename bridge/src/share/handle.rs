//! The readers that are shared.

use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use secure_msg::Key;
use tokio::sync::watch;

use super::host_keys::{HostKey, HostKeys};
use super::options::ShareOptions;
use super::tenancy::Tenancy;
use super::tickets::Tickets;
use super::wrong_keys::WrongKeys;
use crate::card::slot::Slot;
use crate::reader::control::Identity;
use crate::reader::handle::Reader;
use crate::service::admission::Admission;
use crate::service::readers::handle::Readers;
use crate::service::readers::taking::{NewSlot, NewSlots, Plan, SlotTaker};
use crate::service::tasks::Tasks;
use crate::system::lock;
use crate::text::without_reader_numbers;
use crate::{Error, ErrorKind, Result};

/// A reader tells its count of slots in one byte.
const MAX_SLOTS: usize = 255;
const MAX_UNAUTHENTICATED: usize = 512;
/// How long a connection may stay without proving the key.
pub(super) const AUTHENTICATION_TIME: Duration = Duration::from_secs(10);

/// Readers as one sealed reader. Clones are handles to the same.
#[derive(Clone)]
pub struct Share(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) options: ShareOptions,
    pub(super) host_keys: watch::Sender<HostKeys>,
    pub(super) readers: Readers,
    tasks: Tasks,
    /// It only grows, so a slot keeps its number.
    pub(super) slots: Mutex<Vec<SharedSlot>>,
    /// That of the first reader to join.
    pub(super) identity: OnceLock<Identity>,
    pub(super) admission: Admission,
    pub(super) wrong_keys: WrongKeys,
    pub(super) tickets: Tickets,
    /// Marked whenever a card may have moved, a host has lost one, or a slot has been added.
    pub(super) news: watch::Sender<()>,
}

pub(super) struct SharedSlot {
    pub(super) slot: Slot,
    pub(super) name: String,
    pub(super) tenancy: Arc<Tenancy>,
}

impl Share {
    /// Offers the slots of `readers`. Those that are there now are numbered in the order of their sources,
    /// and any that come later get the next numbers. Until a reader has come, hosts see one empty slot.
    ///
    /// # Errors
    ///
    /// Those of [`Reader::open`], [`Usage`](crate::ErrorKind::Usage) for no reader or too many slots, or
    /// [`PlainNotAllowed`](crate::ErrorKind::PlainNotAllowed) if APDUs would reach a reader
    /// unciphered.
    pub async fn with_readers(readers: &Readers, options: ShareOptions) -> Result<Self> {
        if readers.expected() == 0 {
            return Err(ErrorKind::Usage.with("there is no reader to share"));
        }
        let share = Self::assemble(readers.clone(), options);
        readers.give_to(Arc::downgrade(&share.0))?;
        readers.start().await?;
        Ok(share)
    }

    /// As [`with_readers`](Self::with_readers), for readers that are open. Open them with
    /// [`reconnect`](crate::Options::reconnect), so that they come back after a break.
    ///
    /// # Errors
    ///
    /// The same.
    pub async fn start(readers: &[Reader], options: ShareOptions) -> Result<Self> {
        Self::with_readers(&Readers::new(readers.iter().cloned()), options).await
    }

    /// Until a reader [joins](Self::add_reader) it, hosts see one empty slot.
    pub fn without_readers(options: ShareOptions) -> Self {
        let share = Self::assemble(Readers::none(), options);
        // No other service can have readers that were made just now.
        let _ = share.0.readers.give_to(Arc::downgrade(&share.0));
        share
    }

    fn assemble(readers: Readers, options: ShareOptions) -> Self {
        Self(Arc::new(Shared {
            host_keys: watch::Sender::new(options.key.iter().map(HostKey::common).collect()),
            options,
            readers,
            tasks: Tasks::default(),
            slots: Mutex::default(),
            identity: OnceLock::new(),
            admission: Admission::new(MAX_UNAUTHENTICATED, AUTHENTICATION_TIME),
            wrong_keys: WrongKeys::default(),
            tickets: Tickets::default(),
            news: watch::Sender::new(()),
        }))
    }

    /// Takes one more reader, while hosts are served. Its slots get the next numbers, whatever its own
    /// `number` is. `slot` stands in for [`ShareOptions::slot`].
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start), and [`Usage`](crate::ErrorKind::Usage) for a `number` that is taken.
    pub async fn add_reader(&self, number: usize, reader: &Reader, slot: Option<u8>) -> Result<()> {
        let plan = Plan { chosen: slot.map(|slot| slot.to_string()), ..Plan::default() };
        self.0.readers.add(number, reader, plan).await
    }

    /// Lets in the hosts with these names and keys, in place of those of the last call. The session of a
    /// host whose key is no longer among them ends, and its cards lose their power. The key of
    /// [`ShareOptions::new`] stays.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if one is the all-zero key. Nothing has changed then.
    pub fn set_host_keys(&self, hosts: impl IntoIterator<Item = (String, Key)>) -> Result<()> {
        let mut keys: Vec<_> = self.0.options.key.iter().map(HostKey::common).collect();
        for (name, key) in hosts {
            let name = crate::printable(name.as_bytes());
            if key == Key::new([0; 16]) {
                let message = format!("the key of {name} is all zeros, and public: generate a key");
                return Err(ErrorKind::Usage.with(message));
            }
            keys.push(HostKey { name: Some(name), key });
        }
        self.0.host_keys.send_replace(keys.into());
        Ok(())
    }

    /// The name of each slot, from slot 0.
    pub fn slot_names(&self) -> Vec<String> {
        lock(&self.0.slots).iter().map(|slot| slot.name.clone()).collect()
    }

    /// Waits until every reader has ended for good, and tells why the first did.
    pub async fn failed(&self) -> Error {
        self.0.readers.failed().await
    }

    /// Anyone could prove the all-zero key.
    pub(super) fn require_secret_key(&self, place: &str) -> Result<()> {
        if self.0.options.has_public_key() {
            return Err(ErrorKind::Usage.with(format!(
                "the all-zero host key is public, so it is refused {place}: generate a key"
            )));
        }
        Ok(())
    }
}

impl SlotTaker for Weak<Shared> {
    fn complete_plan(&self, _: usize, plan: &mut Plan) {
        let only_slot = self.upgrade().and_then(|shared| shared.options.only_slot);
        plan.chosen = plan.chosen.take().or(only_slot.map(|slot| slot.to_string()));
        plan.asks_slot_names = true;
        plan.asks_identity = true;
    }

    fn take(&self, new: NewSlots) -> Result<()> {
        let Some(shared) = self.upgrade() else { return Ok(()) };
        let mut slots = lock(&shared.slots);
        let count = slots.len() + new.slots.len();
        if count > MAX_SLOTS {
            let message = format!("{count} slots are over the limit of {MAX_SLOTS}");
            return Err(ErrorKind::Usage.with(message));
        }
        if let Some(identity) = new.identity {
            let _ = shared.identity.set(as_shown(identity, &new.reader));
        }
        let link = new.reader.link();
        for NewSlot { slot, slot_name, .. } in new.slots {
            let number = slots.len();
            let name = slot_name.or(link.capabilities.name.clone());
            let name = name.unwrap_or_else(|| format!("Slot {number}"));
            tracing::info!("slot {number} is {name}");
            if link.is_ordinary() {
                shared.tasks.spawn(follow_name(self.clone(), number, slot.clone()));
            }
            slots.push(SharedSlot { slot, name, tenancy: Arc::default() });
        }
        if new.is_new_reader {
            shared.tasks.spawn(pass_on_news(new.reader, shared.news.clone()));
        }
        shared.news.send_replace(());
        Ok(())
    }
}

async fn pass_on_news(reader: Reader, news: watch::Sender<()>) {
    let mut state = reader.state().clone();
    state.mark_changed();
    while state.changed().await.is_ok() {
        news.send_replace(());
    }
}

/// A PC/SC reader may come back under another name, or another may take its place.
async fn follow_name(shared: Weak<Shared>, number: usize, slot: Slot) {
    let reader_name = || slot.reader().link().capabilities.name;
    let mut state = slot.reader().state().clone();
    let mut known = reader_name();
    while state.changed().await.is_ok() {
        if reader_name() == known {
            continue;
        }
        known = reader_name();
        let Some(name) = slot.name().await.ok().flatten().or(known.clone()) else { continue };
        let Some(shared) = shared.upgrade() else { return };
        tracing::info!("slot {number} is now {name}");
        lock(&shared.slots)[number].name = name;
    }
}

pub(super) async fn identity_of(reader: &Reader) -> Result<Identity> {
    Ok(as_shown(reader.identity().await?, reader))
}

fn as_shown(mut identity: Identity, reader: &Reader) -> Identity {
    if reader.link().is_ordinary() {
        identity.product =
            identity.product.as_deref().map(|name| without_reader_numbers(name).into());
    }
    identity
}
