//! Class [`CC`](crate::direct::class::CC), this project's extension of Direct: what it adds to the
//! CCID messages that it carries.

use alloc::string::String;
use alloc::vec::Vec;

use crate::tlv;

/// The instruction for a slot's command that has Direct to itself. More time is asked for with STA `F0`.
pub const ALONE: u8 = 0x00;
/// The instruction for one that may be in flight beside others, where [`Features::busy_slots`] says so.
/// More time is asked for in a CCID response, which the host does not answer.
pub const SIDE_BY_SIDE: u8 = 0x01;

/// In the first parameter of a GetSlotStatus: the answer's data is to be the reader's [`Features`]. The
/// command's own data is the [`Ticket`] of the host's last session, or nothing.
pub const ASKS_FOR_FEATURES: u8 = 0x01;
/// In the first parameter of a GetSlotStatus: the answer's data is to be the [`SlotFacts`].
pub const ASKS_FOR_FACTS: u8 = 0x02;
/// In the second parameter of a PowerOn: the host neither waits for a card that another host has, nor
/// takes it away.
pub const ONLY_IF_FREE: u8 = 0x01;
/// In the first parameter of a PowerOff under [`SIDE_BY_SIDE`]: the host is still the slot's user.
pub const KEEPS_SLOT: u8 = 0x01;

const BUSY_SLOTS: u8 = 0x80;
const TICKET: u8 = 0x81;
const ATR: u8 = 0x82;
const MAX_APDU: u8 = 0x83;
const PROTOCOL: u8 = 0x84;
const READER_NAME: u8 = 0x85;
/// The longest value whose length takes one byte.
const MAX_VALUE: usize = 127;

/// Names one connection to a reader that has several hosts. A host that comes back shows it, and the
/// reader then ends that connection.
pub type Ticket = [u8; 8];

/// What a reader announces, as a row of TLVs. The default is what one that announces nothing has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Features {
    /// How many slots may each have a command in flight, beside one of the reader's own instructions.
    /// The reader asks for more time for each at least once a second. With 0 it takes only [`ALONE`].
    pub busy_slots: u8,
    /// The name of this connection.
    pub ticket: Option<Ticket>,
}

impl Features {
    /// Unknown tags are passed over, and what is malformed announces nothing.
    pub fn parse(data: &[u8]) -> Self {
        let mut features = Self::default();
        for (tag, value) in tlv::parse(data).unwrap_or_default() {
            match (u8::try_from(tag), value) {
                (Ok(BUSY_SLOTS), &[count]) => features.busy_slots = count,
                (Ok(TICKET), _) => features.ticket = value.try_into().ok(),
                _ => {}
            }
        }
        features
    }

    /// The data of the answer.
    pub fn encode(&self) -> Vec<u8> {
        let mut data = Vec::new();
        if self.busy_slots > 0 {
            data.extend([BUSY_SLOTS, 1, self.busy_slots]);
        }
        if let Some(ticket) = &self.ticket {
            data.extend([TICKET, ticket.len() as u8]);
            data.extend_from_slice(ticket);
        }
        data
    }
}

/// What a reader knows of one slot and its card without touching that card, as a row of TLVs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlotFacts {
    /// The present card's last answer to reset.
    pub atr: Option<Vec<u8>>,
    /// The longest command that reaches the card, in bytes.
    pub max_apdu: Option<u32>,
    /// The protocol that the card is spoken to in: 0 for T=0, 1 for T=1.
    pub protocol: Option<u8>,
    /// The reader that the slot belongs to, where one reader stands for several. It is cut at 127 bytes.
    pub reader_name: Option<String>,
}

impl SlotFacts {
    /// Unknown tags are passed over, and what is malformed tells nothing.
    pub fn parse(data: &[u8]) -> Self {
        let mut facts = Self::default();
        for (tag, value) in tlv::parse(data).unwrap_or_default() {
            match (u8::try_from(tag), value) {
                (Ok(ATR), _) => facts.atr = Some(value.into()),
                (Ok(MAX_APDU), _) => facts.max_apdu = value.try_into().ok().map(u32::from_be_bytes),
                (Ok(PROTOCOL), &[protocol]) => facts.protocol = Some(protocol),
                (Ok(READER_NAME), _) => facts.reader_name = String::from_utf8(value.into()).ok(),
                _ => {}
            }
        }
        facts
    }

    /// The data of the answer.
    pub fn encode(&self) -> Vec<u8> {
        let mut data = Vec::new();
        let mut push = |tag, value: &[u8]| {
            data.extend([tag, value.len() as u8]);
            data.extend_from_slice(value);
        };
        if let Some(atr) = self.atr.as_ref().filter(|atr| atr.len() <= MAX_VALUE) {
            push(ATR, atr);
        }
        if let Some(max_apdu) = self.max_apdu {
            push(MAX_APDU, &max_apdu.to_be_bytes());
        }
        if let Some(protocol) = self.protocol {
            push(PROTOCOL, &[protocol]);
        }
        if let Some(name) = &self.reader_name {
            let end = (0..=MAX_VALUE).rfind(|&end| name.is_char_boundary(end)).unwrap_or(0);
            push(READER_NAME, &name.as_bytes()[..end]);
        }
        data
    }
}

#[test]
fn slot_facts_have_these_bytes() {
    let bytes = [0x82, 2, 0x3B, 0, 0x83, 4, 0, 0, 1, 5, 0x84, 1, 1, 0x85, 2, 0xC3, 0xBC];
    let mut facts = SlotFacts {
        atr: Some([0x3B, 0].into()),
        max_apdu: Some(261),
        protocol: Some(1),
        reader_name: Some("ü".into()),
    };
    assert_eq!(facts.encode(), bytes);
    assert_eq!(SlotFacts::parse(&bytes), facts);
    facts.reader_name = Some("ü".repeat(100));
    assert_eq!(SlotFacts::parse(&facts.encode()).reader_name, Some("ü".repeat(63)));
}

#[test]
fn features_have_these_bytes() {
    let bytes = [0x80, 1, 16, 0x81, 8, 1, 2, 3, 4, 5, 6, 7, 8];
    let features = Features { busy_slots: 16, ticket: Some([1, 2, 3, 4, 5, 6, 7, 8]) };
    assert_eq!(features.encode(), bytes);
    assert_eq!(Features::parse(&[&[0x9F, 0x7F, 1, 0], &bytes[..]].concat()), features);
    assert_eq!(Features::parse(&bytes[..5]), Features::default());
}
