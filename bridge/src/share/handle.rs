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
use crate::service::readers::Readers;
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
    /// Numbers the slots of `readers` in their order. Open them with
    /// [`reconnect`](crate::Options::reconnect), so that they come back after a break.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for no reader or too many slots, or
    /// [`PlainNotAllowed`](crate::ErrorKind::PlainNotAllowed) if APDUs would reach a reader
    /// unciphered.
    pub async fn start(readers: &[Reader], options: ShareOptions) -> Result<Self> {
        if readers.is_empty() {
            return Err(ErrorKind::Usage.with("there is no reader to share"));
        }
        let share = Self::without_readers(options);
        for (number, reader) in readers.iter().enumerate() {
            share.add_reader(number, reader, None).await?;
        }
        Ok(share)
    }

    /// Until a reader [joins](Self::add_reader) it, hosts see one empty slot.
    pub fn without_readers(options: ShareOptions) -> Self {
        Self(Arc::new(Shared {
            host_keys: watch::Sender::new(options.key.iter().map(HostKey::common).collect()),
            options,
            readers: Readers::default(),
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
        reader.link().check_apdus()?;
        let chosen = match slot.or(self.0.options.only_slot) {
            Some(number) => vec![reader.slot(number)?],
            None => reader.slots()?,
        };
        let mut named = Vec::new();
        for slot in chosen {
            named.push((slot.name().await?.or(reader.link().capabilities.name), slot));
        }
        if self.0.identity.get().is_none() {
            let _ = self.0.identity.set(identity_of(reader).await?);
        }

        let mut slots = lock(&self.0.slots);
        let count = slots.len() + named.len();
        if count > MAX_SLOTS {
            let message = format!("{count} slots are over the limit of {MAX_SLOTS}");
            return Err(ErrorKind::Usage.with(message));
        }
        self.0.readers.add(number, reader, |cause| {
            tracing::warn!("a reader is given up, and its slots stay empty: {cause}");
        })?;
        for (name, slot) in named {
            let name = name.unwrap_or_else(|| format!("Slot {}", slots.len()));
            tracing::info!("slot {} is {name}", slots.len());
            if reader.link().is_ordinary() {
                self.0.readers.spawn(follow_name(
                    Arc::downgrade(&self.0),
                    slots.len(),
                    slot.clone(),
                ));
            }
            slots.push(SharedSlot { slot, name, tenancy: Arc::default() });
        }
        self.0.readers.spawn(pass_on_news(reader.clone(), self.0.news.clone()));
        Ok(())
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
        self.0.readers.all_ended().await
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
    let mut identity = reader.identity().await?;
    if reader.link().is_ordinary() {
        identity.product =
            identity.product.as_deref().map(|name| without_reader_numbers(name).into());
    }
    Ok(identity)
}
