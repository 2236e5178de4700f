//! Makes the slots of any readers into one sealed reader, for hosts on TCP or BLE.
//!
//! It needs the feature `share`.
//!
//! ```
//! use cardbridge::share::{Share, ShareOptions};
//! use cardbridge::{ApduChannel, Key, Options, Reader};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (local, key) = (Reader::open("sim:echo", Options::default()).await?, Key::new([7; 16]));
//! let share = Share::start(&[local], ShareOptions::new(key.clone())).await?;
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let selector = format!("tcp:{}", listener.local_addr()?);
//! tokio::spawn(async move { share.serve(listener).await });
//!
//! let remote = Reader::open(&selector, Options::default().key(key)).await?;
//! let mut card = remote.slot(0)?.connect().await?;
//! assert_eq!(card.transmit(&[0x80, 0x01, 0x00, 0x00, 0x01, 0xAA]).await?.data, [0xAA]);
//! # Ok(()) }
//! ```

#[cfg(all(feature = "ble", target_os = "linux"))]
mod ble;
mod handle;
mod host;
mod host_keys;
mod host_view;
#[cfg(feature = "files")]
mod key_folder;
mod options;
mod policy;
mod seat;
mod silence;
mod tcp;
mod tenancy;
mod tickets;
mod work;
mod wrong_keys;

pub use handle::Share;
// They are public only for the command line.
#[cfg(feature = "files")]
#[doc(hidden)]
pub use key_folder::{CommonKey, KeyFolder};
pub use options::{HostReport, ShareOptions};
