//! What a frame says, in words, and whether its data may be recorded.

use std::collections::BTreeMap;

use secure_msg::ccid::{self, Icc, Outcome, block, kind};
use secure_msg::class_cc::SIDE_BY_SIDE;
use secure_msg::direct::{self, Status, class, control, protocol};
use secure_msg::hex::Hex;
use secure_msg::{Endpoint, Protocol};

use self::Secrecy::{Harmless, Secret};
use crate::frame::Frame;

const GET_RESPONSE: u8 = 0xC0;
const TAG_READ: u8 = 0xB0;
const TAG_MOVED: u8 = 0xB1;
/// A capture reads these names back from a trace, so they are part of its format.
pub const CCID_NAMES: [(u8, &str); 6] = [
    (kind::POWER_ON, "IccPowerOn"),
    (kind::POWER_OFF, "IccPowerOff"),
    (kind::GET_SLOT_STATUS, "GetSlotStatus"),
    (kind::XFR_BLOCK, "XfrBlock"),
    (kind::DATA_BLOCK, "DataBlock"),
    (kind::SLOT_STATUS, "SlotStatus"),
];

#[derive(Default)]
pub(crate) struct Decoded<'a> {
    pub(crate) what: String,
    pub(crate) apdu: Option<String>,
    /// CLA, INS, P1 and P2.
    pub(crate) apdu_header: Option<&'a [u8]>,
    pub(crate) status: Option<String>,
    /// `None` where it could be a secret.
    pub(crate) data: Option<&'a [u8]>,
}

/// A response is read in the light of its command.
#[derive(Default)]
pub(crate) struct Decoder {
    /// That of the reader's last instruction.
    instruction: Option<Secrecy>,
    /// By slot: its last command, which its next response should answer.
    asked: BTreeMap<u8, Asked>,
    was_class_cc: bool,
    /// By slot. A card that is not listed holds no secret output.
    outputs: BTreeMap<u8, SecretOutput>,
}

/// What a card may still give of its answer to a secret command.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SecretOutput {
    /// It has announced more, which it may keep across other commands and give to any.
    Announced,
    /// It has announced nothing, but GET RESPONSE may fetch something all the same.
    Possible,
}

#[derive(Clone, Copy)]
struct Asked {
    sequence: u8,
    kind: u8,
    secrecy: Secrecy,
}

/// Whether the data of a command and of its response may be recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Secrecy {
    Harmless,
    Secret,
}

impl Secrecy {
    fn filter(self, data: &[u8]) -> Option<&[u8]> {
        (self == Self::Harmless).then_some(data)
    }
}

impl Decoder {
    pub(crate) fn decode<'a>(&mut self, frame: &Frame<'a>) -> Decoded<'a> {
        let decoded = frame.readable().and_then(|plain| match (frame.protocol, frame.endpoint) {
            (Protocol::Direct, _) => {
                direct::Message::parse(plain).ok().map(|message| self.direct(message))
            }
            (_, Endpoint::Event) => Some(slot_change(plain)),
            (_, endpoint) => self.ccid(endpoint, plain),
        });
        decoded.unwrap_or_else(|| Decoded { what: "not opened".into(), ..Decoded::default() })
    }

    fn direct<'a>(&mut self, message: direct::Message<'a>) -> Decoded<'a> {
        let direct::Message { endpoint, class, code, data, .. } = message;
        let inner = match endpoint {
            Endpoint::Event if class == class::CC => Some(slot_change(data)),
            Endpoint::Event => {
                let numbers = format!("class {class:02X} type {code:02X}");
                let what = match (class, code) {
                    (class::PROTOCOL, protocol::PING_EVENT) => format!("PING_EVENT ({numbers})"),
                    (class::READER, TAG_READ | TAG_MOVED) => format!("TAG ({numbers})"),
                    _ => numbers,
                };
                Some(Decoded { what, data: Some(data), ..Decoded::default() })
            }
            Endpoint::Command if class == class::CC => {
                // A command that runs side by side is answered in its own class, whenever that comes.
                self.was_class_cc |= code != SIDE_BY_SIDE;
                self.ccid(endpoint, data)
            }
            Endpoint::Response if self.was_class_cc || class == class::CC => {
                self.ccid(endpoint, data)
            }
            _ => None,
        };
        inner.unwrap_or_else(|| match endpoint {
            Endpoint::Command => self.instruction(class, code, data),
            _ => self.status(code, data),
        })
    }

    fn instruction<'a>(&mut self, class: u8, code: u8, data: &'a [u8]) -> Decoded<'a> {
        let name = match (class, code) {
            (class::PROTOCOL, protocol::TIME_EXTENSION_ACK) => {
                return Decoded { what: "more time granted".into(), ..Decoded::default() };
            }
            (class::PROTOCOL, protocol::PING) => "PING",
            (class::PROTOCOL, protocol::PING_EVENT) => "PING_EVENT",
            (class::PROTOCOL, protocol::AUTHENTICATE) => "AUTHENTICATE",
            (class::PROTOCOL, protocol::FOLLOWING) => "FOLLOWING",
            (class::PROTOCOL, protocol::CHANGE_KEY) => "CHANGE_KEY",
            (class::PROTOCOL, protocol::CANCEL) => "CANCEL",
            (class::PROTOCOL, protocol::POLL_EVENT) => "POLL_EVENT",
            (class::CONTROL, control::GET_DATA) => "GET DATA",
            (class::CONTROL, control::SLOT_NAME) => "SLOT NAME",
            (class::CONTROL, control::SHUT_DOWN) => "SHUT DOWN",
            (class::CONTROL, control::READ_REGISTER) => "READ REGISTER",
            (class::CONTROL, control::WRITE_REGISTER) => "WRITE REGISTER",
            (class::CONTROL, control::RESET) => "RESET",
            (class::CONTROL, control::RGB_LED) => "LED",
            (class::CONTROL, control::BUZZER) => "BUZZER",
            (class::CONTROL, control::WINK) => "WINK",
            (class::ECHO, _) => "ECHO",
            _ => "instruction",
        };
        // Registers and the reader's other classes hold keys too.
        let secrecy = match (class, code) {
            (class::CONTROL, control::GET_DATA | control::RGB_LED | control::BUZZER)
            | (class::ECHO, _) => Harmless,
            _ => Secret,
        };
        self.instruction = Some(secrecy);
        self.was_class_cc = false;
        let what = format!("{name} ({class:02X} {code:02X})");
        Decoded { what, data: secrecy.filter(data), ..Decoded::default() }
    }

    fn status<'a>(&self, code: u8, data: &'a [u8]) -> Decoded<'a> {
        let data = self.instruction.unwrap_or(Secret).filter(data);
        Decoded {
            what: Status(code).to_string(),
            status: Some(format!("{code:02X}")),
            data,
            ..Decoded::default()
        }
    }

    pub(crate) fn ccid<'a>(&mut self, endpoint: Endpoint, frame: &'a [u8]) -> Option<Decoded<'a>> {
        let message = ccid::Message::parse(frame).ok()?;
        let name = match (message.kind, message.data) {
            (kind::ESCAPE, [class, code, data @ ..]) => {
                return Some(self.instruction(*class, *code, data));
            }
            (kind::ESCAPE_REPLY, [code, data @ ..]) => return Some(self.status(*code, data)),
            _ => CCID_NAMES
                .iter()
                .find(|(kind, _)| *kind == message.kind)
                .map_or("CCID message", |(_, name)| name),
        };
        let what = format!("{name} slot {} seq {}", message.slot, message.sequence);
        let mut decoded = Decoded { what, ..Decoded::default() };
        match endpoint {
            Endpoint::Command => self.slot_command(&message, &mut decoded),
            _ => self.slot_response(&message, &mut decoded),
        }
        Some(decoded)
    }

    fn slot_command<'a>(&mut self, command: &ccid::Message<'a>, decoded: &mut Decoded<'a>) {
        let ccid::Message { kind, slot, sequence, data, .. } = *command;

        let secrecy = match (kind, data) {
            (kind::XFR_BLOCK, &[class, code, ..]) => {
                let (name, secrecy) = apdu(class, code);
                decoded.apdu = Some(name);
                decoded.apdu_header = data.get(..4);
                match (self.outputs.get(&slot), code) {
                    (Some(SecretOutput::Announced), _)
                    | (Some(SecretOutput::Possible), GET_RESPONSE) => Secret,
                    _ => secrecy,
                }
            }
            // It asks for the next block of a response.
            (kind::XFR_BLOCK, _) => self.asked.get(&slot).map_or(Secret, |asked| asked.secrecy),
            (kind::POWER_ON | kind::POWER_OFF | kind::GET_SLOT_STATUS, _) => Harmless,
            _ => Secret,
        };
        if kind == kind::XFR_BLOCK && secrecy == Secret {
            self.outputs.entry(slot).or_insert(SecretOutput::Possible);
        }
        self.asked.insert(slot, Asked { sequence, kind, secrecy });
        // A response that names no slot may now be to this command.
        self.instruction = None;
        decoded.data = secrecy.filter(data);
    }

    fn slot_response<'a>(&mut self, response: &ccid::Message<'a>, decoded: &mut Decoded<'a>) {
        let (kind, secrecy) = match self.asked.get(&response.slot) {
            Some(asked) if asked.sequence == response.sequence => (Some(asked.kind), asked.secrecy),
            // A late or repeated response may be to any earlier command.
            _ => (None, Secret),
        };
        let is_last_block = matches!(response.parameters[2], block::WHOLE | block::LAST);
        match (response.outcome(), kind, response.data) {
            (Outcome::MoreTime, ..) => decoded.what += ", more time",
            (Outcome::Failed(error), ..) => decoded.what += &format!(", error {error:02X}"),
            (_, Some(kind::XFR_BLOCK), &[.., high, low]) if is_last_block => {
                decoded.status = Some(Hex(&[high, low]).to_string());
                self.follow_output(response, secrecy, high);
            }
            _ => {
                decoded.what += match response.icc() {
                    Icc::Active => ", card active",
                    Icc::Inactive => ", card inactive",
                    _ => ", card absent",
                }
            }
        }
        if kind == Some(kind::POWER_OFF) && response.outcome() == Outcome::Done {
            self.outputs.remove(&response.slot);
        }
        decoded.data = secrecy.filter(response.data);
    }

    fn follow_output(&mut self, response: &ccid::Message<'_>, secrecy: Secrecy, sw1: u8) {
        let has_data = response.data.len() > 2;
        match (secrecy, sw1) {
            (Secret, 0x61 | 0x9F) => {
                _ = self.outputs.insert(response.slot, SecretOutput::Announced)
            }
            (Secret, 0x90) if has_data => {
                _ = self.outputs.insert(response.slot, SecretOutput::Possible)
            }
            // The card's output is now that of a harmless command.
            (Harmless, 0x61 | 0x9F) => _ = self.outputs.remove(&response.slot),
            _ => {}
        }
    }
}

fn slot_change(message: &[u8]) -> Decoded<'_> {
    let slots = (0..).zip(ccid::SlotChange::parse(message).into_iter().flatten());
    let changes = slots.filter(|(_, slot)| slot.changed).map(|(number, slot): (usize, _)| {
        format!(", slot {number} {}", if slot.present { "in" } else { "out" })
    });
    Decoded {
        what: format!("NotifySlotChange{}", changes.take(16).collect::<String>()),
        ..Decoded::default()
    }
}

/// An APDU's name, and whether its data is free of PINs and keys as far as its header tells.
fn apdu(class: u8, code: u8) -> (String, Secrecy) {
    let (name, secrecy) = match code {
        0xA4 => ("SELECT", Harmless),
        0xB0 => ("READ BINARY", Harmless),
        0xB2 => ("READ RECORD", Harmless),
        GET_RESPONSE => ("GET RESPONSE", Harmless),
        0xCA | 0xCB => ("GET DATA", Harmless),
        0xD8 if class & 0x80 == 0 => ("RECV", Harmless),
        0xD8 => ("PUT KEY", Secret),
        0x20 | 0x21 => ("VERIFY", Secret),
        0x24..=0x2D => ("PIN or key operation", Secret),
        0x50 => ("INITIALIZE UPDATE", Harmless),
        0x82 => ("EXTERNAL AUTHENTICATE", Secret),
        0x85 => ("SET PSK", Secret),
        0x80..=0x8A | 0xFE | 0xFF => ("key operation", Secret),
        0xC2 | 0xC3 => ("ENVELOPE", Secret),
        0xD0..=0xD7 | 0xDC | 0xDD => ("WRITE", Secret),
        0xDA | 0xDB => ("PUT DATA", Secret),
        0xE2 => ("STORE DATA", Secret),
        0xE4 => ("DELETE", Harmless),
        _ => return (format!("CLA {class:02X} INS {code:02X}"), Harmless),
    };
    (name.into(), secrecy)
}
