//! Finding readers.

use std::time::Duration;

use super::found::Found;
use super::settings::TransportSettings;
use crate::{Error, Result};

/// What [`list`](crate::list) saw.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Listing {
    /// The readers.
    pub readers: Vec<Found>,
    /// Why a bus or an adapter could not be looked at.
    pub notes: Vec<Error>,
}

pub(crate) async fn survey(settings: &TransportSettings, scan_time: Duration) -> Listing {
    let _unused_in_some_builds = (settings, scan_time);
    let buses: [Result<Vec<Found>>; _] = [
        #[cfg(feature = "usb")]
        super::usb::list().await,
        #[cfg(feature = "ble")]
        super::ble::list(settings, scan_time.min(crate::system::LONGEST_WAIT)).await,
        #[cfg(feature = "pcsc")]
        super::pcsc::list("", settings.timeout).await,
    ];
    let mut listing = Listing::default();
    for bus in buses {
        match bus {
            Ok(readers) => listing.readers.extend(readers),
            Err(note) => listing.notes.push(note),
        }
    }
    listing
}
