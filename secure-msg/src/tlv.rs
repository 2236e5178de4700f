//! BER-TLV, one level deep, with tags of one or two bytes.

use alloc::vec::Vec;

use crate::Error;

/// Each tag with its value, in order.
pub fn parse(mut bytes: &[u8]) -> Result<Vec<(u16, &[u8])>, Error> {
    const CUT: Error = Error::Malformed("a TLV is cut short");
    let mut fields = Vec::new();
    loop {
        let (tag, rest) = match *bytes {
            [] => return Ok(fields),
            [first, second, ref rest @ ..] if first & 0x1F == 0x1F => {
                (u16::from_be_bytes([first, second]), rest)
            }
            [tag, ref rest @ ..] => (tag.into(), rest),
        };
        let (len, rest) = match *rest {
            [len @ ..=0x7F, ref rest @ ..] | [0x81, len, ref rest @ ..] => (len.into(), rest),
            [0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]), rest),
            _ => return Err(CUT),
        };
        let (value, rest) = rest.split_at_checked(len.into()).ok_or(CUT)?;
        fields.push((tag, value));
        bytes = rest;
    }
}

/// Appends a field with a tag of one byte.
pub fn push(out: &mut Vec<u8>, tag: u8, value: &[u8]) -> Result<(), Error> {
    Error::check_len(value.len(), 65_535)?;
    out.push(tag);
    match (value.len() as u16).to_be_bytes() {
        [0, len @ ..=0x7F] => out.push(len),
        [0, len] => out.extend([0x81, len]),
        [high, low] => out.extend([0x82, high, low]),
    }
    out.extend_from_slice(value);
    Ok(())
}
