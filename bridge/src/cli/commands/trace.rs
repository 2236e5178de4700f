//! `trace`: prints a recorded trace, or converts it for Wireshark.

use std::path::Path;

use cardbridge::Result;
use cardbridge::files::text::bad;
use cardbridge::trace::{Capture, Entries, Entry, Frame};

use crate::io::output::{note, say};

pub(crate) fn print(path: &Path, as_json: bool) -> Result<()> {
    let print = |frame: Frame| if as_json { say(frame.to_json()) } else { say(frame) };
    each_frame(path, Entries::open(path)?, "printed", print)
}

pub(crate) fn convert(path: &Path, pcapng: &Path) -> Result<()> {
    let entries = Entries::open(path)?;
    let mut capture = Capture::create(pcapng, &entries)?;
    let outcome = each_frame(path, entries, "converted", |frame| capture.add(&frame));
    capture.finish().and(outcome)
}

/// A damaged line fails the command, but only after the other lines have been `done`.
fn each_frame(
    path: &Path,
    entries: Entries,
    done: &str,
    mut take: impl FnMut(Frame) -> Result<()>,
) -> Result<()> {
    let mut first_damaged = None;
    for entry in entries {
        match entry? {
            Entry::Frame(frame) => take(frame)?,
            Entry::CutShort(line) => {
                note(format_args!("note: the trace is cut short in line {line}"))
            }
            Entry::Damaged(line) => first_damaged = first_damaged.or(Some(line)),
            _ => {}
        }
    }
    match first_damaged {
        Some(line) => Err(bad(
            format_args!("{}, line {line}", path.display()),
            format_args!("it is no frame; the others are {done}"),
        )),
        None => Ok(()),
    }
}
