//! Which reader each connector has, while readers come and go. It does no I/O.
//!
//! All the connectors of a process are in one table, so that a reader which comes goes to one alone.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::Mutex;

use super::names::{is_renumbered, matching};
use crate::system::lock;

static TABLE: Mutex<Table> = Mutex::new(Table::new());

/// One connector's row in the table. Dropping it frees the reader for others.
pub(super) struct Following(u64);

impl Following {
    /// Follows `reader`, also under another number.
    pub(super) fn of(reader: CString) -> Self {
        Self(lock(&TABLE).add(reader, None))
    }

    /// Follows each of the `listed` readers that matches and is not followed yet. When one of them has
    /// left, any other that matches may take its place.
    pub(super) fn of_new(listed: &[CString], wanted: &str) -> Vec<(CString, Self)> {
        let added = lock(&TABLE).add_new(listed, wanted);
        added.into_iter().map(|(reader, id)| (reader, Self(id))).collect()
    }

    /// Begins a session, and returns its reader if one of the `listed` is ours. It stays ours until
    /// [`end_session`](Self::end_session).
    pub(super) fn begin_session(&self, listed: &[CString]) -> Option<CString> {
        lock(&TABLE).begin_session(self.0, listed)
    }

    pub(super) fn end_session(&self) {
        lock(&TABLE).end_session(self.0);
    }

    pub(super) fn handle_listing(listed: &[CString]) {
        lock(&TABLE).handle_listing(listed);
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        lock(&TABLE).rows.remove(&self.0);
    }
}

struct Table {
    rows: BTreeMap<u64, Row>,
    next_id: u64,
}

struct Row {
    /// The reader that it has, or had last.
    reader: CString,
    is_vacant: bool,
    /// There may be two, while the thread of one that was given up is still stuck in a call.
    sessions: usize,
    /// What another reader must match to take the place of this one, if any may.
    wanted: Option<String>,
    /// The readers that were there beside ours. None of them is ours under a new number.
    bystanders: Vec<CString>,
}

/// Why a vacant row may take a reader. The better claims come first.
#[derive(Clone, Copy)]
enum Claim {
    SameName,
    Renumbered,
    Matches,
}

impl Table {
    const fn new() -> Self {
        Self { rows: BTreeMap::new(), next_id: 0 }
    }

    fn add(&mut self, reader: CString, wanted: Option<String>) -> u64 {
        self.next_id += 1;
        let row = Row { reader, is_vacant: false, sessions: 0, wanted, bystanders: Vec::new() };
        self.rows.insert(self.next_id, row);
        self.next_id
    }

    fn add_new(&mut self, listed: &[CString], wanted: &str) -> Vec<(CString, u64)> {
        self.handle_listing(listed);
        // A row whose session is about to end will be vacant, and goes before a new one.
        if self.rows.values().any(|row| !row.is_vacant && !listed.contains(&row.reader)) {
            return Vec::new();
        }
        let mut new = matching(listed, wanted);
        new.retain(|reader| !self.is_followed(reader));
        new.into_iter()
            .map(|reader| (reader.clone(), self.add(reader, Some(wanted.into()))))
            .collect()
    }

    fn begin_session(&mut self, id: u64, listed: &[CString]) -> Option<CString> {
        self.handle_listing(listed);
        let row = self.rows.get_mut(&id).filter(|row| !row.is_vacant)?;
        row.sessions += 1;
        Some(row.reader.clone())
    }

    fn end_session(&mut self, id: u64) {
        if let Some(row) = self.rows.get_mut(&id) {
            row.sessions = row.sessions.saturating_sub(1);
        }
    }

    fn handle_listing(&mut self, listed: &[CString]) {
        for row in self.rows.values_mut() {
            // A program may open one reader twice by its name, and then both rows get it back.
            if listed.contains(&row.reader) && (!row.is_vacant || row.wanted.is_none()) {
                row.is_vacant = false;
                row.bystanders =
                    listed.iter().filter(|&name| *name != row.reader).cloned().collect();
            } else {
                row.bystanders.retain(|name| listed.contains(name));
                row.is_vacant |= row.sessions == 0;
            }
        }
        for claim in [Claim::SameName, Claim::Renumbered, Claim::Matches] {
            for reader in listed {
                if self.is_followed(reader) {
                    continue;
                }
                let mut vacant = self.rows.values_mut().filter(|row| row.is_vacant);
                if let Some(row) = vacant.find(|row| row.has_claim(claim, reader, listed)) {
                    row.reader.clone_from(reader);
                    row.is_vacant = false;
                }
            }
        }
    }

    fn is_followed(&self, reader: &CString) -> bool {
        self.rows.values().any(|row| !row.is_vacant && row.reader == *reader)
    }
}

impl Row {
    fn has_claim(&self, claim: Claim, reader: &CString, listed: &[CString]) -> bool {
        match (claim, &self.wanted) {
            (Claim::SameName, _) => self.reader == *reader,
            (Claim::Renumbered, _) => {
                is_renumbered(&self.reader, reader) && !self.bystanders.contains(reader)
            }
            (Claim::Matches, Some(wanted)) => matching(listed, wanted).contains(reader),
            (Claim::Matches, None) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(list: &str) -> Vec<CString> {
        list.split_terminator(',').map(|name| CString::new(name).unwrap()).collect()
    }

    /// The reader of each row, after a watch for every reader has seen `list`.
    fn watch(table: &mut Table, list: &str) -> String {
        table.add_new(&names(list), "");
        let shown = |row: &Row| if row.is_vacant { c"-".into() } else { row.reader.clone() };
        table
            .rows
            .values()
            .map(|row| shown(row).into_string().unwrap())
            .collect::<Vec<_>>()
            .join(",")
    }

    #[test]
    fn a_reader_gets_its_own_row_back_and_another_takes_a_vacant_one() {
        let mut table = Table::new();
        for (listed, rows) in [
            ("A 00 00,B 01 00", "A 00 00,B 01 00"),
            ("", "-,-"),
            ("B 00 00", "-,B 00 00"),
            ("B 00 00,C 01 00", "C 01 00,B 00 00"),
            ("B 00 00,C 01 00,B 02 00", "C 01 00,B 00 00,B 02 00"),
            ("", "-,-,-"),
            ("B 01 00", "-,B 01 00,-"),
        ] {
            assert_eq!(watch(&mut table, listed), rows);
        }
    }

    #[test]
    fn a_row_keeps_its_reader_until_its_session_ends() {
        let mut table = Table::new();
        watch(&mut table, "A 00 00");
        table.begin_session(1, &names("A 00 00"));
        assert_eq!(watch(&mut table, "B 00 00"), "A 00 00");
        table.end_session(1);
        assert_eq!(watch(&mut table, "B 00 00"), "B 00 00");
    }

    #[test]
    fn a_twin_that_was_there_all_along_is_not_taken_for_the_named_reader() {
        let mut table = Table::new();
        let id = table.add(c"A 00 00".into(), None);
        table.handle_listing(&names("A 00 00,A 01 00"));
        assert_eq!(table.begin_session(id, &names("A 01 00,B 00 00")), None);
        let back = table.begin_session(id, &names("A 01 00,B 00 00,A 02 00"));
        assert_eq!(back.as_deref(), Some(c"A 02 00"));
    }
}
