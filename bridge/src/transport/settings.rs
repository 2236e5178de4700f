//! The settings that concern a transport.

use std::time::Duration;

#[derive(Debug, Clone)]
pub(crate) struct TransportSettings {
    /// How long the reader has for each step.
    pub(crate) timeout: Duration,
    pub(crate) write_size: Option<usize>,
    #[cfg_attr(not(feature = "ble"), allow(dead_code))]
    pub(crate) adapter: Option<String>,
    /// After how long an idle PC/SC card is left to the machine's other programs.
    #[cfg_attr(not(feature = "pcsc"), allow(dead_code))]
    pub(crate) yield_after: Option<Duration>,
}

impl Default for TransportSettings {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(5), write_size: None, adapter: None, yield_after: None }
    }
}
