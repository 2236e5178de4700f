//! Each way to a reader.

mod gatt;
mod in_rig;
#[cfg(unix)]
mod line_noise;
mod network_start;
mod ordinary_reader;
mod own_streams;
#[cfg(unix)]
mod restarting_board;
mod scenarios;
mod telnet;
#[cfg(target_os = "linux")]
mod with_dbus;
