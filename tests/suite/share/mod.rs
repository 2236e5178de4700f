//! `share`.

mod host_keys;
mod hosts;
mod narrow_path;
mod network;
mod turns;
#[cfg(target_os = "linux")]
mod with_dbus;
