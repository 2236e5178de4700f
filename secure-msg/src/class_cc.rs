//! Class [`CC`](crate::direct::class::CC), this project's extension of Direct: what it adds to the
//! CCID messages that it carries.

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
/// In the first parameter of a PowerOff under [`SIDE_BY_SIDE`]: the host is still the slot's user.
pub const KEEPS_SLOT: u8 = 0x01;

const BUSY_SLOTS: u8 = 0x80;
const TICKET: u8 = 0x81;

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

#[test]
fn features_have_these_bytes() {
    let bytes = [0x80, 1, 16, 0x81, 8, 1, 2, 3, 4, 5, 6, 7, 8];
    let features = Features { busy_slots: 16, ticket: Some([1, 2, 3, 4, 5, 6, 7, 8]) };
    assert_eq!(features.encode(), bytes);
    assert_eq!(Features::parse(&[&[0x9F, 0x7F, 1, 0], &bytes[..]].concat()), features);
    assert_eq!(Features::parse(&bytes[..5]), Features::default());
}
