//! Each way to a reader.

mod gatt;
mod in_rig;
#[cfg(unix)]
mod line_noise;
mod ordinary_reader;
mod scenarios;
#[cfg(target_os = "linux")]
mod with_dbus;
