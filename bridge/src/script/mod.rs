//! Scripts of APDUs, in the dialects of the common tools. The command line and the web package share this.

mod apdutool;
mod buffers;
mod dialect;
mod jcshell;
mod lines;
mod numbers;
mod scanner;
mod sequel;
mod statement;

use std::fmt::Display;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::hex::Hex;
use wildmatch::WildMatch;

use self::buffers::Bytes;
use self::dialect::Dialect;
use self::scanner::Scanner;
use self::statement::{Mistake, Statement};
use crate::{ApduChannel, Error, ErrorKind, Result};

/// The longest extended APDU.
const MAX_APDU: usize = 65_544;
/// In place of an APDU's length.
const RESET: u32 = 0;

/// APDUs end to end, so that a long script takes little more room than its bytes.
pub struct Script {
    bytes: Bytes,
    lengths: Vec<u32>,
    /// By the APDU's place in `lengths`: the answers that it may have, with spaces between.
    expected: Vec<(usize, Box<str>)>,
    manner: Manner,
}

/// What becomes of an APDU whose length bytes do not match its length.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It is taken as it is.
    Raw,
    /// It is refused. The text names what the user turns on to have it taken.
    Checked(&'static str),
}

/// What a script does next.
pub enum Step<'a> {
    /// It has the card reset.
    Reset,
    /// It sends an APDU.
    Apdu(Apdu<'a>),
}

/// One APDU of a script.
pub struct Apdu<'a> {
    /// What is sent.
    pub bytes: &'a [u8],
    /// The answers that the script allows, for [`check_answer`].
    pub expected: Option<&'a str>,
    /// Whether its status is left as it is: in the raw manner, or when the script's next APDU fetches the
    /// answer. A second GET RESPONSE would find nothing.
    pub goes_alone: bool,
}

impl Apdu<'_> {
    /// Sends it, and whatever its status asks for, unless it [goes alone](Self::goes_alone).
    ///
    /// # Errors
    ///
    /// Those of [`ApduChannel::exchange`].
    pub async fn send(&self, card: &mut impl ApduChannel) -> Result<Response> {
        if self.goes_alone {
            card.transmit(self.bytes).await
        } else {
            card.exchange(self.bytes).await
        }
    }
}

impl Script {
    /// `text_len` is the length of all the text to come. Growing would leave copies of a PIN behind.
    pub fn new(manner: Manner, text_len: usize) -> Self {
        let bytes = Vec::with_capacity(text_len / 2).into();
        Self { bytes, lengths: Vec::new(), expected: Vec::new(), manner }
    }

    /// Adds the statements of a file. If lines follow an `exit`, it returns a note that says so.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage), with `name` and the line.
    pub fn push_file(&mut self, name: &dyn Display, text: &str) -> Result<Option<String>> {
        let mut scanner = Scanner::new(text);
        let refuse = |Mistake { line, cause }| bad(format_args!("{name}, line {line}"), cause);
        let dialect = Dialect::of(text, self.manner == Manner::Raw).map_err(refuse)?;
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
                    let note = || format!("{source}: the lines after this exit are not sent");
                    return Ok(scanner.has_more().then(note));
                }
            }
        }
        Ok(None)
    }

    /// Adds one APDU.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage), with `source`, if it is no APDU.
    pub fn push(&mut self, source: impl Display, apdu: &[u8]) -> Result<()> {
        let cause = match (apdu.len(), self.manner) {
            (..4, _) => "an APDU has at least 4 bytes, in one line or one quoted argument".into(),
            (len, _) if len > MAX_APDU => {
                format!("{len} bytes are over an APDU's limit of {MAX_APDU}")
            }
            (_, Manner::Checked(cure)) if Command::parse(apdu).is_err() => {
                format!("its length bytes do not match its length; {cure} sends it as it is")
            }
            (len, _) => {
                self.bytes.extend_from_slice(apdu);
                self.lengths.push(len as u32);
                return Ok(());
            }
        };
        Err(bad(source, cause))
    }

    /// How many APDUs it has.
    pub fn apdu_count(&self) -> usize {
        self.lengths.iter().filter(|&&len| len != RESET).count()
    }

    /// It takes for granted that the card is reset before the first step, and powered off after the last.
    pub fn steps(&self) -> impl Iterator<Item = Step<'_>> {
        let lengths = self.lengths.strip_suffix(&[RESET]).unwrap_or(&self.lengths);
        let mut rest = &self.bytes[..];
        lengths.iter().enumerate().map(move |(place, &len)| {
            if len == RESET {
                return Step::Reset;
            }
            let (bytes, later) = rest.split_at(len as usize);
            rest = later;
            let found = self.expected.binary_search_by_key(&place, |(place, _)| *place);
            let expected = found.ok().map(|at| &*self.expected[at].1);
            let next = &rest[..lengths.get(place + 1).map_or(0, |&len| len as usize)];
            let is_fetched_by_next =
                is_get_response(next) && expected.is_none_or(allows_announcement);
            let goes_alone = self.manner == Manner::Raw || is_fetched_by_next;
            Step::Apdu(Apdu { bytes, expected, goes_alone })
        })
    }
}

/// # Errors
///
/// [`Card`](ErrorKind::Card) if the response is none of those that a [`Step`] expects.
pub fn check_answer(response: &Response, expected: &str) -> Result<()> {
    let answer = format!("{}{}", Hex(&response.data), response.status);
    match expected.split(' ').any(|pattern| WildMatch::new(pattern).matches(&answer)) {
        true => Ok(()),
        false => {
            Err(ErrorKind::Card
                .with(format!("the answer is not {expected}, which the script expects")))
        }
    }
}

/// A script that expects no `61xx` or `9Fxx` of an APDU counts on its answer being fetched for it.
fn allows_announcement(expected: &str) -> bool {
    let mut statuses =
        (0..=u8::MAX).flat_map(|len| [0x61, 0x9F].map(|first| StatusWord::new(first, len)));
    statuses.any(|status| check_answer(&status.into(), expected).is_ok())
}

/// In any class but `FF`, which is the reader's own.
fn is_get_response(apdu: &[u8]) -> bool {
    Command::parse(apdu).is_ok_and(|command| {
        matches!(command.header, [..=0xFE, 0xC0, 0x00, 0x00]) && command.data.is_empty()
    })
}

fn bad(source: impl Display, cause: impl Display) -> Error {
    ErrorKind::Usage.with(format!("{source}: {cause}"))
}
