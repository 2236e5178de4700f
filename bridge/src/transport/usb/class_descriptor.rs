//! The CCID class descriptor, which libusb leaves unread.

/// In `dwFeatures`.
const SHORT_APDUS: u32 = 0x0002_0000;
const EXTENDED_APDUS: u32 = 0x0004_0000;
const MAX_SHORT_MESSAGE: usize = 10 + 261;

/// Its type byte differs with the interface's class, so its length is what marks it.
pub(super) fn is_ccid_descriptor(bytes: &[u8]) -> bool {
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

/// `bMaxCCIDBusySlots`. Some readers give 0 for 1.
pub(super) fn busy_slots(descriptor: &[u8]) -> u8 {
    descriptor.get(53).map_or(1, |&count| count.max(1))
}
