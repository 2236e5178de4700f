//! Looking out for readers that are plugged in later.

use super::interface::Connector;
use super::settings::TransportSettings;
use crate::Result;

/// Finds the readers that match a selector, as they come. [`Selector::watch`](crate::Selector::watch)
/// makes one.
pub struct Watch {
    #[cfg(feature = "pcsc")]
    lookout: super::pcsc::Lookout,
}

impl Watch {
    /// `None` in a build without PC/SC.
    pub(super) fn of_pcsc(wanted: &str, settings: &TransportSettings) -> Option<Self> {
        let _unused_in_some_builds = (wanted, settings);
        cfg!(feature = "pcsc").then(|| Self {
            #[cfg(feature = "pcsc")]
            lookout: super::pcsc::Lookout::new(wanted, settings),
        })
    }

    /// Looks once, and gives a selector and a connector for each matching reader that no connector of
    /// this process has. Open them with [`reconnect`](crate::Options::reconnect): a connector whose
    /// reader has left takes the next one that matches, which is then not new.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound), [`Forbidden`](crate::ErrorKind::Forbidden) or
    /// [`Timeout`](crate::ErrorKind::Timeout) if the service cannot be asked, or
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if its library is missing.
    pub async fn new_readers(&mut self) -> Result<Vec<(String, Box<dyn Connector>)>> {
        #[cfg(feature = "pcsc")]
        return self.lookout.new_readers().await;
        #[cfg(not(feature = "pcsc"))]
        Ok(Vec::new())
    }
}
