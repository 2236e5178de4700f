//! `share`.

mod host_keys;
mod hosts;
mod network;
mod turns;
#[cfg(target_os = "linux")]
mod with_dbus;
