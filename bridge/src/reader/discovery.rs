//! Finding and reaching readers with the caller's [`Options`].

use std::time::Duration;

use super::options::Options;
use crate::Result;
use crate::transport::discovery::{Listing, survey};
use crate::transport::interface::Connector;
use crate::transport::selector::Selector;
use crate::transport::watch::Watch;

/// Looks for USB and PC/SC readers, and listens for BLE readers for `scan_time`.
pub async fn list(options: &Options, scan_time: Duration) -> Listing {
    survey(&options.link.transport, scan_time).await
}

impl Selector {
    /// What opens transports to this reader. For `sim` it starts the simulator.
    ///
    /// # Errors
    ///
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if this build lacks the transport, or
    /// [`Usage`](crate::ErrorKind::Usage) for a simulator that is described wrongly.
    pub async fn connector(&self, options: &Options) -> Result<Box<dyn Connector>> {
        self.connector_with(&options.link.transport).await
    }

    /// What finds the readers that match, now and later. Only `pcsc` has one.
    pub fn watch(&self, options: &Options) -> Option<Watch> {
        self.watch_with(&options.link.transport)
    }
}
