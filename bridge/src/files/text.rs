//! A file's bytes, its text in any encoding, and its lines.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

pub(super) const MAX_SECRET_FILE: u64 = 4 * 1024;
/// One byte long, so that a binary file does not swell.
pub(super) const UNDECODABLE: char = '\0';

/// Bytes that are wiped.
pub type Bytes = Zeroizing<Vec<u8>>;
/// Text that is wiped.
pub type Text = Zeroizing<String>;

/// The error for a fault in what `source` names.
pub fn bad(source: impl Display, cause: impl Display) -> Error {
    ErrorKind::Usage.with(format!("{source}: {cause}"))
}

/// What a message calls the file.
pub fn name(path: &Path) -> impl Display {
    if path == Path::new("-") { Path::new("stdin") } else { path }.display()
}

/// All of a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> Result<Bytes> {
    let unreadable = |cause| bad(name(path), format_args!("cannot be read: {cause}"));
    let (source, size): (Box<dyn Read>, _) = if path == Path::new("-") {
        (unbuffered_stdin().map_err(unreadable)?, 0)
    } else {
        let file = File::open(path).map_err(unreadable)?;
        let facts = file.metadata().ok().filter(|facts| facts.is_file());
        (Box::new(file), facts.map_or(0, |facts| facts.len()))
    };
    if size <= limit {
        let expected = size.max(MAX_SECRET_FILE) as usize;
        let bytes = read_to_end(source.take(limit + 1), expected).map_err(unreadable)?;
        if bytes.len() as u64 <= limit {
            return Ok(bytes);
        }
    }
    let limit = match limit >> 20 {
        0 => format!("{} KiB", limit >> 10),
        mebibytes => format!("{mebibytes} MiB"),
    };
    Err(bad(name(path), format_args!("it is over the limit of {limit}")))
}

/// The buffer of [`io::stdin`] would keep a PIN for as long as the program runs.
#[cfg(unix)]
fn unbuffered_stdin() -> io::Result<Box<dyn Read>> {
    use std::os::fd::AsFd;
    Ok(Box::new(File::from(io::stdin().as_fd().try_clone_to_owned()?)))
}

/// Only [`io::stdin`] decodes what is typed at a Windows console, so its buffer has to be used.
#[cfg(not(unix))]
fn unbuffered_stdin() -> io::Result<Box<dyn Read>> {
    Ok(Box::new(io::stdin()))
}

/// As [`Read::read_to_end`], but a buffer that has become too small is wiped.
fn read_to_end(mut source: impl Read, expected: usize) -> io::Result<Bytes> {
    let mut bytes = Bytes::new(Vec::with_capacity(expected + 1));
    loop {
        let room = bytes.capacity() - bytes.len();
        let count = source.by_ref().take(room as u64).read_to_end(&mut bytes)?;
        if count < room {
            return Ok(bytes);
        }
        let mut larger = Bytes::new(Vec::with_capacity(2 * bytes.len()));
        larger.extend_from_slice(&bytes);
        bytes = larger;
    }
}

/// UTF-8, UTF-16 or UTF-32, with or without a BOM. Other bytes become NUL, so that a
/// comment in a legacy encoding does no harm.
pub fn decode(bytes: &[u8]) -> Text {
    let mut text = Text::new(String::with_capacity(bytes.len()));
    let utf16 = |text: &mut String, unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let decoded = char::decode_utf16(units.iter().copied().map(unit));
        text.extend(decoded.map(|c| c.unwrap_or(UNDECODABLE)));
        text.extend(rest.first().map(|_| UNDECODABLE));
    };
    let utf32 = |text: &mut String, unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        text.extend(units.iter().map(|&four| char::from_u32(unit(four)).unwrap_or(UNDECODABLE)));
        text.extend(rest.first().map(|_| UNDECODABLE));
    };
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(&mut text, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(&mut text, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(&mut text, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(&mut text, u16::from_be_bytes),
        _ => bytes.utf8_chunks().for_each(|chunk| {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().first().map(|_| UNDECODABLE));
        }),
    }
    text
}

/// Each line with its number, trimmed. A line ends with LF, CRLF or CR.
pub(super) fn raw_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'));
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{1A}');
    (1..).zip(lines.map(move |line| line.trim_matches(is_blank)))
}

/// The lines that hold something, without their `#` comments.
pub(super) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let uncommented = raw_lines(text).map(|(n, line)| (n, line.split('#').next().unwrap_or("")));
    uncommented.map(|(n, line)| (n, line.trim_end())).filter(|(_, line)| !line.is_empty())
}
