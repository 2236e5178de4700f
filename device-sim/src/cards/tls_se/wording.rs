//! A TLS library's errors in words for people. For many of them it prints only the name of a variant.

use super::engine::Failure;

const KNOWN: [(&str, &str); 4] = [
    (
        "CaUsedAsEndEntity",
        "the peer's own certificate is marked as an authority: make it with CA:FALSE",
    ),
    ("KeyMismatch", "the private key does not belong to the first certificate"),
    (
        "UnknownIssuer",
        "the peer's certificate has an unknown issuer: no trusted authority has signed it",
    ),
    ("UnsupportedCertVersion", "a certificate is of version 1, and version 3 is needed"),
];

pub(super) fn failure(cause: impl ToString) -> Failure {
    let text = cause.to_string();
    if let Some((_, plain)) = KNOWN.into_iter().find(|(name, _)| text.contains(name)) {
        return plain.into();
    }
    // Every second part is between quotes: a name from a certificate, which stays as it is.
    let parts = text
        .split('"')
        .enumerate()
        .map(|(at, part)| if at % 2 == 0 { in_words(part) } else { format!("\"{part}\"") });
    parts.collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ").into()
}

/// `Other(UnknownCA)` becomes `other unknown CA`.
fn in_words(text: &str) -> String {
    let letters: Vec<_> = text.chars().collect();
    let mut words = String::new();
    for (at, &letter) in letters.iter().enumerate() {
        let follows_lower_case = at > 0 && letters[at - 1].is_lowercase();
        let starts_word =
            letter.is_uppercase() && letters.get(at + 1).is_some_and(|next| next.is_lowercase());
        if starts_word || (letter.is_uppercase() && follows_lower_case) {
            words.push(' ');
        }
        words.push(match letter {
            '(' | ')' | '{' | '}' | '[' | ']' | '_' => ' ',
            _ if starts_word => letter.to_ascii_lowercase(),
            _ => letter,
        });
    }
    words
}

#[test]
fn names_of_variants_become_words() {
    assert_eq!(failure("received fatal alert: UnknownCA"), "received fatal alert: unknown CA");
    assert_eq!(failure("only valid for DnsName(\"MyHost\")"), "only valid for dns name \"MyHost\"");
}
