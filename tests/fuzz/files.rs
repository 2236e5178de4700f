//! The command line's files: secrets, scripts, certificates and traces.

use std::path::PathBuf;
use std::sync::Arc;

use cardbridge::Options;
use cardbridge::files::{certificates, key_set, secrets, text};
use cardbridge::script::{Manner, Script};
use cardbridge::trace::{Detail, Recorder, Trace};

use crate::io::output::note;
use crate::targets::{Target, link, on_virtual_clock};
use crate::trace;

pub(crate) const ALL: [Target; 2] = [("files", read), ("trace", record)];

/// An empty file in the folder that `tests/fuzz/run` provides.
fn new_file() -> PathBuf {
    let path = std::env::temp_dir().join("input");
    let _ = std::fs::remove_file(&path);
    path
}

fn read(content: &[u8]) {
    let path = new_file();
    std::fs::write(&path, content).unwrap();
    if let Ok(key) = secrets::bytes(&path, "a key", 16, note) {
        assert_eq!(key.len(), 16);
    }
    let _ = (secrets::pin(&path), secrets::password(&path), key_set::read(&path, ""));
    let text = text::decode(content);
    let _ = Script::new(Manner::Checked(""), text.len())
        .push_file(&"", &text)
        .map(|remark| remark.map(note));
    let chain = certificates::chain(std::slice::from_ref(&path), note).unwrap_or_default();
    let _ = certificates::why_out_of_date(&chain);
    let _ = certificates::credentials(&chain, Some(&path), &[], note);
    let _ = [false, true].map(|as_json| trace::print(&path, as_json));
    let _ = trace::convert(&path, &path.with_extension("pcapng"));
}

/// Whatever a reader sends, its trace can be printed and converted.
fn record(input: &[u8]) {
    let path = new_file();
    let recorder = Recorder::new(Arc::new(Trace::create(&path, Detail::Data).unwrap()), 0);
    on_virtual_clock(link::run(input, Options::default().observer(Arc::new(recorder))));
    trace::print(&path, false).unwrap();
    trace::convert(&path, &path.with_extension("pcapng")).unwrap();
}
