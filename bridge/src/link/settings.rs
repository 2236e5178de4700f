//! The options that concern the link.

use std::sync::Arc;
use std::time::Duration;

use secure_msg::{Key, KeyIndex, Protocol};

use super::observer::Observer;
use crate::retry::Goal;
use crate::transport::settings::TransportSettings;

#[derive(Debug, Clone)]
pub(crate) struct LinkSettings {
    pub(crate) transport: TransportSettings,
    pub(crate) key: Option<Key>,
    pub(crate) key_index: KeyIndex,
    pub(crate) protocol: Option<Protocol>,
    /// How long a card may work without asking for more time.
    pub(crate) card_time: Duration,
    /// Over a network: how long an open link waits out a silence.
    pub(crate) stall_time: Duration,
    pub(crate) allow_plain: bool,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) reconnect: bool,
    /// Whether the first session waits for a reader that is not there.
    pub(crate) waits: bool,
    pub(crate) only_slot: Option<u8>,
    /// Whether the connector can make more than one transport.
    pub(crate) can_reopen: bool,
    pub(crate) observer: Option<Arc<dyn Observer>>,
    /// What the link's lines in the log start with, so that they tell which of several readers is meant.
    pub(crate) log_prefix: String,
}

impl LinkSettings {
    pub(super) fn first_goal(&self) -> Goal {
        if self.waits && self.can_reopen {
            Goal::AwaitedSession
        } else if self.reconnect {
            Goal::FirstSession
        } else {
            Goal::OnlySession
        }
    }
}

impl Default for LinkSettings {
    fn default() -> Self {
        Self {
            transport: TransportSettings::default(),
            key: None,
            key_index: KeyIndex::User,
            protocol: None,
            card_time: Duration::from_secs(120),
            stall_time: Duration::from_secs(15),
            allow_plain: false,
            keepalive: Some(Duration::from_secs(5)),
            reconnect: false,
            waits: false,
            only_slot: None,
            can_reopen: true,
            observer: None,
            log_prefix: String::new(),
        }
    }
}
