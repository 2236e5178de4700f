//! The functions that pcscd calls, as `ifdhandler.h` declares them.
//!
//! They are unsafe for one reason: pcscd must pass buffers of the sizes that it states.

#![allow(non_snake_case, reason = "pcscd looks the functions up by these names")]

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_long, c_ulong};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::attributes::{attribute, control};
use crate::slot::{Failure, Slot, lock};

const SUCCESS: c_long = 0;
const UNKNOWN_TAG: c_long = 600;
const READ_ONLY: c_long = 602;
const UNSUPPORTED_CONTROL: c_long = 606;
const UNSUPPORTED_PROTOCOL: c_long = 607;
const COMMUNICATION_ERROR: c_long = 612;
const RESPONSE_TIMEOUT: c_long = 613;
const CARD_PRESENT: c_long = 615;
const CARD_ABSENT: c_long = 616;
const BUFFER_TOO_SMALL: c_long = 618;
const POWER_DOWN: c_ulong = 501;
const STOP_POLLING_FUNCTION: c_ulong = 0x0FB2;
const POLLING_FUNCTION: c_ulong = 0x0FB3;
const MAX_ATR: usize = 33;

/// By logical unit number, whose low half is the slot.
static SLOTS: Mutex<BTreeMap<c_ulong, Arc<Slot>>> = Mutex::new(BTreeMap::new());

/// `SCARD_IO_HEADER`.
#[repr(C)]
#[derive(Clone, Copy)]
struct IoHeader {
    protocol: c_ulong,
    length: c_ulong,
}

/// A panic must not unwind into pcscd, so it becomes an error.
fn guarded(call: impl FnOnce() -> Result<c_long, Failure>) -> c_long {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(code)) => code,
        Ok(Err(Failure::Removed)) => CARD_ABSENT,
        Ok(Err(Failure::TimedOut)) => RESPONSE_TIMEOUT,
        _ => COMMUNICATION_ERROR,
    }
}

fn slot(unit: c_ulong) -> Result<Arc<Slot>, Failure> {
    lock(&SLOTS).get(&unit).cloned().ok_or(Failure::Failed)
}

/// # Safety
///
/// `bytes` is null, or has `len` bytes that outlive the result.
unsafe fn borrow<'a>(bytes: *const u8, len: c_ulong) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if bytes.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(bytes, len as usize) } }
}

/// Hands an answer to pcscd. After a failure its length is 0.
///
/// # Safety
///
/// `buffer` is null or has `room` bytes, and `len` can be written.
unsafe fn give(
    answer: Result<Vec<u8>, Failure>,
    buffer: *mut u8,
    room: usize,
    len: *mut c_ulong,
) -> Result<c_long, Failure> {
    // SAFETY: the caller's promise, and no more than `room` is written.
    unsafe {
        *len = 0;
        let answer = answer?;
        if answer.len() > room || (buffer.is_null() && !answer.is_empty()) {
            return Ok(BUFFER_TOO_SMALL);
        }
        if !answer.is_empty() {
            buffer.copy_from_nonoverlapping(answer.as_ptr(), answer.len());
        }
        *len = answer.len() as c_ulong;
    }
    Ok(SUCCESS)
}

/// The name is `SOCKET:SLOTS`, or `SOCKET:SLOTS@FIRST` for a reader whose slots do not start at the
/// service's first. It succeeds without the service, since pcscd asks only once.
#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHCreateChannelByName(unit: c_ulong, name: *const c_char) -> c_long {
    guarded(|| {
        // SAFETY: pcscd passes a string that ends in a zero.
        let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
        let (socket, slots) = name.rsplit_once(':').ok_or(Failure::Failed)?;
        let (count, first) = slots.split_once('@').unwrap_or((slots, "0"));
        let [Ok(count), Ok(first)] = [count, first].map(str::parse::<u8>) else {
            return Err(Failure::Failed);
        };
        let number = first.checked_add(unit as u8).ok_or(Failure::Failed)?;
        let slot = Slot::new(Path::new(socket), number, count);
        slot.take_first_look();
        lock(&SLOTS).insert(unit, Arc::new(slot));
        Ok(SUCCESS)
    })
}

/// An entry with no `DEVICENAME` names no socket.
#[unsafe(no_mangle)]
extern "C" fn IFDHCreateChannel(_unit: c_ulong, _channel: c_ulong) -> c_long {
    COMMUNICATION_ERROR
}

#[unsafe(no_mangle)]
extern "C" fn IFDHCloseChannel(unit: c_ulong) -> c_long {
    guarded(|| {
        lock(&SLOTS).remove(&unit);
        Ok(SUCCESS)
    })
}

extern "C" fn wait_for_news(unit: c_ulong, milliseconds: c_int) -> c_long {
    guarded(|| {
        slot(unit)?.wait_for_news(Duration::from_millis(milliseconds.unsigned_abs().into()));
        Ok(SUCCESS)
    })
}

extern "C" fn stop_waiting(unit: c_ulong) -> c_long {
    guarded(|| {
        slot(unit)?.call_back();
        Ok(SUCCESS)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHGetCapabilities(
    unit: c_ulong,
    tag: c_ulong,
    len: *mut c_ulong,
    value: *mut u8,
) -> c_long {
    guarded(|| {
        let answer = match tag {
            POLLING_FUNCTION => Some((wait_for_news as *const () as usize).to_ne_bytes().into()),
            STOP_POLLING_FUNCTION => {
                Some((stop_waiting as *const () as usize).to_ne_bytes().into())
            }
            _ => attribute(&*slot(unit)?, tag),
        };
        // SAFETY: `len` holds the size of `value`.
        answer.map_or(Ok(UNKNOWN_TAG), |answer| unsafe {
            give(Ok(answer), value, *len as usize, len)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn IFDHSetCapabilities(
    _unit: c_ulong,
    _tag: c_ulong,
    _len: c_ulong,
    _value: *const u8,
) -> c_long {
    READ_ONLY
}

#[unsafe(no_mangle)]
extern "C" fn IFDHSetProtocolParameters(
    unit: c_ulong,
    protocol: c_ulong,
    _flags: u8,
    _: u8,
    _: u8,
    _: u8,
) -> c_long {
    /// `SCARD_PROTOCOL_T0`.
    const T0: c_ulong = 1;
    guarded(|| {
        let is_taken = slot(unit)?.choose_protocol(u8::from(protocol != T0));
        Ok(if is_taken { SUCCESS } else { UNSUPPORTED_PROTOCOL })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHPowerICC(
    unit: c_ulong,
    action: c_ulong,
    atr: *mut u8,
    len: *mut c_ulong,
) -> c_long {
    guarded(|| {
        let slot = slot(unit)?;
        let answer = if action == POWER_DOWN {
            slot.power_off().map(|()| Vec::new())
        } else {
            slot.power_on()
        };
        // SAFETY: pcscd's buffer for an ATR always has this size.
        unsafe { give(answer, atr, MAX_ATR, len) }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHTransmitToICC(
    unit: c_ulong,
    sent: IoHeader,
    apdu: *const u8,
    apdu_len: c_ulong,
    response: *mut u8,
    len: *mut c_ulong,
    received: *mut IoHeader,
) -> c_long {
    // SAFETY: each length is the size of its buffer, and `received` is null or a header.
    guarded(|| unsafe {
        if let Some(received) = received.as_mut() {
            *received = sent;
        }
        give(slot(unit)?.transmit(borrow(apdu, apdu_len)), response, *len as usize, len)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHControl(
    unit: c_ulong,
    code: c_ulong,
    data: *const u8,
    data_len: c_ulong,
    answer: *mut u8,
    room: c_ulong,
    len: *mut c_ulong,
) -> c_long {
    // SAFETY: each length is the size of its buffer.
    guarded(|| unsafe {
        *len = 0;
        control(&*slot(unit)?, code, borrow(data, data_len))
            .map_or(Ok(UNSUPPORTED_CONTROL), |result| give(result, answer, room as usize, len))
    })
}

#[unsafe(no_mangle)]
extern "C" fn IFDHICCPresence(unit: c_ulong) -> c_long {
    guarded(|| Ok(if slot(unit)?.has_card() { CARD_PRESENT } else { CARD_ABSENT }))
}

#[test]
fn a_panic_is_an_error_and_the_next_call_works() {
    let poison = || {
        let _held = lock(&SLOTS);
        panic!("a fault of ours");
    };
    assert_eq!(guarded(poison), COMMUNICATION_ERROR);
    // SAFETY: the name ends in a zero.
    assert_eq!(unsafe { IFDHCreateChannelByName(0, c"/nowhere:1".as_ptr()) }, SUCCESS);
    assert_eq!(IFDHICCPresence(0), CARD_ABSENT);
}
