//! SpringCore Direct: `PCB ‖ CLA ‖ LEN ‖ INS or STA ‖ data`.
//!
//! LEN is big endian and counts the data alone. The vendor's 6-byte header is not supported.
//! Class [`CC`](class::CC) is this project's extension.

use alloc::vec::Vec;
use core::fmt;

use crate::{Endpoint, Error, Protocol};

/// What class [`CC`](class::CC) puts around an APDU: its code byte and a CCID header.
pub const CC_OVERHEAD: usize = 1 + Protocol::Ccid.header_len();

pub(crate) const HEADER_LEN: usize = 4;
pub(crate) const MAX_PAYLOAD: usize = 65_536;
pub(crate) const SEALED: u8 = 0x20;
const FROM_DEVICE: u8 = 0x80;
const EVENT: u8 = 0x40;

/// A plain Direct frame.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message<'a> {
    /// What the PCB says it is.
    pub endpoint: Endpoint,
    /// CLA.
    pub class: u8,
    /// A command's INS, a response's STA or an event's type.
    pub code: u8,
    /// What follows the code.
    pub data: &'a [u8],
}

impl<'a> Message<'a> {
    /// A command.
    pub fn command(class: u8, instruction: u8, data: &'a [u8]) -> Self {
        Self { endpoint: Endpoint::Command, class, code: instruction, data }
    }

    /// A response.
    pub fn response(class: u8, status: Status, data: &'a [u8]) -> Self {
        Self { endpoint: Endpoint::Response, class, code: status.0, data }
    }

    /// An event.
    pub fn event(class: u8, kind: u8, data: &'a [u8]) -> Self {
        Self { endpoint: Endpoint::Event, class, code: kind, data }
    }

    /// Reads one whole plain frame. Bits 4 to 0 of the PCB are not judged.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Error> {
        Protocol::Direct.check_whole(frame)?;
        if Protocol::Direct.is_sealed(frame) {
            return Err(Error::NoSession);
        }
        let endpoint = endpoint_of(frame[0]).ok_or(Error::WrongEndpoint)?;
        Ok(Self { endpoint, class: frame[1], code: frame[4], data: &frame[5..] })
    }

    /// The plain frame.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        Error::check_len(self.data.len() + 1, MAX_PAYLOAD)?;
        let pcb = match self.endpoint {
            Endpoint::Command => 0,
            Endpoint::Response => FROM_DEVICE,
            Endpoint::Event => FROM_DEVICE | EVENT,
        };
        let [high, low] = (self.data.len() as u16).to_be_bytes();
        Ok([&[pcb, self.class, high, low, self.code], self.data].concat())
    }
}

pub(crate) fn endpoint_of(pcb: u8) -> Option<Endpoint> {
    match (pcb & FROM_DEVICE != 0, pcb & EVENT != 0) {
        (false, false) => Some(Endpoint::Command),
        (true, false) => Some(Endpoint::Response),
        (true, true) => Some(Endpoint::Event),
        (false, true) => None,
    }
}

/// The STA byte of a response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u8);

macro_rules! statuses {
    ($($name:ident = $byte:literal, $meaning:literal;)*) => {
        impl Status {
            $(#[doc = concat!("The reader says: ", $meaning, ".")]
            pub const $name: Self = Self($byte);)*

            fn meaning(self) -> &'static str {
                match self.0 {
                    $($byte => $meaning,)*
                    _ => "unknown status",
                }
            }
        }
    };
}

statuses! {
    DONE = 0x00, "done";
    MORE_TIME = 0xF0, "more time";
    LOCKED = 0xF1, "locked";
    BAD_DATA = 0xF2, "bad data";
    BAD_PARAMETERS = 0xF3, "bad parameters";
    BAD_LENGTH = 0xF4, "bad length";
    UNKNOWN_INSTRUCTION = 0xF5, "unknown instruction";
    AUTHENTICATION = 0xF6, "authentication failed";
    PROTOCOL = 0xF7, "protocol error";
    OVERFLOW = 0xF8, "overflow";
    INTERNAL = 0xF9, "internal error";
    UNKNOWN_CLASS = 0xFA, "unknown class";
    BUSY = 0xFB, "busy";
    CANCELLED = 0xFC, "cancelled";
    DENIED = 0xFD, "denied";
    FAILED = 0xFE, "failed";
    FOLLOWING = 0xFF, "following";
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02X} ({})", self.0, self.meaning())
    }
}

/// CLA bytes.
pub mod class {
    /// The session itself: see [`protocol`](super::protocol).
    pub const PROTOCOL: u8 = 0x00;
    /// The reader's identity, lights and settings: see [`control`](super::control).
    pub const CONTROL: u8 = 0x58;
    /// Events about tags.
    pub const READER: u8 = 0x5B;
    /// Returns what it is given.
    pub const ECHO: u8 = 0x5E;
    /// This project's extension: the data is one plain CCID message. See [`class_cc`](crate::class_cc).
    pub const CC: u8 = 0xCC;
}

/// Instructions of class PROTOCOL.
pub mod protocol {
    /// Does nothing.
    pub const PING: u8 = 0x00;
    /// Also raises a dummy event.
    pub const PING_EVENT: u8 = 0x01;
    /// Starts an [authentication](crate::auth).
    pub const AUTHENTICATE: u8 = 0x0A;
    /// Replaces a key: mode, index and 16 bytes.
    pub const CHANGE_KEY: u8 = 0x0C;
    /// Answers STA `F0`.
    pub const TIME_EXTENSION_ACK: u8 = 0xF0;
    /// Gives up the running command.
    pub const CANCEL: u8 = 0xFC;
    /// Asks for a pending event.
    pub const POLL_EVENT: u8 = 0xFE;
    /// Answers STA `FF`.
    pub const FOLLOWING: u8 = 0xFF;
}

/// Instructions of class CONTROL.
pub mod control {
    /// Reads one [item](super::item).
    pub const GET_DATA: u8 = 0x20;
    /// Reads the name of a slot.
    pub const SLOT_NAME: u8 = 0x21;
    /// Reads a register: a 2-byte address.
    pub const READ_REGISTER: u8 = 0x81;
    /// Writes a register: a 2-byte address and the value.
    pub const WRITE_REGISTER: u8 = 0x82;
    /// Restarts the reader.
    pub const RESET: u8 = 0x8E;
    /// Sets the LED: red, green, blue.
    pub const RGB_LED: u8 = 0x91;
    /// Sounds the buzzer: 2 bytes of milliseconds.
    pub const BUZZER: u8 = 0x93;
    /// Makes the reader show itself.
    pub const WINK: u8 = 0x9F;
    /// Switches the reader off.
    pub const SHUT_DOWN: u8 = 0xAF;
}

/// What GET DATA reads.
pub mod item {
    /// Text.
    pub const VENDOR: u8 = 0x01;
    /// Text.
    pub const PRODUCT: u8 = 0x02;
    /// Text.
    pub const SERIAL: u8 = 0x03;
    /// Text.
    pub const VERSION: u8 = 0x05;
    /// Text: the firmware's revision.
    pub const FIRMWARE: u8 = 0x06;
    /// Text: which firmware it is.
    pub const FIRMWARE_NAME: u8 = 0x07;
    /// One byte.
    pub const SLOT_COUNT: u8 = 0x80;
    /// The first byte is the charge in percent.
    pub const BATTERY: u8 = 0xBC;
}

/// Addresses of configuration registers. A written value counts from the next reset, and a register
/// that was never written reads as empty.
pub mod register {
    /// Text: the name that the reader advertises.
    pub const BLE_NAME: u16 = 0x0244;
    /// Which slots are in use.
    pub const SLOTS_IN_USE: u16 = 0x02B0;
    /// Bits 7 to 5: the order of the slots.
    pub const SLOT_ORDER: u16 = 0x02B1;
    /// Bits 3 and 2: when to ask for more time. Bit 0: CCID has USB class `FF`.
    pub const CCID_OPTIONS: u16 = 0x02BC;
    /// Bits 2 to 0: which protocol the reader offers.
    pub const PROFILE: u16 = 0x02C0;
    /// Whether BLE is on, and whether it needs pairing.
    pub const BLE_OPTIONS: u16 = 0x02C2;
    /// Four bytes: what each kind of host may do without a key.
    pub const SECURITY: u16 = 0x02F0;
    /// In the second byte: after how many wrong admin keys and user keys it locks, 4 bits each.
    pub const LOCK_OUT: u16 = 0x02F1;

    /// The bits of [`PROFILE`] that name it.
    pub const PROFILE_MASK: u8 = 0x07;
    /// The only profile that has CCID.
    pub const PROFILE_CCID: u8 = 0x02;
}
