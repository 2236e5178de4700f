//! Command and response APDUs of ISO/IEC 7816-4, short and extended.

use alloc::vec::Vec;
use core::fmt;

use crate::Error;

/// A command APDU. It has no `Debug`, since its data may be a PIN.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command<'a> {
    /// CLA, INS, P1 and P2.
    pub header: [u8; 4],
    /// The data field.
    pub data: &'a [u8],
    /// How many response bytes are expected at most, from 1 to 65,536.
    pub le: Option<usize>,
    /// Use extended lengths even where short ones would do.
    pub extended: bool,
}

impl<'a> Command<'a> {
    /// A command with no Le.
    pub fn new(header: [u8; 4], data: &'a [u8]) -> Self {
        Self { header, data, le: None, extended: false }
    }

    /// SELECT by application identifier.
    pub fn select(aid: &'a [u8]) -> Self {
        Self::new([0x00, 0xA4, 0x04, 0x00], aid)
    }

    /// GET RESPONSE for the bytes that `61xx` announced.
    pub fn get_response(class: u8, announced: u8) -> Self {
        Self::new([class, 0xC0, 0, 0], &[]).with_short_le(announced)
    }

    /// The same command with a one-byte Le, in which `00` means 256.
    pub fn with_short_le(self, le: u8) -> Self {
        Self { le: Some(short_le(le)), ..self }
    }

    /// Reads any of the seven cases.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        const LENGTHS: Error = Error::Malformed("its length bytes do not match its length");
        let (header, body) =
            bytes.split_first_chunk().ok_or(Error::Malformed("an APDU has at least 4 bytes"))?;
        let (data, le, extended): (&[u8], _, _) = match *body {
            [] => (&[], None, false),
            [le] => (&[], Some(short_le(le)), false),
            [0, high, low] => (&[], Some(extended_le(high, low)), true),
            [0, high, low, ..] => {
                let lc = usize::from(u16::from_be_bytes([high, low]));
                if lc == 0 {
                    return Err(LENGTHS);
                }
                match body[3..].split_at_checked(lc).ok_or(LENGTHS)? {
                    (data, []) => (data, None, true),
                    (data, &[high, low]) => (data, Some(extended_le(high, low)), true),
                    _ => return Err(LENGTHS),
                }
            }
            [0, ..] => return Err(LENGTHS),
            [lc, ..] => match body[1..].split_at_checked(lc.into()).ok_or(LENGTHS)? {
                (data, []) => (data, None, false),
                (data, &[le]) => (data, Some(short_le(le)), false),
                _ => return Err(LENGTHS),
            },
        };
        Ok(Self { header: *header, data, le, extended })
    }

    /// The bytes, with short lengths where they suffice.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        Error::check_len(self.data.len(), 65_535)?;
        Error::check_len(self.le.unwrap_or(0), 65_536)?;
        let extended = self.extended || self.data.len() > 255 || self.le > Some(256);
        // A short length is the low byte of an extended one.
        let skip = if extended { 0 } else { 1 };
        let mut bytes = Vec::with_capacity(self.data.len() + 9);
        bytes.extend(self.header);
        if extended && (!self.data.is_empty() || self.le.is_some()) {
            bytes.push(0);
        }
        if !self.data.is_empty() {
            bytes.extend(&(self.data.len() as u16).to_be_bytes()[skip..]);
            bytes.extend(self.data);
        }
        if let Some(le) = self.le {
            bytes.extend(&(le as u16).to_be_bytes()[skip..]);
        }
        Ok(bytes)
    }
}

fn short_le(byte: u8) -> usize {
    usize::from(byte.wrapping_sub(1)) + 1
}

fn extended_le(high: u8, low: u8) -> usize {
    usize::from(u16::from_be_bytes([high, low]).wrapping_sub(1)) + 1
}

/// A response APDU. `Debug` shows the length of its data, not the data.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The data field.
    pub data: Vec<u8>,
    /// SW1 and SW2.
    pub status: StatusWord,
}

impl Response {
    /// A response with data.
    pub fn new(data: Vec<u8>, status: StatusWord) -> Self {
        Self { data, status }
    }

    /// Splits the status word off the end.
    pub fn parse(mut bytes: Vec<u8>) -> Result<Self, Error> {
        let status = *bytes.last_chunk().ok_or(Error::Malformed("it has no status word"))?;
        bytes.truncate(bytes.len() - 2);
        Ok(Self::new(bytes, StatusWord(u16::from_be_bytes(status))))
    }

    /// The data and then the status word.
    pub fn into_bytes(mut self) -> Vec<u8> {
        self.data.extend(self.status.bytes());
        self.data
    }
}

impl From<StatusWord> for Response {
    fn from(status: StatusWord) -> Self {
        Self::new(Vec::new(), status)
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Response({} bytes, {})", self.data.len(), self.status)
    }
}

/// SW1 and SW2.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct StatusWord(pub u16);

impl StatusWord {
    /// Success.
    pub const OK: Self = Self(0x9000);
    /// A length is wrong.
    pub const WRONG_LENGTH: Self = Self(0x6700);
    /// The security status does not allow the command.
    pub const NOT_ALLOWED: Self = Self(0x6982);
    /// The conditions of use are not met.
    pub const WRONG_STATE: Self = Self(0x6985);
    /// The data field is wrong.
    pub const WRONG_DATA: Self = Self(0x6A80);
    /// There is no such application or file.
    pub const NOT_FOUND: Self = Self(0x6A82);
    /// P1 or P2 is wrong.
    pub const WRONG_PARAMETERS: Self = Self(0x6B00);
    /// The instruction is unknown.
    pub const UNKNOWN_INSTRUCTION: Self = Self(0x6D00);

    /// From SW1 and SW2.
    pub const fn new(sw1: u8, sw2: u8) -> Self {
        Self(u16::from_be_bytes([sw1, sw2]))
    }

    /// SW1 and SW2.
    pub const fn bytes(self) -> [u8; 2] {
        self.0.to_be_bytes()
    }
}

impl fmt::Display for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}", self.0)
    }
}

impl fmt::Debug for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
