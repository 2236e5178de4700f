//! Files with fresh keys, which are on the disk before anything depends on them.

use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

use cardbridge_trace::private_file;
use secure_msg::hex::Hex;
use zeroize::Zeroizing;

use super::text::bad;
use super::{Remark, secrets};
use crate::{ErrorKind, Key, Result};

/// What a new file holds.
#[derive(Clone, Copy)]
pub enum Shape {
    /// A key of so many bytes.
    One(usize),
    /// ENC, MAC and DEK for SCP03 with AES-128.
    KeySet,
}

/// The reader key in this file, which is made if there is none.
pub fn stored_key(path: &Path, remark: Remark) -> Result<Key> {
    if !path.exists() {
        generate(path, Shape::One(16), remark)?;
    }
    let key = secrets::key(path, "a reader key", remark)?;
    make_durable(path)
        .map_err(|cause| bad(path.display(), format_args!("cannot be synced: {cause}")))?;
    Ok(key)
}

/// The text of a key file with fresh keys.
fn random_keys(shape: Shape) -> Result<Zeroizing<String>> {
    let (labels, len): (&[&str], _) = match shape {
        Shape::One(len) => (&[""], len),
        Shape::KeySet => (&["ENC=", "MAC=", "DEK="], 16),
    };
    let mut text = Zeroizing::new(String::with_capacity(128));
    let mut key = Zeroizing::new(vec![0; len]);
    for label in labels {
        getrandom::fill(&mut key).map_err(|cause| ErrorKind::Io.with(cause.to_string()))?;
        let _ = writeln!(text, "{label}{}", Hex(&key));
    }
    Ok(text)
}

/// Writes random keys to a new file that only its owner can read.
pub fn generate(path: &Path, shape: Shape, remark: Remark) -> Result<()> {
    let text = random_keys(shape)?;
    let mut file = private_file::create_new(path).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => {
            bad(path.display(), "it exists, and a key is never overwritten")
        }
        _ => bad(path.display(), format_args!("cannot be made: {cause}")),
    })?;

    file.write_all(text.as_bytes()).and_then(|()| make_durable(path)).map_err(|cause| {
        let _ = std::fs::remove_file(path);
        ErrorKind::Io.with(format!("{}: cannot be written: {cause}", path.display()))
    })?;
    remark(format!("a new key is in {}", path.display()));
    Ok(())
}

/// The file's name must outlive a crash too, so its folder is written out with it.
fn make_durable(path: &Path) -> io::Result<()> {
    OpenOptions::new().read(true).write(cfg!(windows)).open(path)?.sync_all()?;
    match path.canonicalize()?.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}
