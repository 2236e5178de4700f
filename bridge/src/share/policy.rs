//! What a host may ask of the real reader. Anything that could change that reader stays out.

use secure_msg::contactless::READER_CLASS;
use secure_msg::direct::{control, item};

/// Whether an instruction of class CONTROL is passed on. These only read, or last a moment.
pub(super) fn passes_control(code: u8, data: &[u8]) -> bool {
    matches!(
        (code, data),
        (control::WINK | control::BUZZER, _) | (control::GET_DATA, [item::BATTERY])
    )
}

/// A reader runs class `FF` itself, and makers put their settings there. So of that class only the
/// commands for cards in PC/SC part 3 are passed on.
pub(super) fn passes_apdu(apdu: &[u8]) -> bool {
    const GET_DATA: u8 = 0xCA;
    const LOAD_KEYS: u8 = 0x82;
    /// In P1 of LOAD KEYS: it is the reader's own key, or it is to be stored for good.
    const LASTING: u8 = 0xA0;
    const AUTHENTICATE: [u8; 2] = [0x86, 0x88];
    const VERIFY_READ_AND_UPDATE: [u8; 3] = [0x20, 0xB0, 0xD6];
    match *apdu {
        [READER_CLASS, LOAD_KEYS, structure, ..] => structure & LASTING == 0,
        [READER_CLASS, code, ..] => {
            code == GET_DATA
                || AUTHENTICATE.contains(&code)
                || VERIFY_READ_AND_UPDATE.contains(&code)
        }
        [READER_CLASS] => false,
        _ => true,
    }
}
