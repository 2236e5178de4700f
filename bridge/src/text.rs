//! Text that comes from a device or a peer.

use std::fmt::Write;

/// Text from a device or a client, made safe for a terminal or a log.
///
/// Letters, digits and printable ASCII stay. Every other byte becomes `\xNN`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02X}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                ' '..='~' => text.push(character),
                _ if character.is_alphanumeric() => text.push(character),
                _ => escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// The words of a name, in lower case.
pub(crate) fn words(name: &str) -> Vec<String> {
    let words = name.split(|character: char| !character.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// pcsc-lite ends a name with the numbers of the reader and the slot, as in `Token 00 01`. This
/// returns what is before them, and the slot's.
#[cfg(any(feature = "pcsc", feature = "share"))]
pub(crate) fn split_reader_numbers(name: &str) -> Option<(&str, &str)> {
    let is_number = |word: &str| word.len() == 2 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let (rest, slot) = name.rsplit_once(' ')?;
    let (model, reader) = rest.rsplit_once(' ')?;
    (is_number(reader) && is_number(slot)).then_some((model, slot))
}

#[cfg(any(feature = "pcsc", feature = "share"))]
pub(crate) fn without_reader_numbers(name: &str) -> &str {
    split_reader_numbers(name).map_or(name, |(model, _)| model)
}

/// Whether a slot's name is that of a SAM or of a built-in secure element, as `SIM/SAM A` is.
pub(crate) fn is_sam_name(name: &str) -> bool {
    let is_numbered_sam = |word: &str| word.strip_prefix("sam").is_some_and(|rest| rest.len() <= 2);
    words(name).iter().any(|word| word == "se" || is_numbered_sam(word))
}

#[test]
fn controls_and_direction_marks_are_escaped() {
    assert_eq!(printable("é\x1b[2J\n\u{202E}".as_bytes()), r"é\x1B[2J\x0A\xE2\x80\xAE");
    assert_eq!(printable(b"a\xFF"), r"a\xFF");
}
