//! APDUs from a file and the command line, and the printing of their responses.

mod apdutool;
mod dialect;
mod jcshell;
mod lines;
mod numbers;
mod scanner;
mod sequel;
mod statement;

use std::fmt::Display;
use std::path::Path;

use cardbridge::{ApduChannel, ErrorKind, Result};
use secure_msg::apdu::Command;
use secure_msg::hex::{self, Hex};
use serde_json::json;
use wildmatch::WildMatch;

use self::dialect::Dialect;
use self::scanner::Scanner;
use self::statement::{Mistake, Statement};
use super::input::{self, Bytes, Text, bad};
use super::output::{note, say};
use super::progress;

const MAX_SCRIPT: u64 = 64 * 1024 * 1024;
/// The longest extended APDU.
const MAX_APDU: usize = 65_544;

/// In place of an APDU's length.
const RESET: u32 = 0;

/// APDUs end to end, so that a long script takes little more room than its bytes.
#[derive(Default)]
pub(crate) struct Script {
    bytes: Bytes,
    lengths: Vec<u32>,
    /// By the APDU's place in `lengths`: the answers that it may have, with spaces between.
    expected: Vec<(usize, Box<str>)>,
    is_raw: bool,
}

impl Script {
    /// Reads all of it, so that a bad line stops it before its first APDU.
    pub(crate) fn read(file: Option<&Path>, typed: &[String], is_raw: bool) -> Result<Self> {
        let mut script = Self { is_raw, ..Self::default() };
        let text = match file {
            Some(path) => input::decode(&input::read(path, MAX_SCRIPT)?),
            None => Text::default(),
        };
        // All the room at once, since growing would leave copies of a PIN behind.
        script.bytes.reserve_exact(typed.iter().chain([&*text]).map(|hex| hex.len() / 2).sum());
        script.push_file(&input::name(file.unwrap_or(Path::new(""))), &text)?;
        for (number, text) in (1..).zip(typed) {
            let source = format!("APDU {number} of the command line");
            script.push(&source, &hex::parse(text).map_err(|cause| bad(&source, cause))?)?;
        }
        if script.lengths.is_empty() {
            return Err(
                ErrorKind::Usage.with("there is no APDU to send: give HEX, or a --file with some")
            );
        }
        Ok(script)
    }

    fn push_file(&mut self, name: &dyn Display, text: &str) -> Result<()> {
        let mut scanner = Scanner::new(text);
        let refuse = |Mistake { line, cause }| bad(format_args!("{name}, line {line}"), cause);
        let dialect = Dialect::of(text, self.is_raw).map_err(refuse)?;
        while let Some((line, statement)) = dialect.next_statement(&mut scanner).map_err(refuse)? {
            let source = format_args!("{name}, line {line}");
            match statement {
                Statement::Apdu { bytes, expected } => {
                    if !expected.is_empty() {
                        self.expected.push((self.lengths.len(), expected.join(" ").into()));
                    }
                    self.push(source, &bytes)?;
                }
                // The card starts out reset, and a second reset in a row changes nothing.
                Statement::Reset if self.lengths.last().is_none_or(|&last| last == RESET) => {}
                Statement::Reset => self.lengths.push(RESET),
                Statement::Skipped => {}
                Statement::Exit => {
                    if scanner.has_more() {
                        note(format_args!(
                            "note: {source}: the lines after this exit are not sent"
                        ));
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    fn push(&mut self, source: impl Display, apdu: &[u8]) -> Result<()> {
        if apdu.len() < 4 {
            return Err(bad(
                source,
                "an APDU has at least 4 bytes, in one line or one quoted argument",
            ));
        }
        if apdu.len() > MAX_APDU {
            let len = apdu.len();
            return Err(bad(
                source,
                format_args!("{len} bytes are over an APDU's limit of {MAX_APDU}"),
            ));
        }
        if !self.is_raw && Command::parse(apdu).is_err() {
            return Err(bad(
                source,
                "its length bytes do not match its length; --raw sends it as it is",
            ));
        }
        self.bytes.extend_from_slice(apdu);
        self.lengths.push(apdu.len() as u32);
        Ok(())
    }

    /// `reset` powers the card anew, and opens whatever the APDUs go through.
    pub(crate) async fn send<C: ApduChannel>(
        &self,
        reset: impl AsyncFn() -> Result<C>,
        json: bool,
    ) -> Result<()> {
        let mut card = reset().await?;
        let mut unsent = &self.bytes[..];
        let mut number = 0;
        let count = self.lengths.iter().filter(|&&len| len != RESET).count();
        for (place, &len) in self.lengths.iter().enumerate() {
            if len == RESET {
                // The power-off that ends every command does for a reset at the end.
                if place + 1 < self.lengths.len() {
                    card = reset().await?;
                }
                continue;
            }
            number += 1;
            progress::show(format_args!("APDU {number} of {count}"));
            let (apdu, rest) = unsent.split_at(len as usize);
            unsent = rest;
            let response =
                if self.is_raw { card.transmit(apdu).await } else { card.exchange(apdu).await };
            let response =
                response.map_err(|error| error.context(format_args!("APDU {number}")))?;
            let data = Hex(&response.data);
            let status = response.status;
            if json {
                say(json!({ "data": data.to_string(), "status": status.to_string() }))?;
            } else {
                say(format_args!("{data}{status}"))?;
            }
            if let Ok(at) = self.expected.binary_search_by_key(&place, |(place, _)| *place) {
                let answer = format!("{data}{status}");
                let (_, patterns) = &self.expected[at];
                if !patterns.split(' ').any(|pattern| WildMatch::new(pattern).matches(&answer)) {
                    return Err(ErrorKind::Card.with(format!(
                        "APDU {number}: the answer is not {patterns}, which the script expects"
                    )));
                }
            }
        }
        Ok(())
    }
}
