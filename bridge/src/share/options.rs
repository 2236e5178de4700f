//! The caller's choices for a shared reader, and what it is told of each host.

use std::sync::Arc;
use std::time::Duration;

use secure_msg::Key;

use crate::Error;
use crate::system::LONGEST_WAIT;

/// How to share readers.
#[derive(Clone)]
#[must_use]
pub struct ShareOptions {
    pub(super) key: Option<Key>,
    pub(super) yield_after: Option<Duration>,
    pub(super) allows_reader_commands: bool,
    pub(super) only_slot: Option<u8>,
    pub(super) silence: Duration,
    pub(super) on_report: Arc<dyn Fn(&HostReport) + Send + Sync>,
}

/// One host's visit, from its connection to its end.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HostReport {
    /// Its address.
    pub peer: String,
    /// The name of its key, if it has [one of its own](super::Share::set_host_keys).
    pub name: Option<String>,
    /// How many APDUs it sent.
    pub apdus: u64,
    /// How long it stayed.
    pub time: Duration,
    /// Why it was dropped, unless it left by itself.
    pub error: Option<Error>,
}

impl ShareOptions {
    /// `key` is the one that hosts must prove.
    pub fn new(key: Key) -> Self {
        Self { key: Some(key), ..Self::without_common_key() }
    }

    /// No host gets in but those that are [given a key of their own](super::Share::set_host_keys).
    pub fn without_common_key() -> Self {
        Self {
            key: None,
            yield_after: None,
            allows_reader_commands: false,
            only_slot: None,
            silence: Duration::from_secs(20),
            on_report: Arc::new(|_| ()),
        }
    }

    /// A host that has sent its card nothing for this long loses it when another host asks, and sees a
    /// removed card. By default a host keeps its card.
    pub fn yield_after(self, time: Duration) -> Self {
        Self { yield_after: Some(time), ..self }
    }

    /// Passes on every command of class `FF`. Those are for the reader itself, and some change its
    /// settings for good. By default only those that PC/SC defines for cards are passed on.
    pub fn allow_reader_commands(self, allow: bool) -> Self {
        Self { allows_reader_commands: allow, ..self }
    }

    /// Shares this slot of each reader, and no other.
    pub fn slot(self, slot: u8) -> Self {
        Self { only_slot: Some(slot), ..self }
    }

    /// After how long a silent host is dropped; 20 s by default. By default a host's keep-alive comes
    /// every 5 s, so a shorter time drops hosts that are well.
    pub fn silence(self, time: Duration) -> Self {
        Self { silence: time.min(LONGEST_WAIT), ..self }
    }

    /// Calls `report` whenever a host that had proved the key has gone.
    pub fn on_report(self, report: impl Fn(&HostReport) + Send + Sync + 'static) -> Self {
        Self { on_report: Arc::new(report), ..self }
    }

    pub(super) fn has_public_key(&self) -> bool {
        self.key == Some(Key::new([0; 16]))
    }
}
