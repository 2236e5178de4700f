//! The names of PC/SC readers.

use std::ffi::{CStr, CString};

use crate::printable;
use crate::text::split_reader_numbers;

pub(super) fn text(name: &CStr) -> String {
    printable(name.to_bytes())
}

/// The reader that is called just `wanted`, or else all that have it in their names.
pub(super) fn matching(all: &[CString], wanted: &str) -> Vec<CString> {
    if let Some(exact) = all.iter().find(|name| text(name) == wanted) {
        return vec![exact.clone()];
    }
    let wanted = wanted.to_lowercase();
    all.iter().filter(|name| text(name).to_lowercase().contains(&wanted)).cloned().collect()
}

/// Whether the names differ at most in the number that the service gives a reader when it is plugged in.
pub(super) fn is_renumbered(one: &CStr, other: &CStr) -> bool {
    let (one, other) = (text(one), text(other));
    one == other
        || split_reader_numbers(&one)
            .is_some_and(|parts| Some(parts) == split_reader_numbers(&other))
}

#[test]
fn only_the_readers_number_may_change() {
    assert!(is_renumbered(c"Token (17) 00 00", c"Token (17) 0A 00"));
    assert!(!is_renumbered(c"Token (17) 00 00", c"Token (18) 00 00"));
    assert!(!is_renumbered(c"Token 00 00", c"Token 00 01"));
    assert!(!is_renumbered(c"Token", c"Other"));
    assert_eq!(
        ["Büro 01 00", "Token 0", ""].map(crate::text::without_reader_numbers),
        ["Büro", "Token 0", ""]
    );
}
