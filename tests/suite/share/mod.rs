//! `share`.

mod host_keys;
mod hosts;
mod network;
mod turns;
