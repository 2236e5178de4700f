//! A bridge to SpringCore smart-card readers, over a link that is authenticated and sealed.
//!
//! ```
//! use cardbridge::{ApduChannel, Key, Options, Reader};
//!
//! #[tokio::main(flavor = "current_thread")]
//! async fn main() -> cardbridge::Result<()> {
//!     let reader = Reader::open("sim:echo", Options::default().key(Key::new([0; 16]))).await?;
//!     let mut card = reader.slot(0)?.claim().await?.connect().await?;
//!     let response = card.transmit(&[0x80, 0x01, 0x00, 0x00, 0x02, 0xCA, 0xFE]).await?;
//!     assert_eq!(response.into_bytes(), [0xCA, 0xFE, 0x90, 0x00]);
//!     reader.close().await;
//!     Ok(())
//! }
//! ```
//!
//! A [`Reader`] is a cheap handle to the one task that owns the [`transport`] and the keys. The
//! [`relay`] carries TLS sessions to and from TLS-SE cards. [`Readers`] gives a long-running program
//! its readers as they come. The package's `examples` folder has short programs to start from.
//!
//! # Features
//!
//! The default features bring in the command line and the simulator. An application names only what it
//! needs:
//!
//! ```toml
//! cardbridge = { version = "0.1", default-features = false, features = ["ble"] }
//! ```
//!
//! | Feature | Gives |
//! |---|---|
//! | none | [`Reader`], cards, [`scp03`], [`tls_se`], [`relay`] and [`vpcd`], on a [`transport`] of your own |
//! | `usb`, `ble`, `serial`, `pcsc` | The [`Selector`] of that name |
//! | `line` | `transport::on_serial_line`, for a serial line that you have opened |
//! | `tcp` | The selectors `tcp:` and `net:` |
//! | `sim` | The selector `sim`, and a `device_sim::Simulator` as a connector |
//! | `conform`, `share`, `smarttp`, `trace` | The module of that name; `Share::advertise` needs `ble` too |
//! | `driver` | The module `driver`, on Unix |
//! | `metrics` | `relay::Metrics` |
//! | `cli` | The program `cardbridge` |
//!
//! # Errors
//!
//! Each call lists its own kinds of [`Error`]. A call that speaks to the reader can also fail with an
//! error of the link, which ends the session: [`Disconnected`](ErrorKind::Disconnected),
//! [`Timeout`](ErrorKind::Timeout), [`Integrity`](ErrorKind::Integrity) or
//! [`Protocol`](ErrorKind::Protocol). Nothing is ever sent twice, so look at [`Error::may_have_run`] and
//! [`Error::retry`] before you send a command again.

#![deny(unsafe_code)]
// What only sockets need is unused in a browser.
#![cfg_attr(target_family = "wasm", allow(dead_code))]
#![warn(clippy::missing_errors_doc)]

mod card;
#[cfg(feature = "conform")]
pub mod conform;
mod deadline;
#[cfg(not(target_family = "wasm"))]
mod dial;
mod error;
#[cfg(feature = "files")]
#[doc(hidden)]
pub mod files;
mod link;
#[cfg(not(target_family = "wasm"))]
mod pcsc;
mod reader;
pub mod relay;
mod retry;
#[cfg(feature = "tools")]
#[doc(hidden)]
pub mod script;
mod service;
#[cfg(feature = "share")]
pub mod share;
#[cfg(feature = "smarttp")]
pub mod smarttp;
mod system;
mod text;
#[cfg(feature = "trace")]
pub mod trace;
pub mod transport;

pub use async_trait::async_trait;
// It is no part of the API, but earlier releases had it.
#[cfg(feature = "trace")]
#[doc(hidden)]
pub use cardbridge_trace::private_file;
pub use secure_msg::apdu::{Response, StatusWord};
pub use secure_msg::contactless::Kind as ContactlessKind;
pub use secure_msg::{Endpoint, Key, KeyIndex, Protocol};

pub use crate::card::channel::ApduChannel;
pub use crate::card::claim::Claim;
pub use crate::card::slot::{Card, Slot};
pub use crate::card::{scp03, tls_se};
pub use crate::error::{Error, ErrorKind, Remedy, Result, Retry};
pub use crate::link::event::Event;
pub use crate::link::info::{LinkInfo, Protection};
pub use crate::link::observer::{Observed, Observer};
#[cfg(all(unix, feature = "driver"))]
pub use crate::pcsc::driver;
#[cfg(not(target_family = "wasm"))]
pub use crate::pcsc::vpcd;
pub use crate::reader::control::Identity;
pub use crate::reader::discovery::list;
pub use crate::reader::events::Events;
pub use crate::reader::handle::Reader;
pub use crate::reader::key_change::replace_key;
pub use crate::reader::options::Options;
pub use crate::reader::settings::Setting;
pub use crate::reader::tag::{Tag, TagMovement};
pub use crate::service::readers::handle::{Arrival, Readers};
pub use crate::service::readers::source::Source;
// It is public only for the command line.
#[cfg(all(unix, feature = "cli"))]
#[doc(hidden)]
pub use crate::service::unix_socket;
pub use crate::text::printable;
pub use crate::transport::discovery::Listing;
pub use crate::transport::found::Found;
pub use crate::transport::selector::Selector;
