//! What SCardGetAttrib and SCardControl give. The numbers are those of PC/SC part 3 and part 10.

use std::ffi::c_ulong;

use cardbridge_driver_socket::{MAX_DATA, request};
use secure_msg::direct::item;

use crate::slot::{Failure, Slot};

/// pcscd has room for no more readers.
const MAX_READERS: u8 = 16;

/// `None` for a tag that is not known.
pub(crate) fn attribute(slot: &Slot, tag: c_ulong) -> Option<Vec<u8>> {
    const ATR_FOR_PCSCD: c_ulong = 0x0303;
    const SLOT_THREAD_SAFE: c_ulong = 0x0FAC;
    const THREAD_SAFE: c_ulong = 0x0FAD;
    const SLOT_COUNT: c_ulong = 0x0FAE;
    const READER_COUNT: c_ulong = 0x0FAF;
    const VENDOR_NAME: c_ulong = 0x0001_0100;
    const VENDOR_IFD_TYPE: c_ulong = 0x0001_0101;
    const VENDOR_IFD_VERSION: c_ulong = 0x0001_0102;
    const VENDOR_IFD_SERIAL: c_ulong = 0x0001_0103;
    const MAX_INPUT: c_ulong = 0x0007_A007;
    const ICC_PRESENCE: c_ulong = 0x0009_0300;
    const ICC_INTERFACE_STATUS: c_ulong = 0x0009_0301;
    const ATR: c_ulong = 0x0009_0303;

    let text = |item| slot.ask(request::ITEM, &[item]).ok().map(|text| [&text[..], &[0]].concat());
    let version = |part: &str| part.parse::<u32>().unwrap_or(0);
    Some(match tag {
        ATR | ATR_FOR_PCSCD => slot.atr(),
        SLOT_THREAD_SAFE | THREAD_SAFE => vec![1],
        SLOT_COUNT => vec![slot.count],
        READER_COUNT => vec![MAX_READERS],
        VENDOR_NAME => text(item::VENDOR)?,
        VENDOR_IFD_TYPE => text(item::PRODUCT)?,
        VENDOR_IFD_SERIAL => text(item::SERIAL)?,
        VENDOR_IFD_VERSION => (version(env!("CARGO_PKG_VERSION_MAJOR")) << 24
            | version(env!("CARGO_PKG_VERSION_MINOR")) << 16
            | version(env!("CARGO_PKG_VERSION_PATCH")))
        .to_ne_bytes()
        .into(),
        MAX_INPUT => max_apdu(slot).to_ne_bytes().into(),
        // 2 is a card that is all the way in.
        ICC_PRESENCE => vec![2 * u8::from(slot.has_card())],
        ICC_INTERFACE_STATUS => vec![u8::from(!slot.atr().is_empty())],
        _ => return None,
    })
}

/// `None` for a code that is not known.
pub(crate) fn control(slot: &Slot, code: c_ulong, data: &[u8]) -> Option<Result<Vec<u8>, Failure>> {
    const BASE: u32 = 0x4200_0000;
    const ESCAPE: u32 = 1;
    /// What programs that were written for Windows use.
    const OTHER_ESCAPES: [u32; 2] = [2048, 3500];
    const GET_FEATURES: u32 = 3400;
    const GET_PROPERTIES: u32 = 0x0033_0012;
    const FEATURE_PROPERTIES: u8 = 0x12;
    const FEATURE_ESCAPE: u8 = 0x13;
    const MAX_APDU_DATA: u8 = 0x0A;

    let field = |tag: u8, value: [u8; 4]| [&[tag, 4][..], &value].concat();
    let feature = |tag, function: u32| field(tag, (BASE + function).to_be_bytes());
    Some(match u32::try_from(code).ok()?.checked_sub(BASE)? {
        GET_FEATURES => {
            Ok([feature(FEATURE_PROPERTIES, GET_PROPERTIES), feature(FEATURE_ESCAPE, ESCAPE)]
                .concat())
        }
        // OpenSC sends extended APDUs only to a reader that says this.
        GET_PROPERTIES => Ok(field(MAX_APDU_DATA, max_extended_data(slot).to_le_bytes())),
        function if function == ESCAPE || OTHER_ESCAPES.contains(&function) => {
            slot.ask(request::INSTRUCTION, data)
        }
        _ => return None,
    })
}

fn max_apdu(slot: &Slot) -> u32 {
    slot.facts().max_apdu.unwrap_or(u32::MAX).min(MAX_DATA as u32)
}

/// `dwMaxAPDUDataSize`, which is 0 for a reader that takes only short APDUs.
fn max_extended_data(slot: &Slot) -> u32 {
    /// The header, Lc and Le.
    const OVERHEAD: u32 = 9;
    let data = max_apdu(slot).saturating_sub(OVERHEAD);
    if data > 256 { data } else { 0 }
}
