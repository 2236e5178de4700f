//! The command line: its files, its output and its exit status.

mod certificate_files;
mod commands;
mod exit_status;
mod first_hour;
mod scripts;
#[cfg(unix)]
mod stalled_output;
#[cfg(target_os = "linux")]
mod with_wine;
mod written_files;
