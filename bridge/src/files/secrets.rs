//! Keys, PINs and passwords, each in a file of its own.

use std::fmt::Display;
use std::path::Path;

use secure_msg::hex;
use zeroize::Zeroizing;

use super::Remark;
use super::text::{
    Bytes, MAX_SECRET_FILE, Text, UNDECODABLE, bad, decode, lines, name, raw_lines, read,
};
use crate::{Key, Result};

/// The key of a reader or of a host.
pub fn key(path: &Path, what: &str, remark: Remark) -> Result<Key> {
    Key::from_slice(&bytes(path, what, 16, remark)?)
        .ok_or_else(|| bad(name(path), "it holds no key"))
}

/// A secret of `len` bytes, in hex or raw. `what` names it in an error.
pub fn bytes(path: &Path, what: &str, len: usize, remark: Remark) -> Result<Bytes> {
    let bytes = read(path, MAX_SECRET_FILE)?;
    let text = decode(&bytes);
    // A file of the right size that reads as hex is a secret cut short, not a raw one.
    let is_hex = lines(&text).next().is_some() && lines(&text).all(|(_, l)| hex::parse(l).is_ok());
    if bytes.len() == len && !is_hex {
        if text.chars().all(|character| character.is_whitespace() || !character.is_control()) {
            remark(format!(
                "warning: {} is text and not hex, so its {len} bytes are taken as they are for \
                 {what}, any line end included",
                name(path)
            ));
        }
        return Ok(bytes);
    }
    from_hex(name(path), &text, what, len)
}

/// A secret of `len` bytes, from hex with comments.
pub fn from_hex(source: impl Display, text: &str, what: &str, len: usize) -> Result<Bytes> {
    let mut secret = Zeroizing::new(Vec::with_capacity(text.len()));
    for (number, line) in lines(text) {
        secret.extend_from_slice(&hex_line(&source, number, line)?);
    }
    if secret.len() != len {
        let digits = 2 * len;
        let found = secret.len();
        let cause = format!("{what} is {len} bytes ({digits} hex digits), and this has {found}");
        return Err(bad(source, cause));
    }
    Ok(secret)
}

fn hex_line(source: impl Display, number: usize, line: &str) -> Result<Bytes> {
    hex::parse(line).map_err(|cause| bad(format_args!("{source}, line {number}"), cause))
}

/// A PIN, which is one line with or without a comment.
pub fn pin(path: &Path) -> Result<Text> {
    let text = decode(&read(path, MAX_SECRET_FILE)?);
    let mut lines = raw_lines(&text).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    match (lines.next(), lines.next()) {
        (Some((_, line)), None) => match line.split(" #").next().unwrap_or(line).trim() {
            // A guess at its encoding would cost the card a try.
            pin if pin.contains(UNDECODABLE) => {
                Err(bad(name(path), "the PIN is not readable text: save it as UTF-8"))
            }
            pin => Ok(pin.to_owned().into()),
        },
        (None, _) => Err(bad(name(path), "it holds no PIN")),
        (_, Some((number, _))) => {
            Err(bad(format_args!("{}, line {number}", name(path)), "a PIN is one line"))
        }
    }
}

/// Any character may be part of a password, so its file has no comments, and only its line end is dropped.
pub fn password(path: &Path) -> Result<Text> {
    let text = decode(&read(path, MAX_SECRET_FILE)?);
    match text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']) {
        "" => Err(bad(name(path), "it holds no password")),
        line if line.contains(['\r', '\n']) => {
            Err(bad(name(path), "a password is one line, with no comment"))
        }
        line if line.contains(UNDECODABLE) => {
            Err(bad(name(path), "the password is not readable text: save it as UTF-8"))
        }
        line => Ok(line.to_owned().into()),
    }
}
