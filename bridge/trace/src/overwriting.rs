//! The one rule for the files that we write: none is overwritten but an earlier one of the same kind. A
//! mistyped name then costs nobody a key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// A file's kind shows within this many bytes.
const START_LEN: u64 = 4096;

/// The name is taken by a file that is not of this kind.
#[derive(Debug, thiserror::Error)]
#[error("it exists and is no {0}, so it is not overwritten; choose another name")]
pub struct OtherFile(&'static str);

/// Call it before a file of this `kind` is written. `is_of_kind` gets the first bytes of the one that is
/// there. An empty file, a pipe and a device hold nothing that could be lost.
pub fn check(
    path: &Path,
    kind: &'static str,
    is_of_kind: impl FnOnce(&[u8]) -> bool,
) -> Result<(), OtherFile> {
    if !path.metadata().is_ok_and(|old| old.is_file() && old.len() > 0) {
        return Ok(());
    }
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(START_LEN).read_to_end(&mut start));
    if read.is_ok() && is_of_kind(&start) { Ok(()) } else { Err(OtherFile(kind)) }
}
