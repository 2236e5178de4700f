//! Records the host's side of a link.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use cardbridge_trace::{Backlog, CreateError, Frame};

use super::read::bad;
use crate::link::observer::{Observed, Observer};
use crate::{ErrorKind, Result};

/// A trace file, shared by the readers of one command.
pub struct Trace {
    file: cardbridge_trace::Trace,
}

/// How much a trace holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Detail {
    /// Headers, names and statuses.
    Headers,
    /// Plain payloads too, except those that may hold a PIN or a key.
    Data,
}

impl Trace {
    /// Starts a trace that only its owner can read. No file but an earlier trace is overwritten.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if the file cannot be made, or exists and is no trace.
    pub fn create(path: &Path, detail: Detail) -> Result<Self> {
        let detail = match detail {
            Detail::Headers => cardbridge_trace::Detail::Headers,
            Detail::Data => cardbridge_trace::Detail::Data,
        };
        match cardbridge_trace::Trace::create(path, detail) {
            Ok(file) => Ok(Self { file }),
            Err(CreateError::Unwritable(cause)) => Err(ErrorKind::Usage
                .because(format_args!("{}: cannot be written", path.display()), cause)),
            Err(other) => Err(bad(path.display(), other)),
        }
    }

    /// For the command line, which waits for the lines that a pipe has yet to take.
    #[doc(hidden)]
    pub fn backlog(&self) -> Option<&Arc<Backlog<String>>> {
        self.file.backlog()
    }
}

/// One reader's part of a trace. Give it to [`Options::observer`](crate::Options::observer).
pub struct Recorder {
    trace: Arc<Trace>,
    recorder: Mutex<cardbridge_trace::Recorder>,
}

impl Recorder {
    /// `reader` is the number that marks this reader's frames.
    pub fn new(trace: Arc<Trace>, reader: usize) -> Self {
        Self { trace, recorder: Mutex::new(cardbridge_trace::Recorder::new(reader)) }
    }
}

impl Observer for Recorder {
    fn frame(&self, frame: &Observed<'_>) {
        let Observed { protocol, endpoint, wire, plain, chain } = *frame;
        let frame = Frame { protocol, endpoint, wire, plain, step: chain.map(|(step, _)| step) };
        let mut recorder = self.recorder.lock().unwrap_or_else(PoisonError::into_inner);
        recorder.record(&self.trace.file, &frame);
    }
}
