//! A file with an SCP03 key set, in the forms that card makers and other tools write.

use std::path::Path;

use super::text::{self, bad};
use crate::Result;
use crate::scp03::{AesKey, KeySet};

const FORMS: &str = "it must hold one key for all three, or ENC, MAC and DEK of one size: a line \
                     each, in that order or with labels such as ENC=";
/// Each key's names, as the last word of a label such as `S-ENC` or `GP_KEY_ENC`.
const LABELS: [&[&str]; 3] =
    [&["enc", "kenc", "senc", "auth"], &["mac", "kmac", "smac", "cmac"], &["dek", "kdek", "kek"]];

/// `master_key_option` names the way to give a batch master key instead.
pub fn read(path: &Path, master_key_option: &str) -> Result<KeySet> {
    let text = text::decode(&text::read(path, text::MAX_SECRET_FILE)?);
    let mut unlabelled = Vec::new();
    let mut labelled = [None, None, None];
    for (number, line) in text::lines(&text) {
        let wrong = |cause: String| bad(format_args!("{}, line {number}", text::name(path)), cause);
        let (place, digits) = split_label(line);
        let key = key(digits, master_key_option).map_err(wrong)?;
        match place {
            Some(place) if labelled[place].is_some() => {
                return Err(wrong(format!("{} is given twice", LABELS[place][0].to_uppercase())));
            }
            Some(place) => labelled[place] = Some(key),
            None => unlabelled.push(key),
        }
    }
    let keys = match (labelled, &unlabelled[..]) {
        ([Some(enc), Some(mac), Some(dek)], []) => Some([enc, mac, dek]),
        ([None, None, None], [one]) => Some([one; 3].map(AesKey::clone)),
        ([None, None, None], [enc, mac, dek]) => Some([enc, mac, dek].map(AesKey::clone)),
        _ => None,
    };
    keys.and_then(KeySet::new).ok_or_else(|| bad(text::name(path), FORMS))
}

/// Which key a line's label names, and the rest of the line.
fn split_label(line: &str) -> (Option<usize>, &str) {
    let place_of = |label: &str| {
        let mut words = label.split(|letter: char| !letter.is_ascii_alphanumeric());
        words.find_map(|word| {
            LABELS.iter().position(|names| names.iter().any(|name| name.eq_ignore_ascii_case(word)))
        })
    };
    let splits = [line.split_once('='), line.split_once(':'), line.split_once(char::is_whitespace)];
    for (label, rest) in splits.into_iter().flatten() {
        if let Some(place) = place_of(label) {
            return (Some(place), rest);
        }
    }
    (None, line)
}

fn key(text: &str, master_key_option: &str) -> Result<AesKey, String> {
    let text = text.trim().trim_matches(['"', '\'']);
    // GlobalPlatformPro puts the kind of key, or the way to derive one, before it.
    let digits = match text.split_once(':') {
        Some((kind, digits)) if kind.eq_ignore_ascii_case("aes") => digits,
        Some((kind, _))
            if ["des", "3des", "emv", "visa", "visa2", "kdf3"]
                .contains(&&kind.to_lowercase()[..]) =>
        {
            return Err(format!(
                "cardbridge lacks {kind}: give the card's own AES keys, or a Yubico batch master \
                 key with {master_key_option}"
            ));
        }
        _ => text,
    };
    let bytes = secure_msg::hex::parse(digits).map_err(|cause| cause.to_string())?;
    AesKey::new(&bytes)
        .ok_or_else(|| format!("a key is 16, 24 or 32 bytes, and this has {}", bytes.len()))
}
