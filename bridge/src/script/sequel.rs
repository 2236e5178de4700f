//! What stands after a `;` on its line: more of the script, or a remark.
//!
//! In a file whose statements end in `;`:
//!
//! - A statement with its own `;` is code, and so is a header in `0x` numbers.
//! - Prose is a remark, except after a `#define`, where it could be a macro's name.
//! - Other numbers start an APDU if they make one with the lines below, and else are a remark. Where both
//!   readings are valid, the script is refused.
//! - An APDU in plain hex is refused, and so is a statement behind a remark or a spare `;`.

use secure_msg::apdu::Command;
use secure_msg::hex;

use super::numbers;
use super::scanner::{Clause, End, Scanner, first_word};
use super::statement::is_apdutool_command;

const HEADER_LEN: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    /// At most a comment.
    Nothing,
    Prose,
    /// A note such as `90 00`, or an APDU or its start. Only the lines below can tell.
    Numbers,
    Code,
    /// Code behind a further `;`, which may belong to a remark or start one.
    HiddenCode,
}

impl Sequel {
    pub(super) fn of(scanner: &Scanner<'_>) -> Self {
        let mut clauses = scanner.clauses_on_line();
        let mut sequel = clauses.next().map_or(Self::Nothing, |first| Self::of_clause(&first));
        if sequel == Self::Code {
            return sequel;
        }
        for later in clauses {
            match Self::of_clause(&later) {
                Self::Code => return Self::HiddenCode,
                Self::Numbers if is_hex_apdu(&later.text) || starts_with_header(&later.text) => {
                    return Self::HiddenCode;
                }
                Self::Nothing => {}
                _ if sequel == Self::Nothing => sequel = Self::Prose,
                _ => {}
            }
        }
        sequel
    }

    pub(super) fn has_code(self) -> bool {
        matches!(self, Self::Code | Self::HiddenCode)
    }

    fn of_clause(clause: &Clause) -> Self {
        let text = &**clause.text;
        if text.is_empty() {
            return Self::Nothing;
        }
        let is_closed = clause.end == End::Semicolon;
        let as_numbers = numbers::parse(text).ok();
        let is_whole = as_numbers.as_ref().is_some_and(|bytes| numbers::is_whole(bytes));
        if is_command(text, is_closed) || (is_closed && is_whole) {
            return Self::Code;
        }
        // An APDU's first value may be decimal or mistyped.
        let has_0x = text.split_whitespace().take(2).any(is_0x_byte);
        let values = text.split_whitespace().take_while(|word| has_digit(word)).count();
        let all_values = text.split_whitespace().filter(|word| has_digit(word)).count();
        let is_code = match (values >= HEADER_LEN, has_0x) {
            (true, true) => is_closed || !ends_with_status(text),
            (true, false) => is_closed && !ends_with_status(text) && !is_hex_apdu(text),
            (false, true) if as_numbers.is_some() => is_closed && !ends_with_status(text),
            (false, true) if values > 0 && all_values >= HEADER_LEN => true,
            (false, true) => text.split_whitespace().all(has_digit) && !ends_with_status(text),
            (false, false) => false,
        };
        if is_code {
            Self::Code
        } else if as_numbers.is_some() || starts_with_header(text) || hex::parse(text).is_ok() {
            Self::Numbers
        } else {
            Self::Prose
        }
    }
}

/// People note the answer that they expect beside an APDU.
pub(super) fn ends_with_status(text: &str) -> bool {
    hex::parse(text).is_ok_and(|bytes| matches!(bytes[..], [.., 0x60..=0x6F | 0x90..=0x9F, _]))
}

pub(super) fn is_hex_apdu(text: &str) -> bool {
    let is_date = text.contains('-') && text.split('-').any(|part| part.len() == 4);
    !is_date && hex::parse(text).is_ok_and(|bytes| Command::parse(&bytes).is_ok())
}

/// Whether it starts with four of apdutool's numbers, and cannot be a note in hex.
pub(super) fn starts_with_header(text: &str) -> bool {
    let values = text.split_whitespace().map_while(numbers::byte);
    values.take(HEADER_LEN).count() == HEADER_LEN && hex::parse(text).is_err()
}

/// Most commands are plain words too, so it takes their `;` to tell them from prose.
fn is_command(text: &str, is_closed: bool) -> bool {
    let word = first_word(text);
    let argument = text[word.len()..].split_whitespace().next();
    match (&*word, argument) {
        ("powerup" | "powerdown", None) => true,
        ("send", Some(first)) => is_0x_byte(first) || (is_closed && has_digit(first)),
        ("reset" | "exit" | "quit", None) | ("extended" | "contactless" | "delay", _) => is_closed,
        _ => is_closed && (is_apdutool_command(&word) || word.starts_with('/')),
    }
}

fn is_0x_byte(word: &str) -> bool {
    numbers::starts_with_0x(word) && numbers::byte(word).is_some()
}

fn has_digit(word: &str) -> bool {
    word.contains(|letter: char| letter.is_ascii_digit())
}
