//! `share`.

mod hosts;
mod network;
