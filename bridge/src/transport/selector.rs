//! The text that names a reader.

use std::fmt;
use std::str::FromStr;

use secure_msg::Key;

use super::interface::Connector;
use super::settings::TransportSettings;
use super::watch::Watch;
use crate::{Error, ErrorKind, Result};

const KINDS: &str = "sim[:CARD], usb[:SERIAL], ble[:NAME-OR-ID], net:HOST[:PORT], tcp:HOST:PORT, \
                     serial:PATH[@BAUD] or pcsc[:NAME]";

/// Names a reader: `sim[:CARD]`, `usb[:SERIAL]`, `ble[:NAME-OR-ID]`, `net:HOST[:PORT]`,
/// `tcp:HOST:PORT`, `serial:PATH[@BAUD]` or `pcsc[:NAME]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Selector {
    kind: String,
    name: String,
}

impl Selector {
    /// Whether this is the simulator inside this process.
    pub fn is_simulator(&self) -> bool {
        self.kind == "sim"
    }

    /// The key to use if none is given. Only the simulator inside this process has one.
    pub fn default_key(&self) -> Option<Key> {
        self.is_simulator().then(|| Key::new([0; 16]))
    }

    /// The selectors of everything that this one matches. PC/SC shows each slot as a reader of its own,
    /// so there it may be several. Any other selector stands for itself.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if PC/SC is not there, or has no such reader.
    pub async fn expand(&self) -> Result<Vec<String>> {
        #[cfg(feature = "pcsc")]
        if self.kind == "pcsc" {
            let found = super::pcsc::list(&self.name, TransportSettings::default().timeout).await?;
            if !found.is_empty() {
                return Ok(found.into_iter().map(|reader| reader.selector).collect());
            }
        }
        Ok(vec![self.to_string()])
    }

    pub(crate) fn watch_with(&self, settings: &TransportSettings) -> Option<Watch> {
        Watch::of_pcsc(&self.name, settings).filter(|_| self.kind == "pcsc")
    }

    pub(crate) async fn connector_with(
        &self,
        settings: &TransportSettings,
    ) -> Result<Box<dyn Connector>> {
        let _unused_in_some_builds = settings;
        match self.kind.as_str() {
            #[cfg(feature = "sim")]
            "sim" => Ok(Box::new(super::sim::start(&self.name).await?)),
            #[cfg(feature = "tcp")]
            "tcp" => Ok(Box::new(super::tcp::Tcp::new(&self.name)?)),
            #[cfg(feature = "tcp")]
            "net" => Ok(Box::new(super::net::Net::new(&self.name, settings)?)),
            #[cfg(feature = "usb")]
            "usb" => Ok(Box::new(super::usb::Usb::new(&self.name))),
            #[cfg(feature = "ble")]
            "ble" => Ok(Box::new(super::ble::Ble::new(&self.name, settings))),
            #[cfg(feature = "pcsc")]
            "pcsc" => Ok(Box::new(super::pcsc::Pcsc::new(&self.name, settings))),
            #[cfg(feature = "serial")]
            "serial" => Ok(Box::new(super::serial::Serial::new(&self.name, settings)?)),
            kind => Err(not_built(if kind == "net" { "tcp" } else { kind })),
        }
    }
}

impl FromStr for Selector {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, name) = text.trim().split_once(':').unwrap_or((text.trim(), ""));
        let kind = kind.to_ascii_lowercase();
        match kind.as_str() {
            "sim" | "usb" | "ble" | "net" | "tcp" | "serial" | "pcsc" => {
                Ok(Self { kind, name: name.into() })
            }
            _ => Err(ErrorKind::Usage.with(format!("{text:?} names no reader: write {KINDS}"))),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.name.is_empty() { "" } else { ":" };
        write!(f, "{}{colon}{}", self.kind, self.name)
    }
}

fn not_built(feature: &str) -> Error {
    ErrorKind::Unsupported.with(format!(
        "this build has no {feature} transport: build or install it with `--features {feature}`"
    ))
}
