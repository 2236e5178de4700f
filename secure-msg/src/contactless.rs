//! Contactless cards as part 3 of the PC/SC specification shows them: a made-up ATR, and APDUs of
//! class `FF` that the reader answers itself.

use alloc::vec::Vec;
use core::fmt;

use crate::Error;

/// The class of the APDUs that are meant for the reader.
pub const READER_CLASS: u8 = 0xFF;
/// Asks the reader for the card's UID.
pub const GET_UID: [u8; 5] = [READER_CLASS, 0xCA, 0x00, 0x00, 0x00];
/// A memory card's historical bytes start with these, which end in the PC/SC workgroup's RID.
const MEMORY_CARD: [u8; 8] = [0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06];

/// What an ATR tells of a contactless card.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It takes APDUs, by ISO/IEC 14443-4.
    Processor,
    /// The reader reads and writes it.
    Memory {
        /// The number of its radio standard.
        standard: u8,
        /// The number of its make.
        name: u16,
    },
}

impl Kind {
    /// `None` if the ATR does not have the contactless form. A few contact cards have that form too.
    pub fn of(atr: &[u8]) -> Option<Self> {
        let [0x3B, format @ 0x80..=0x8F, 0x80, 0x01, ref rest @ ..] = *atr else { return None };
        Some(match rest.get(..usize::from(format & 0x0F))?.strip_prefix(&MEMORY_CARD) {
            Some(&[standard, high, low, ..]) => {
                Self::Memory { standard, name: u16::from_be_bytes([high, low]) }
            }
            _ => Self::Processor,
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Memory { standard, name } = *self else { return f.write_str("ISO 14443-4 card") };
        let make = match name {
            0x0001 => "MIFARE Classic 1K",
            0x0002 => "MIFARE Classic 4K",
            0x0003 => "MIFARE Ultralight or NTAG",
            0x0014 => "ICODE SLI",
            0x0026 => "MIFARE Mini",
            0x002F => "Jewel",
            0x0030 => "Topaz",
            0x0036..=0x0039 => "MIFARE Plus",
            0x003A => "MIFARE Ultralight C",
            0x003B => "FeliCa",
            _ => "",
        };
        if !make.is_empty() {
            return f.write_str(make);
        }
        let radio = match standard {
            0x01..=0x03 => "ISO 14443 A ",
            0x05..=0x07 => "ISO 14443 B ",
            0x09..=0x0C => "ISO 15693 ",
            0x11 => "FeliCa ",
            _ => "",
        };
        write!(f, "{radio}memory card {name:04X}")
    }
}

/// The ATR that a reader makes up for a card with these historical bytes.
pub fn atr(historical: &[u8]) -> Result<Vec<u8>, Error> {
    Error::check_len(historical.len(), 15)?;
    let mut atr = [&[0x3B, 0x80 | historical.len() as u8, 0x80, 0x01], historical].concat();
    atr.push(atr[1..].iter().fold(0, |tck, byte| tck ^ byte));
    Ok(atr)
}
