//! What a USB interface of a reader is for, by its class and its CCID class descriptor.

use secure_msg::Protocol;

use super::interface::Capabilities;

/// The vendor of every reader that is looked for.
pub const VENDOR: u16 = 0x1C34;
/// The class that USB gives to smart-card readers.
pub const CLASS_CCID: u8 = 0x0B;
const CLASS_VENDOR: u8 = 0xFF;
/// Types of descriptor.
const INTERFACE: u8 = 4;
const ENDPOINT: u8 = 5;
/// In an endpoint's address, and its attributes.
const IN: u8 = 0x80;
const BULK: u8 = 2;
const INTERRUPT: u8 = 3;
/// In `dwFeatures`.
const SHORT_APDUS: u32 = 0x0002_0000;
const EXTENDED_APDUS: u32 = 0x0004_0000;
const MAX_SHORT_MESSAGE: usize = 10 + 261;
/// Where the class descriptor has `bMaxCCIDBusySlots`.
const BUSY_SLOTS_AT: usize = 53;

/// What a USB reader offers before any of its interfaces is known.
pub fn no_interfaces() -> Capabilities {
    Capabilities { direct: false, ccid: false, seals_ccid: false, ..Capabilities::default() }
}

/// Takes an interface that has both bulk endpoints, with the descriptors that follow its own. If it
/// carries a protocol, that is returned and added to `capabilities`.
pub fn add_interface(
    capabilities: &mut Capabilities,
    class: u8,
    extras: &[&[u8]],
    has_interrupt: bool,
) -> Option<Protocol> {
    match (class, extras.iter().find(|extra| is_ccid_descriptor(extra))) {
        // A register can give CCID the vendor's class too. Its descriptor tells it from Direct.
        (CLASS_CCID | CLASS_VENDOR, Some(descriptor)) => {
            let (slots, longest) = ccid_limits(descriptor)?;
            capabilities.ccid = true;
            capabilities.slot_count = Some(slots);
            capabilities.busy_slots = slots_at_once(descriptor[BUSY_SLOTS_AT], slots);
            capabilities.max_ccid_message = Some(longest);
            Some(Protocol::Ccid)
        }
        (CLASS_VENDOR, None) if has_interrupt => {
            capabilities.direct = true;
            Some(Protocol::Direct)
        }
        _ => None,
    }
}

/// For a system that gives only the bytes of a configuration descriptor. Returns what the reader offers,
/// and the number of each protocol's interface. One whose class `may_claim` refuses is left out.
pub fn read_configuration(
    mut bytes: &[u8],
    may_claim: impl Fn(u8) -> bool,
) -> (Capabilities, Vec<(Protocol, u8)>) {
    let mut descriptors = Vec::new();
    while let [len @ 2..=u8::MAX, ..] = *bytes
        && let Some(descriptor) = bytes.split_off(..usize::from(len))
    {
        descriptors.push(descriptor);
    }
    let (mut capabilities, mut interfaces) = (no_interfaces(), Vec::new());
    for group in descriptors.chunk_by(|_, next| next[1] != INTERFACE) {
        let [_, INTERFACE, number, 0, _, class, ..] = *group[0] else { continue };
        let has_endpoint = |direction: u8, kind: u8| {
            group.iter().any(|it| {
                matches!(**it, [_, ENDPOINT, address, attributes, ..]
                    if address & IN == direction && attributes & 3 == kind)
            })
        };
        if may_claim(class) && has_endpoint(0, BULK) && has_endpoint(IN, BULK) {
            let has_interrupt = has_endpoint(IN, INTERRUPT);
            let protocol = add_interface(&mut capabilities, class, group, has_interrupt);
            interfaces.extend(protocol.map(|protocol| (protocol, number)));
        }
    }
    (capabilities, interfaces)
}

/// Its type byte differs with the interface's class, so its length is what marks it.
fn is_ccid_descriptor(bytes: &[u8]) -> bool {
    bytes.len() >= 54 && bytes[0] == 54
}

/// The slot count and the longest message, if the class descriptor offers APDU-level exchange.
pub(super) fn ccid_limits(descriptor: &[u8]) -> Option<(u8, usize)> {
    let word = |at: usize| Some(u32::from_le_bytes(*descriptor.get(at..)?.first_chunk()?));
    let features = word(40)?;
    let longest = word(44)? as usize;
    let longest = if features & EXTENDED_APDUS != 0 {
        longest
    } else if features & SHORT_APDUS != 0 {
        longest.min(MAX_SHORT_MESSAGE)
    } else {
        return None;
    };
    Some((descriptor[4].saturating_add(1), longest))
}

/// How many slots may work at once, on a reader whose `bMaxCCIDBusySlots` is `announced`.
///
/// The vendor's readers announce 5, have 2, and are half-duplex by their manual. So, like libccid, we
/// believe only a number that is the reader's count of slots.
pub(super) fn slots_at_once(announced: u8, slot_count: u8) -> u8 {
    if announced == slot_count { announced.max(1) } else { 1 }
}

#[test]
fn slots_work_at_once_only_where_the_descriptor_announces_just_as_many() {
    for (slots, announced, expected) in [(2, 2, 2), (2, 5, 1), (5, 2, 1), (2, 0, 1), (1, 1, 1)] {
        let mut descriptor = [0; 54];
        (descriptor[0], descriptor[4], descriptor[BUSY_SLOTS_AT]) = (54, slots - 1, announced);
        descriptor[40..44].copy_from_slice(&EXTENDED_APDUS.to_le_bytes());
        let mut capabilities = no_interfaces();
        add_interface(&mut capabilities, CLASS_CCID, &[&descriptor], true);
        assert_eq!(capabilities.busy_slots, expected, "{announced} of {slots}");
    }
}
