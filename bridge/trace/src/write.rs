//! Writes a trace, a line for each frame as it passes.
//!
//! Nothing is buffered, and a line is one write, so a trace is whole however its program ends. Only the
//! lines for a pipe that has stalled wait in a backlog.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use secure_msg::hex::Hex;
use serde_json::json;

use crate::backlog::Backlog;
use crate::decode::Decoder;
use crate::frame::Frame;
use crate::overwriting::{self, OtherFile};
use crate::{head, private_file};

/// A trace ends when this much of it waits for a pipe.
const MAX_BACKLOG: usize = 16 << 20;
/// How long a line may take before the pipe counts as stalled, and the link goes on without waiting.
const PIPE_TIME: Duration = Duration::from_millis(20);

/// A trace file, which several readers may share.
pub struct Trace {
    /// `None` once the trace has ended.
    sink: Mutex<Option<Sink>>,
    backlog: Option<Arc<Backlog<String>>>,
    start: Instant,
    detail: Detail,
}

enum Sink {
    File(File),
    Pipe(Arc<Backlog<String>>),
}

/// How much a trace holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// Headers, names and statuses.
    Headers,
    /// Plain payloads too, except those that may hold a PIN or a key.
    Data,
}

/// Why a trace was not started.
#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    /// The name is that of another kind of file.
    #[error(transparent)]
    OtherFile(#[from] OtherFile),
    /// The system refused.
    #[error("cannot be written: {0}")]
    Unwritable(#[from] io::Error),
}

impl Trace {
    /// Starts a trace that only its owner can read. No file but an earlier trace is overwritten.
    pub fn create(path: &Path, detail: Detail) -> Result<Self, CreateError> {
        overwriting::check(path, "trace", |start| head::read(start).is_ok())?;
        let mut file = private_file::overwrite(path)?;
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        file.write_all(head::line(started).as_bytes())?;
        let (sink, backlog) = if file.metadata().is_ok_and(|facts| facts.is_file()) {
            (Sink::File(file), None)
        } else {
            let backlog =
                Arc::new(Backlog::start(move |line: String| file.write_all(line.as_bytes()))?);
            (Sink::Pipe(backlog.clone()), Some(backlog))
        };
        Ok(Self { sink: Mutex::new(Some(sink)), backlog, start: Instant::now(), detail })
    }

    /// The lines that wait for a pipe, if the trace goes to one.
    pub fn backlog(&self) -> Option<&Arc<Backlog<String>>> {
        self.backlog.as_ref()
    }

    fn write(&self, line: String) {
        let mut sink = self.sink();
        let written = match sink.as_mut() {
            Some(Sink::File(file)) => file.write_all(line.as_bytes()),
            Some(Sink::Pipe(backlog)) => write_to_pipe(backlog, line),
            None => Ok(()),
        };
        if let Err(cause) = written {
            tracing::warn!("the trace ends here, as it cannot be written: {cause}");
            *sink = None;
        }
    }

    fn sink(&self) -> MutexGuard<'_, Option<Sink>> {
        self.sink.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn write_to_pipe(backlog: &Backlog<String>, line: String) -> io::Result<()> {
    if let Some(failure) = backlog.failure() {
        return Err(failure);
    }
    let (unwritten, len) = (backlog.unwritten(), line.len());
    if unwritten > MAX_BACKLOG {
        return Err(io::Error::other(format!("{} MiB of it are unread", MAX_BACKLOG >> 20)));
    }
    backlog.push(line, len);
    if unwritten == 0 {
        backlog.wait_until_within(0, PIPE_TIME);
    }
    Ok(())
}

/// One reader's part of a trace. It must see every frame, to know which answers are secret.
pub struct Recorder {
    reader: usize,
    decoder: Decoder,
}

impl Recorder {
    /// `reader` is the number that marks this reader's frames.
    pub fn new(reader: usize) -> Self {
        Self { reader, decoder: Decoder::default() }
    }

    /// Adds the next frame to `trace`.
    pub fn record(&mut self, trace: &Trace, frame: &Frame<'_>) {
        let Frame { protocol, endpoint, wire, step, .. } = *frame;
        let mut line = json!({
            "time": trace.start.elapsed().as_micros() as f64 / 1e6,
            "reader": self.reader,
            "protocol": protocol.to_string().to_lowercase(),
            "endpoint": endpoint.to_string(),
            "header": Hex(&wire[..wire.len().min(protocol.header_len())]).to_string(),
            "length": wire.len(),
            "sealed": frame.is_sealed(),
            "step": step,
        });
        let decoded = self.decoder.decode(frame);
        line["what"] = decoded.what.into();
        line["apdu"] = decoded.apdu.into();
        line["apdu_header"] = decoded.apdu_header.map(|header| Hex(header).to_string()).into();
        line["status"] = decoded.status.into();
        if trace.detail == Detail::Data {
            line["data"] = decoded.data.map(|data| Hex(data).to_string()).into();
        }
        if let Some(fields) = line.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        trace.write(format!("{line}\n"));
    }
}
