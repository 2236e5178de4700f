//! **Offers** a reader's slots to PC/SC programs: through our own pcscd driver, or through vpcd.
//!
//! The other direction, which **uses** a PC/SC reader as the link's transport, is `transport::pcsc`.

#[cfg(all(unix, feature = "driver"))]
pub mod driver;
pub mod vpcd;
