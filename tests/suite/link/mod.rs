//! The link: its chains, its deadlines, and the readers that it meets.

mod ccid;
mod faults;
mod habits;
mod hostile_line;
mod round_trips;
mod rules;
mod side_by_side;
#[cfg(target_os = "linux")]
mod with_releases;
