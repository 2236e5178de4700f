//! Tells a script's dialect, once for the whole file.
//!
//! The dialects differ in the `;`, which ends a statement of apdutool's and otherwise starts a comment.

use secure_msg::apdu::Command;
use secure_msg::hex;

use super::apdutool::{self, Evidence, Sequel};
use super::scanner::{Clause, End, Scanner, first_word};
use super::statement::{Mistake, Numbered, Statement};
use super::{lines, numbers};

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Lines,
    Apdutool(Evidence),
}

impl Dialect {
    pub(super) fn of(text: &str) -> Self {
        if !text.contains(';') {
            return Self::Lines;
        }
        let signs = Signs::of(text);
        let by_semicolons = Self::Apdutool(Evidence::Semicolons);
        if signs.has_command {
            return Self::Apdutool(Evidence::Command);
        }
        let may_be_either = signs.has_final_semicolon || signs.has_lone_semicolon;
        if signs.rule_out_lines() || (may_be_either && by_semicolons.reads(text)) {
            return by_semicolons;
        }
        Self::Lines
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

    fn reads(self, text: &str) -> bool {
        let mut scanner = Scanner::new(text);
        loop {
            match self.next_statement(&mut scanner) {
                Ok(None | Some((_, Statement::Exit))) => return true,
                Ok(Some(_)) => {}
                Err(_) => return false,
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
    /// A line has nothing but a `;`, which may end the APDU above it or be an empty comment.
    has_lone_semicolon: bool,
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
        self.has_command |= apdutool::is_command(&first_word(&clause.text));
        let may_end_line_above =
            self.has_line_without_semicolon && numbers::parse(&clause.text).is_ok();
        let ends_numbers = numbers::starts_with_0x(&clause.text) || may_end_line_above;
        match Sequel::of(scanner.rest_of_line()) {
            Sequel::Nothing if ends_numbers && clause.text.is_empty() => {
                self.has_lone_semicolon = true
            }
            Sequel::Nothing if ends_numbers => self.has_final_semicolon = true,
            Sequel::Code if is_status_word(scanner.rest_of_line()) => {}
            Sequel::Code if ends_numbers && !clause.text.is_empty() => {
                self.has_code_after_semicolon = true;
                return;
            }
            _ => {}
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

/// People note the answer that they expect beside an APDU.
fn is_status_word(text: &str) -> bool {
    hex::parse(text).is_ok_and(|bytes| matches!(bytes[..], [0x60..=0x6F | 0x90..=0x9F, _]))
}
