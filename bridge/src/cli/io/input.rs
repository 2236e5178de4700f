//! Files and secrets, as people save them. No error repeats their content.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use cardbridge::{Error, ErrorKind, Result};
use secure_msg::hex;
use zeroize::Zeroizing;

use super::output::note;

pub(crate) const MAX_SECRET_FILE: u64 = 4 * 1024;
/// One byte long, so that a binary file does not swell.
const UNDECODABLE: char = '\0';

pub(crate) type Bytes = Zeroizing<Vec<u8>>;
pub(crate) type Text = Zeroizing<String>;

pub(crate) fn bad(source: impl Display, cause: impl Display) -> Error {
    ErrorKind::Usage.with(format!("{source}: {cause}"))
}

/// A variable of the environment. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<Text> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned().into())
}

/// `-` is stdin.
pub(crate) fn name(path: &Path) -> impl Display {
    if path == Path::new("-") { Path::new("stdin") } else { path }.display()
}

pub(crate) fn read(path: &Path, limit: u64) -> Result<Bytes> {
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

/// UTF-8, UTF-16 or UTF-32, with or without a BOM. Other bytes become [`UNDECODABLE`], so that a
/// comment in a legacy encoding does no harm.
pub(crate) fn decode(bytes: &[u8]) -> Text {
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
pub(crate) fn raw_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'));
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{1A}');
    (1..).zip(lines.map(move |line| line.trim_matches(is_blank)))
}

/// The lines that hold something, without their `#` comments.
pub(crate) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let uncommented = raw_lines(text).map(|(n, line)| (n, line.split('#').next().unwrap_or("")));
    uncommented.map(|(n, line)| (n, line.trim_end())).filter(|(_, line)| !line.is_empty())
}

pub(crate) fn hex_line(source: impl Display, number: usize, line: &str) -> Result<Bytes> {
    hex::parse(line).map_err(|cause| bad(format_args!("{source}, line {number}"), cause))
}

/// A secret of `len` bytes from a file, or else from a variable of the environment.
pub(crate) fn secret(
    file: Option<&Path>,
    variable_name: &str,
    what: &str,
    len: usize,
) -> Result<Option<Bytes>> {
    match (file, variable(variable_name)) {
        (Some(path), _) => secret_file(path, what, len).map(Some),
        (None, Some(text)) => hex_secret(variable_name, &text, what, len).map(Some),
        (None, None) => Ok(None),
    }
}

pub(crate) fn secret_file(path: &Path, what: &str, len: usize) -> Result<Bytes> {
    let bytes = read(path, MAX_SECRET_FILE)?;
    let text = decode(&bytes);
    // A file of the right size that reads as hex is a secret cut short, not a raw one.
    let is_hex = lines(&text).next().is_some() && lines(&text).all(|(_, l)| hex::parse(l).is_ok());
    if bytes.len() == len && !is_hex {
        if text.chars().all(|character| character.is_whitespace() || !character.is_control()) {
            note(format_args!(
                "warning: {} is text and not hex, so its {len} bytes are taken as they are for \
                 {what}, any line end included",
                name(path)
            ));
        }
        return Ok(bytes);
    }
    hex_secret(name(path), &text, what, len)
}

fn hex_secret(source: impl Display, text: &str, what: &str, len: usize) -> Result<Bytes> {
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

/// A PIN from a file, a variable of the environment, or the terminal.
pub(crate) fn pin(
    file: Option<&Path>,
    flag: &str,
    variable_name: &str,
    prompt: &str,
) -> Result<Text> {
    if let Some(path) = file {
        let text = decode(&read(path, MAX_SECRET_FILE)?);
        let mut lines =
            raw_lines(&text).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        return match (lines.next(), lines.next()) {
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
        };
    }
    if let Some(text) = variable(variable_name) {
        return Ok(text.trim().to_owned().into());
    }
    ask(prompt).ok_or_else(|| {
        ErrorKind::Usage.with(format!("a PIN is needed: give {flag} or {variable_name}"))
    })
}

/// A password from a file, the environment, or the terminal. Any character may be part of it, so a file
/// has no comments, and only its line end is dropped.
pub(crate) fn password(file: Option<&Path>) -> Result<Text> {
    let Some(path) = file else {
        let given = variable("CARDBRIDGE_PASSWORD").or_else(|| ask("Password: "));
        return given.filter(|password| !password.is_empty()).ok_or_else(|| {
            ErrorKind::Usage
                .with("a password is needed: give --password-file or CARDBRIDGE_PASSWORD")
        });
    };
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

/// A secret that the user types, if there is a terminal.
fn ask(prompt: &str) -> Option<Text> {
    if !io::IsTerminal::is_terminal(&io::stdin()) {
        return None;
    }
    rpassword::prompt_password(prompt).ok().map(Zeroizing::new)
}
