//! What carries bytes to a reader and back. A transport knows nothing of keys or frames.
//!
//! Implement [`Transport`] to bring your own, and open it with
//! [`Reader::with_transport`](crate::Reader::with_transport).

#[cfg(feature = "ble")]
pub(crate) mod ble;
mod cursor;
pub mod gatt;
#[cfg(feature = "tcp")]
mod net;
#[cfg(feature = "pcsc")]
pub(crate) mod pcsc;
#[cfg(feature = "serial")]
pub(crate) mod serial;
#[cfg(feature = "sim")]
pub(crate) mod sim;
#[cfg(any(feature = "serial", feature = "tcp"))]
mod stream;
#[cfg(feature = "serial")]
mod survey;
#[cfg(feature = "tcp")]
pub(crate) mod tcp;
#[cfg(any(feature = "serial", feature = "tcp"))]
mod telnet;
#[cfg(feature = "usb")]
pub(crate) mod usb;
pub(crate) mod wire;

pub(crate) mod discovery;
pub(crate) mod found;
pub(crate) mod interface;
pub(crate) mod selector;
pub(crate) mod settings;
pub(crate) mod watch;

pub use interface::{Capabilities, Connector, Fragment, Transport};
pub use watch::Watch;
