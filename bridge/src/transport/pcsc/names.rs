//! The names of PC/SC readers.

use std::ffi::{CStr, CString};

use crate::printable;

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

pub(super) fn without_numbers(name: &str) -> &str {
    split_numbers(name).map_or(name, |(model, _)| model)
}

/// Whether the names differ at most in the number that the service gives a reader when it is plugged in.
pub(super) fn is_renumbered(one: &CStr, other: &CStr) -> bool {
    let (one, other) = (text(one), text(other));
    one == other || split_numbers(&one).is_some_and(|parts| Some(parts) == split_numbers(&other))
}

/// pcsc-lite ends a name with the numbers of the reader and the slot, as in `Token 00 01`. This
/// returns what is before them, and the slot's.
fn split_numbers(name: &str) -> Option<(&str, &str)> {
    let is_number = |word: &str| word.len() == 2 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let (rest, slot) = name.rsplit_once(' ')?;
    let (model, reader) = rest.rsplit_once(' ')?;
    (is_number(reader) && is_number(slot)).then_some((model, slot))
}

#[test]
fn only_the_readers_number_may_change() {
    assert!(is_renumbered(c"Token (17) 00 00", c"Token (17) 0A 00"));
    assert!(!is_renumbered(c"Token (17) 00 00", c"Token (18) 00 00"));
    assert!(!is_renumbered(c"Token 00 00", c"Token 00 01"));
    assert!(!is_renumbered(c"Token", c"Other"));
    assert_eq!(["Büro 01 00", "Token 0", ""].map(without_numbers), ["Büro", "Token 0", ""]);
}
