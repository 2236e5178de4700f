//! The longest command that a reader takes, as PC/SC part 10 has its driver tell.

use super::ffi::Card;

const GET_FEATURE_REQUEST: u16 = 3400;
const FEATURE_GET_TLV_PROPERTIES: u8 = 0x12;
const MAX_APDU_DATA_SIZE: u8 = 0x0A;
const ATTR_MAXINPUT: u32 = 0x0007_A007;
const LONGEST_SHORT: u32 = 261;
/// The header, and the two lengths of an extended APDU.
const EXTENDED_OVERHEAD: u32 = 9;

/// In bytes, if the driver tells. Nothing reaches the card.
pub(super) fn ask(reader: &Card) -> Option<u32> {
    by_properties(reader).or_else(|| reader.number(ATTR_MAXINPUT).ok()?.filter(|&len| len > 0))
}

fn by_properties(reader: &Card) -> Option<u32> {
    let features = reader.control(GET_FEATURE_REQUEST, &[]).ok()?;
    let code = u32::from_be_bytes(value_of(FEATURE_GET_TLV_PROPERTIES, &features)?);
    limit_in(&reader.control_by_code(code, &[]).ok()?)
}

fn limit_in(properties: &[u8]) -> Option<u32> {
    Some(match u32::from_le_bytes(value_of(MAX_APDU_DATA_SIZE, properties)?) {
        0..=256 => LONGEST_SHORT,
        data => data.min(u16::MAX.into()) + EXTENDED_OVERHEAD,
    })
}

fn value_of(wanted: u8, mut list: &[u8]) -> Option<[u8; 4]> {
    while let [tag, len, rest @ ..] = list {
        let (value, after) = rest.split_at_checked((*len).into())?;
        if *tag == wanted {
            return value.try_into().ok();
        }
        list = after;
    }
    None
}

#[test]
fn a_data_size_of_zero_means_short_apdus_alone() {
    assert_eq!(limit_in(&[0x01, 2, 0, 0, 0x0A, 4, 0, 0, 0, 0]), Some(261));
    assert_eq!(limit_in(&[0x0A, 4, 0, 0, 1, 0]), Some(65_544));
    assert_eq!(limit_in(&[0x0A, 4, 0xFF, 0xFF, 0xFF, 0xFF]), Some(65_544));
    for broken in [&[][..], &[0x0A], &[0x0A, 4, 0], &[0x0A, 1, 0], &[0x01, 0xFF, 0x0A]] {
        assert_eq!(limit_in(broken), None);
    }
}
