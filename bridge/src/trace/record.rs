//! Writes a trace, a line for each frame as it passes.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use secure_msg::hex::Hex;
use secure_msg::{Endpoint, Protocol};
use serde_json::json;

use super::decode::Decoder;
use super::read::{Entries, FORMAT, VERSION, bad};
use crate::link::observer::{Observed, Observer};
use crate::{ErrorKind, Result, private_file};

/// A trace file, shared by the readers of one command.
pub struct Trace {
    file: Mutex<Option<File>>,
    start: Instant,
    detail: Detail,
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
        let failed = |cause| {
            ErrorKind::Usage.because(format_args!("{}: cannot be written", path.display()), cause)
        };
        if path.metadata().is_ok_and(|old| old.is_file() && old.len() > 0)
            && Entries::open(path).is_err()
        {
            return Err(bad(path.display(), "it exists and is no trace, so it is not overwritten"));
        }
        let mut file = private_file::overwrite(path).map_err(failed)?;
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let head = json!({ "format": FORMAT, "version": VERSION, "started": started });
        file.write_all(format!("{head}\n").as_bytes()).map_err(failed)?;
        Ok(Self { file: Mutex::new(Some(file)), start: Instant::now(), detail })
    }
}

/// One reader's part of a trace. Give it to [`Options::observer`](crate::Options::observer).
pub struct Recorder {
    trace: Arc<Trace>,
    reader: usize,
    decoder: Mutex<Decoder>,
}

impl Recorder {
    /// `reader` is the number that marks this reader's frames.
    pub fn new(trace: Arc<Trace>, reader: usize) -> Self {
        Self { trace, reader, decoder: Mutex::default() }
    }
}

impl Observer for Recorder {
    fn frame(&self, frame: &Observed<'_>) {
        let Observed { protocol, endpoint, wire, .. } = *frame;
        let is_bare = (protocol, endpoint) == (Protocol::Ccid, Endpoint::Event);
        let mut line = json!({
            "time": self.trace.start.elapsed().as_micros() as f64 / 1e6,
            "reader": self.reader,
            "protocol": protocol.to_string().to_lowercase(),
            "endpoint": endpoint.to_string(),
            "header": Hex(&wire[..wire.len().min(protocol.header_len())]).to_string(),
            "length": wire.len(),
            "sealed": !is_bare && protocol.is_sealed(wire),
            "step": frame.chain.map(|(step, _)| step),
        });
        let decoded = self.decoder.lock().unwrap_or_else(PoisonError::into_inner).decode(frame);
        line["what"] = decoded.what.into();
        line["apdu"] = decoded.apdu.into();
        line["apdu_header"] = decoded.apdu_header.map(|header| Hex(header).to_string()).into();
        line["status"] = decoded.status.into();
        if self.trace.detail == Detail::Data {
            line["data"] = decoded.data.map(|data| Hex(data).to_string()).into();
        }
        if let Some(fields) = line.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        let mut file = self.trace.file.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(open_file) = file.as_mut() else { return };
        if let Err(cause) = open_file.write_all(format!("{line}\n").as_bytes()) {
            tracing::warn!("the trace ends here, as it cannot be written: {cause}");
            *file = None;
        }
    }
}
