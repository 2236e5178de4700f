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
    pub(super) key: Key,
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
        Self { key, only_slot: None, silence: Duration::from_secs(20), on_report: Arc::new(|_| ()) }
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
        self.key == Key::new([0; 16])
    }
}
