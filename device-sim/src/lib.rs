//! A simulated SpringCore reader: its firmware, its cards, and the ports a host reaches it on.
//!
//! ```
//! use device_sim::{Config, Simulator};
//! use secure_msg::{Protocol, direct};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let simulator = Simulator::start(Config::with_cards(["echo", "tls-se,t0"])?).await?;
//! let mut host = simulator.connect().await;
//! let echo = direct::Message::command(direct::class::ECHO, 0, b"hi");
//! host.write(Protocol::Direct, echo.encode()?).await;
//! let frame = host.read().await.expect("the reader is still there");
//! assert_eq!(direct::Message::parse(&frame.bytes)?.data, b"hi");
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]
// What only ports need is unused in a browser.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

mod bus;
mod cards;
mod config;
#[cfg(not(target_family = "wasm"))]
mod contact;
mod device;
mod diagnosis;
mod error;
mod faults;
mod firmware;
mod habits;
mod line;
mod model;
#[cfg(not(target_family = "wasm"))]
pub mod ports;
mod profile;
mod simulator;
mod spec;
mod witness;

pub use bus::Bus;
pub use cards::{Card, Slot};
pub use config::Config;
#[cfg(not(target_family = "wasm"))]
pub use contact::{ContactCard, ContactConfig, ContactFault, Interface};
pub use error::Error;
pub use faults::{Fault, LinkModel};
pub use firmware::bugs::Bug;
pub use firmware::{Effect, Frame};
pub use habits::Habit;
pub use model::Model;
pub use simulator::{Connection, Simulator};

/// Fresh bytes from the operating system.
fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system has a random generator");
    bytes
}
