//! The answer to reset of ISO/IEC 7816-3.

use alloc::vec::Vec;

use crate::Error;

const HAS_TD: u8 = 0x80;

/// The parts of an ATR that a host needs when the reader handles the transmission protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Atr<'a> {
    /// The historical bytes, which are a TLS-SE card's name.
    pub historical: &'a [u8],
    /// Whether the card offers T=1.
    pub offers_t1: bool,
}

impl<'a> Atr<'a> {
    /// Walks the interface bytes. TCK is not judged: the reader has done that.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        const CUT: Error = Error::Malformed("the ATR is shorter than its format bytes say");
        let [0x3B | 0x3F, t0, ..] = *bytes else {
            return Err(Error::Malformed("an ATR starts with 3B or 3F and a format byte"));
        };
        let mut indicator = t0;
        let mut rest = &bytes[2..];
        let mut offers_t1 = false;
        loop {
            let group_len = (indicator >> 4).count_ones() as usize;
            let group = rest.split_off(..group_len).ok_or(CUT)?;
            match group.last() {
                Some(&td) if indicator & HAS_TD != 0 => indicator = td,
                _ => break,
            }
            offers_t1 |= indicator & 0x0F == 1;
        }
        Ok(Self { historical: rest.get(..usize::from(t0 & 0x0F)).ok_or(CUT)?, offers_t1 })
    }

    /// The shortest ATR that offers T=1, or else T=0, and has these historical bytes.
    pub fn build(t1: bool, historical: &[u8]) -> Result<Vec<u8>, Error> {
        Error::check_len(historical.len(), 15)?;
        let count = historical.len() as u8;
        if !t1 {
            return Ok([&[0x3B, count], historical].concat());
        }
        let mut atr = [&[0x3B, HAS_TD | count, 0x01], historical].concat();
        atr.push(atr[1..].iter().fold(0, |tck, byte| tck ^ byte));
        Ok(atr)
    }
}
