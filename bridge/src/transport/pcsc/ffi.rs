//! The system's PC/SC library, loaded when it is first asked for. Nothing links against it, so the
//! program builds and starts without it.

#![allow(unsafe_code, reason = "this is a foreign interface")]

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::sync::Arc;

use libloading::Library;
use secure_msg::Wiped;

use super::codes::{Code, cure};
use crate::{ErrorKind, Result};
use system::{Dword, Handle, Long};

const SCOPE_USER: Dword = 0;
/// The longest APDU, with room for a driver's own header.
const MAX_ANSWER: usize = 65_548;
const MAX_NAMES: usize = 64 * 1024;
const T0: Dword = 1;
const T1: Dword = 2;
const LEAVE_CARD: Dword = 0;
/// Whether the service is pcsc-lite's, and not that of Windows or macOS.
pub(super) const IS_PCSC_LITE: bool = cfg!(not(any(windows, target_vendor = "apple")));

#[cfg(not(any(windows, target_vendor = "apple")))]
mod system {
    pub(super) type Dword = std::ffi::c_ulong;
    pub(super) type Long = std::ffi::c_long;
    pub(super) type Handle = std::ffi::c_long;
    pub(super) const LIBRARY: &str = "libpcsclite.so.1";
    pub(super) const MAX_ATR: usize = 33;
}

#[cfg(target_vendor = "apple")]
mod system {
    pub(super) type Dword = u32;
    pub(super) type Long = i32;
    pub(super) type Handle = i32;
    pub(super) const LIBRARY: &str = "/System/Library/Frameworks/PCSC.framework/PCSC";
    pub(super) const MAX_ATR: usize = 33;
}

#[cfg(windows)]
mod system {
    pub(super) type Dword = u32;
    pub(super) type Long = i32;
    pub(super) type Handle = usize;
    pub(super) const LIBRARY: &str = "winscard.dll";
    pub(super) const MAX_ATR: usize = 36;
}

/// `SCARD_READERSTATE`.
#[cfg_attr(not(target_vendor = "apple"), repr(C))]
#[cfg_attr(target_vendor = "apple", repr(C, packed))]
struct ReaderState {
    name: *const c_char,
    user_data: *mut c_void,
    known: Dword,
    now: Dword,
    atr_len: Dword,
    atr: [u8; system::MAX_ATR],
}

/// `SCARD_IO_REQUEST`: the protocol, and the size of this.
#[repr(C)]
struct IoRequest(Dword, Dword);

macro_rules! functions {
    ($($field:ident = $name:expr, ($($argument:ty),*);)*) => {
        struct Functions {
            $($field: unsafe extern "system" fn($($argument),*) -> Long,)*
            _library: Library,
        }

        impl Functions {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: the library is the system's, each signature is that of its `winscard.h`,
                // and the pointers do not outlive it.
                unsafe {
                    let library = Library::new(system::LIBRARY)?;
                    Ok(Self { $($field: *library.get($name.as_bytes())?,)* _library: library })
                }
            }
        }
    };
}

/// Windows has two forms of each function that takes text.
fn narrow(name: &str) -> String {
    format!("{name}{}", if cfg!(windows) { "A" } else { "" })
}

functions! {
    establish = "SCardEstablishContext", (Dword, *const c_void, *const c_void, *mut Handle);
    release = "SCardReleaseContext", (Handle);
    list = narrow("SCardListReaders"), (Handle, *const c_char, *mut u8, *mut Dword);
    status_change = narrow("SCardGetStatusChange"), (Handle, Dword, *mut ReaderState, Dword);
    connect = narrow("SCardConnect"), (Handle, *const c_char, Dword, Dword, *mut Handle, *mut Dword);
    reconnect = "SCardReconnect", (Handle, Dword, Dword, Dword, *mut Dword);
    disconnect = "SCardDisconnect", (Handle, Dword);
    begin = "SCardBeginTransaction", (Handle);
    status = narrow("SCardStatus"), (Handle, *mut u8, *mut Dword, *mut Dword, *mut Dword, *mut u8, *mut Dword);
    attribute = "SCardGetAttrib", (Handle, Dword, *mut u8, *mut Dword);
    transmit = "SCardTransmit", (Handle, *const IoRequest, *const u8, Dword, *mut IoRequest, *mut u8, *mut Dword);
    control = if cfg!(target_vendor = "apple") { "SCardControl132" } else { "SCardControl" },
        (Handle, Dword, *const u8, Dword, *mut u8, Dword, *mut Dword);
}

fn check(result: Long) -> Result<(), Code> {
    if result == 0 { Ok(()) } else { Err(Code(result as u32)) }
}

/// A connection to the PC/SC service.
#[derive(Clone)]
pub(super) struct Context(Arc<Established>);

struct Established {
    call: Arc<Functions>,
    handle: Handle,
}

/// What the service says of a reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Gone,
    /// `movements` counts the cards that have come and left.
    There {
        has_card: bool,
        movements: u16,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Share {
    Exclusive = 1,
    Shared = 2,
    /// To the reader alone, with no card.
    Direct = 3,
}

#[derive(Clone, Copy)]
pub(super) enum Reset {
    Warm = 1,
    /// The card's power is cut first.
    Cold = 2,
}

impl Context {
    pub(super) fn establish() -> Result<Self> {
        let call = Functions::load().map_err(|cause| {
            let message =
                format!("the PC/SC library {} is missing: {}", system::LIBRARY, cure::NO_LIBRARY);
            ErrorKind::Unsupported.with(message).caused_by(cause)
        })?;
        Self::establish_with(Arc::new(call)).map_err(Code::into_error)
    }

    /// Makes contexts for other threads. A call that waits holds up every other on its context.
    pub(super) fn maker(&self) -> impl FnOnce() -> Result<Self, Code> + Send + use<> {
        let call = self.0.call.clone();
        move || Self::establish_with(call)
    }

    fn establish_with(call: Arc<Functions>) -> Result<Self, Code> {
        let mut handle = 0;
        // SAFETY: the two reserved pointers are null, and the last is to a live value.
        check(unsafe { (call.establish)(SCOPE_USER, null(), null(), &mut handle) })?;
        Ok(Self(Arc::new(Established { call, handle })))
    }

    pub(super) fn readers(&self) -> Result<Vec<CString>, Code> {
        let mut names = vec![0; MAX_NAMES];
        let mut len = MAX_NAMES as Dword;
        // SAFETY: `len` is the size of the buffer.
        match check(unsafe {
            (self.0.call.list)(self.0.handle, null(), names.as_mut_ptr(), &mut len)
        }) {
            Err(Code::NO_READERS) => return Ok(Vec::new()),
            listed => listed?,
        }
        let names = names.split(|&byte| byte == 0).take_while(|name| !name.is_empty());
        Ok(names.filter_map(|name| CString::new(name).ok()).collect())
    }

    pub(super) fn presence(&self, reader: &CStr) -> Result<Presence, Code> {
        Ok(self.state(reader)?.0)
    }

    /// The ATR that the service remembers. It needs no connection to the card.
    pub(super) fn atr(&self, reader: &CStr) -> Result<Option<Vec<u8>>, Code> {
        Ok(match self.state(reader)? {
            (Presence::There { has_card: true, .. }, atr) if !atr.is_empty() => Some(atr),
            _ => None,
        })
    }

    fn state(&self, reader: &CStr) -> Result<(Presence, Vec<u8>), Code> {
        const UNKNOWN_OR_UNAVAILABLE: Dword = 0x0C;
        const PRESENT: Dword = 0x20;
        let mut state = ReaderState {
            name: reader.as_ptr(),
            user_data: null_mut(),
            known: 0,
            now: 0,
            atr_len: 0,
            atr: [0; _],
        };
        // SAFETY: there is one state, and its name outlives the call.
        match check(unsafe { (self.0.call.status_change)(self.0.handle, 0, &mut state, 1) }) {
            Ok(()) | Err(Code::TIMEOUT) => {}
            Err(Code::UNKNOWN_READER) => return Ok((Presence::Gone, Vec::new())),
            Err(code) => return Err(code),
        }
        // The struct is packed on macOS, so its fields must be copied before they are used.
        let now = state.now;
        if now & UNKNOWN_OR_UNAVAILABLE != 0 {
            return Ok((Presence::Gone, Vec::new()));
        }
        let presence =
            Presence::There { has_card: now & PRESENT != 0, movements: (now >> 16) as u16 };
        Ok((presence, state.atr.into_iter().take(state.atr_len as usize).collect()))
    }

    pub(super) fn connect(&self, reader: &CStr, share: Share) -> Result<Card, Code> {
        let wanted = if share == Share::Direct { 0 } else { T0 | T1 };
        let mut handle = 0;
        let mut protocol = 0;
        // SAFETY: the name ends in a zero, and the other pointers are to live values.
        check(unsafe {
            (self.0.call.connect)(
                self.0.handle,
                reader.as_ptr(),
                share as Dword,
                wanted,
                &mut handle,
                &mut protocol,
            )
        })?;
        Ok(Card { context: self.clone(), handle, share, protocol, disposition: LEAVE_CARD })
    }
}

impl Drop for Established {
    fn drop(&mut self) {
        // SAFETY: each card holds its context, so nothing uses the handle after this.
        unsafe { (self.call.release)(self.handle) };
    }
}

/// A handle to a card. Dropping it leaves the card as it is.
pub(super) struct Card {
    context: Context,
    handle: Handle,
    share: Share,
    protocol: Dword,
    disposition: Dword,
}

impl Card {
    fn call(&self) -> &Functions {
        &self.context.0.call
    }

    pub(super) fn share(&self) -> Share {
        self.share
    }

    /// The number after `T=`.
    pub(super) fn protocol(&self) -> Option<u8> {
        match self.protocol {
            T0 => Some(0),
            T1 => Some(1),
            _ => None,
        }
    }

    /// The transaction ends with the handle.
    pub(super) fn begin_transaction(&self) -> Result<(), Code> {
        // SAFETY: the handle is open.
        check(unsafe { (self.call().begin)(self.handle) })
    }

    pub(super) fn reset(&mut self, reset: Reset) -> Result<(), Code> {
        self.reconnect(reset, T0 | T1)
    }

    /// A card takes another protocol only after a reset.
    pub(super) fn reset_into_protocol(&mut self, number: u8) -> Result<(), Code> {
        self.reconnect(Reset::Cold, if number == 0 { T0 } else { T1 })
    }

    fn reconnect(&mut self, reset: Reset, protocols: Dword) -> Result<(), Code> {
        let mut protocol = 0;
        // SAFETY: the handle is open, and the pointer is to a live value.
        check(unsafe {
            (self.call().reconnect)(
                self.handle,
                self.share as Dword,
                protocols,
                reset as Dword,
                &mut protocol,
            )
        })?;
        self.protocol = protocol;
        Ok(())
    }

    /// Disconnects, and has the service reset the card.
    pub(super) fn close_with_reset(mut self) {
        self.disposition = Reset::Warm as Dword;
    }

    pub(super) fn atr(&self) -> Result<Vec<u8>, Code> {
        let mut name = [0; 1024];
        let mut name_len = 1024;
        let mut atr = [0; system::MAX_ATR];
        let mut atr_len = system::MAX_ATR as Dword;
        let mut state = 0;
        let mut protocol = 0;
        // SAFETY: the handle is open, and each length is the size of its buffer.
        check(unsafe {
            (self.call().status)(
                self.handle,
                name.as_mut_ptr(),
                &mut name_len,
                &mut state,
                &mut protocol,
                atr.as_mut_ptr(),
                &mut atr_len,
            )
        })?;
        Ok(atr.into_iter().take(atr_len as usize).collect())
    }

    /// An attribute of four bytes.
    pub(super) fn number(&self, attribute: u32) -> Result<Option<u32>, Code> {
        let mut value = [0; 4];
        let mut len = 4;
        // SAFETY: the handle is open, and `len` is the size of the buffer.
        check(unsafe {
            (self.call().attribute)(self.handle, attribute as Dword, value.as_mut_ptr(), &mut len)
        })?;
        Ok((len == 4).then(|| u32::from_ne_bytes(value)))
    }

    pub(super) fn transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Code> {
        let request = IoRequest(self.protocol, size_of::<IoRequest>() as Dword);
        // SAFETY: the handle is open, and each length is the size of its buffer.
        answer_of(|answer, len| unsafe {
            (self.call().transmit)(
                self.handle,
                &request,
                apdu.as_ptr(),
                apdu.len() as Dword,
                null_mut(),
                answer,
                len,
            )
        })
    }

    /// `function` is the number that `SCARD_CTL_CODE` takes.
    pub(super) fn control(&self, function: u16, data: &[u8]) -> Result<Vec<u8>, Code> {
        let function = u32::from(function);
        let code = if cfg!(windows) { 0x0031_0000 | function << 2 } else { 0x4200_0000 + function };
        self.control_by_code(code, data)
    }

    pub(super) fn control_by_code(&self, code: u32, data: &[u8]) -> Result<Vec<u8>, Code> {
        // SAFETY: the handle is open, and each length is the size of its buffer.
        answer_of(|answer, len| unsafe {
            (self.call().control)(
                self.handle,
                code as Dword,
                data.as_ptr(),
                data.len() as Dword,
                answer,
                *len,
                len,
            )
        })
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and is not used again.
        unsafe { (self.call().disconnect)(self.handle, self.disposition) };
    }
}

/// Gives `call` a buffer and its size, and returns as much of it as was filled.
fn answer_of(call: impl FnOnce(*mut u8, &mut Dword) -> Long) -> Result<Vec<u8>, Code> {
    let mut buffer = Wiped::from(vec![0; MAX_ANSWER]);
    let mut len = MAX_ANSWER as Dword;
    check(call(buffer.as_mut_ptr(), &mut len))?;
    Ok(buffer[..MAX_ANSWER.min(len as usize)].to_vec())
}
