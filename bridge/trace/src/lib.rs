//! Writes a trace of either end of a link: a line of JSON for each frame. `docs/traces.md` has the
//! format.
//!
//! This is the part that `cardbridge` and `device-sim` share. A program uses one of those.

#![deny(unsafe_code)]

mod apdus;
mod backlog;
mod decode;
mod frame;
pub mod head;
pub mod overwriting;
pub mod private_file;
mod write;

pub use apdus::{ApduNote, ApduWatch};
pub use backlog::Backlog;
pub use decode::CCID_NAMES;
pub use frame::Frame;
pub use write::{CreateError, Detail, Recorder, Trace};
