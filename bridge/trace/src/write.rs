//! Writes a trace, a line for each frame as it passes.
//!
//! Nothing is buffered, and a line is one write, so a trace is whole however its program ends.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use secure_msg::hex::Hex;
use serde_json::json;

use crate::decode::Decoder;
use crate::frame::Frame;
use crate::overwriting::{self, OtherFile};
use crate::{head, private_file};

/// A trace file, which several readers may share.
pub struct Trace {
    file: Mutex<Option<File>>,
    start: Instant,
    detail: Detail,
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
        Ok(Self { file: Mutex::new(Some(file)), start: Instant::now(), detail })
    }

    fn write(&self, line: &str) {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(open_file) = file.as_mut() else { return };
        if let Err(cause) = open_file.write_all(line.as_bytes()) {
            tracing::warn!("the trace ends here, as it cannot be written: {cause}");
            *file = None;
        }
    }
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
        trace.write(&format!("{line}\n"));
    }
}
