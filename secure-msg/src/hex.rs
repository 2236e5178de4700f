//! Hex as people type and paste it.

use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

/// Reads hex in either case, with any white space, `:`, `,`, `-` or `0x` between the bytes.
///
/// The result is wiped on drop, and an error does not repeat the text: it may be a key.
pub fn parse(text: &str) -> Result<Zeroizing<Vec<u8>>, ParseError> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len() / 2));
    let mut chars = (1..).zip(text.chars()).peekable();
    let mut high = None;
    while let Some((column, char)) = chars.next() {
        let starts_byte = high.is_none();
        let is_prefix = starts_byte && char == '0' && matches!(chars.peek(), Some((_, 'x' | 'X')));
        if is_prefix {
            chars.next();
            let digit_follows = chars.peek().is_some_and(|(_, next)| next.is_ascii_hexdigit());
            if !digit_follows {
                return Err(ParseError::HalfByte);
            }
        } else if let Some(digit) = char.to_digit(16) {
            match high.take() {
                Some(high) => bytes.push(high << 4 | digit as u8),
                None => high = Some(digit as u8),
            }
        } else if !char.is_whitespace() && !matches!(char, ':' | ',' | '-') {
            return Err(ParseError::NotHex { column });
        } else if !starts_byte {
            return Err(ParseError::HalfByte);
        }
    }
    if high.is_some() { Err(ParseError::HalfByte) } else { Ok(bytes) }
}

/// Why text is not hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// A character is neither a digit nor a separator.
    #[error("character {column} is not a hex digit")]
    NotHex {
        /// Its place, from 1.
        column: usize,
    },
    /// A byte has one digit.
    #[error("an odd number of hex digits: each byte needs two")]
    HalfByte,
}

/// Shows bytes as upper-case hex with no spaces.
#[derive(Clone, Copy)]
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
    }
}
