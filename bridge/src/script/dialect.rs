//! Tells a script's dialect, once for the whole file.
//!
//! The dialects differ in the `;`, which ends a statement of apdutool's and otherwise starts a comment.
//!
//! - It ends statements if the file has a command of apdutool's, or an APDU in `0x` numbers whose `;` is
//!   followed by nothing, a comment or another statement.
//! - It may be either if `0x` APDUs have a `;` only before remarks or at the start of lines, or if some
//!   whole APDUs have one and some have none. The script is then read both ways, and the valid reading
//!   is taken.
//! - In any other file it starts a comment.

use secure_msg::apdu::Command;
use secure_msg::hex;

use super::apdutool::{self, Evidence};
use super::buffers::Bytes;
use super::scanner::{Clause, End, Scanner, first_word};
use super::sequel::Sequel;
use super::statement::{Mistake, Numbered, Statement, is_apdutool_command};
use super::{lines, numbers};

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Lines,
    Apdutool(Evidence),
}

impl Dialect {
    /// Fails if nothing tells the dialects apart, and they would send different bytes.
    pub(super) fn of(text: &str, is_raw: bool) -> Result<Self, Mistake> {
        if !text.contains(';') {
            return Ok(Self::Lines);
        }
        let signs = Signs::of(text);
        let by_semicolons = Self::Apdutool(Evidence::Semicolons);
        if signs.has_command {
            return Ok(Self::Apdutool(Evidence::Command));
        }
        if signs.rule_out_lines() {
            return Ok(by_semicolons);
        }
        let on_trial = Self::Apdutool(Evidence::Trial);
        if !signs.has_semicolon_after_numbers || !on_trial.reads(text, is_raw) {
            return Ok(Self::Lines);
        }
        if !Self::Lines.reads(text, is_raw) {
            return Ok(by_semicolons);
        }
        match Self::Lines.first_difference(on_trial, text) {
            None => Ok(Self::Lines),
            Some(line) => Err(Mistake::new(
                line,
                "an APDU here may end with its line or run to a ; as apdutool's do: start the \
                 script with powerup; if it is apdutool's, or else start its comments with #",
            )),
        }
    }

    pub(super) fn next_statement(
        self,
        scanner: &mut Scanner<'_>,
    ) -> Result<Option<Numbered>, Mistake> {
        match self {
            Self::Lines => lines::next_statement(scanner),
            Self::Apdutool(evidence) => apdutool::next_statement(scanner, evidence),
        }
    }

    /// The APDUs with their lines. It is not to be read past a mistake.
    fn apdus(self, text: &str) -> impl Iterator<Item = Result<(usize, Bytes), Mistake>> {
        let mut scanner = Scanner::new(text);
        std::iter::from_fn(move || {
            loop {
                match self.next_statement(&mut scanner) {
                    Ok(None | Some((_, Statement::Exit))) => return None,
                    Ok(Some((line, Statement::Apdu { bytes, .. }))) => {
                        return Some(Ok((line, bytes)));
                    }
                    Ok(Some(_)) => {}
                    Err(mistake) => return Some(Err(mistake)),
                }
            }
        })
    }

    fn reads(self, text: &str, is_raw: bool) -> bool {
        let is_valid = |apdu: &[u8]| (is_raw && apdu.len() >= 4) || Command::parse(apdu).is_ok();
        self.apdus(text).all(|apdu| apdu.is_ok_and(|(_, bytes)| is_valid(&bytes)))
    }

    /// The line on which two readings part.
    fn first_difference(self, other: Self, text: &str) -> Option<usize> {
        let mut ours = self.apdus(text).map_while(Result::ok);
        let mut theirs = other.apdus(text).map_while(Result::ok);
        loop {
            match (ours.next(), theirs.next()) {
                (Some((_, our)), Some((_, their))) if our == their => {}
                (our, their) => return our.into_iter().chain(their).map(|(line, _)| line).min(),
            }
        }
    }
}

/// What in a script points to apdutool. All but the first are about APDUs written with `0x`.
#[derive(Default)]
struct Signs {
    has_command: bool,
    has_code_after_semicolon: bool,
    /// A `;` is the last thing on an APDU's line, so it is there to end the APDU.
    has_final_semicolon: bool,
    /// A `;` follows an APDU, on its line or a later one. It may end the APDU or start a comment.
    has_semicolon_after_numbers: bool,
    has_line_without_semicolon: bool,
    /// Such a line lacks the data that would show it to be a whole APDU.
    has_possible_fragment: bool,
}

impl Signs {
    /// A mistake ends the search. It is reported when the script is read.
    fn of(text: &str) -> Self {
        let mut signs = Self::default();
        let mut scanner = Scanner::new(text);
        while let Ok(Some(clause)) = scanner.next_clause() {
            if matches!(lines::command(&clause), Ok(Some(Statement::Exit))) {
                break;
            }
            signs.has_command |= apdutool::check_for_late_semicolon(&scanner, &clause).is_err();
            match clause.end {
                End::Line => signs.note_line(&clause),
                End::Semicolon => signs.note_semicolon(&clause, &mut scanner),
            }
            if signs.has_command {
                break;
            }
        }
        signs
    }

    fn note_line(&mut self, clause: &Clause) {
        if numbers::starts_with_0x(&clause.text) {
            let bytes = hex::parse(&clause.text).unwrap_or_default();
            let has_all_data = Command::parse(&bytes).is_ok_and(|apdu| !apdu.data.is_empty());
            self.has_line_without_semicolon = true;
            self.has_possible_fragment |= !has_all_data;
        }
    }

    fn note_semicolon(&mut self, clause: &Clause, scanner: &mut Scanner<'_>) {
        self.has_command |= is_apdutool_command(&first_word(&clause.text));
        let may_end_line_above =
            self.has_line_without_semicolon && numbers::parse(&clause.text).is_ok();
        let ends_numbers = numbers::starts_with_0x(&clause.text) || may_end_line_above;
        self.has_semicolon_after_numbers |= ends_numbers;
        if ends_numbers && !clause.text.is_empty() {
            let sequel = Sequel::of(scanner);
            self.has_final_semicolon |= sequel == Sequel::Nothing;
            self.has_code_after_semicolon |= sequel.has_code();
            if sequel == Sequel::Nothing || sequel.has_code() {
                return;
            }
        }
        // A doubtful remark is refused when the script is read.
        let _ = scanner.skip_remark();
    }

    /// Whether reading a line at a time could drop an APDU or send a part of one. Only a script in
    /// which whole APDUs stand with and without a `;` is left to that reading.
    fn rule_out_lines(&self) -> bool {
        let mixes_whole_apdus = self.has_line_without_semicolon && !self.has_possible_fragment;
        self.has_code_after_semicolon || (self.has_final_semicolon && !mixes_whole_apdus)
    }
}
