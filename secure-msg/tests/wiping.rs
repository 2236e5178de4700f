//! No buffer that has carried an APDU is freed with a PIN in it.
//!
//! This is a program of its own, since it replaces the allocator.

#![allow(unsafe_code, reason = "only an allocator sees what is freed")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::exchange::{Dialect, Exchange};
use secure_msg::scp03::{AwaitHost, KeySet, Level};
use secure_msg::stream::{Decoder, Framing, Packet};
use secure_msg::tls_se::{Operation, Transfer};
use secure_msg::{Endpoint, Protocol, Reassembler, Wiped, ccid};

const PIN: &[u8] = b"73914682";

thread_local! {
    #[allow(clippy::missing_const_for_thread_local, reason = "it misfires for Windows")]
    static FREED_PINS: Cell<usize> = const { Cell::new(0) };
}

/// Counts the freed blocks that hold [`PIN`]. A block that grows is always moved, and so is seen.
struct Inspector;

#[global_allocator]
static ALLOCATOR: Inspector = Inspector;

// SAFETY: every block comes from the system's allocator, and goes back to it.
unsafe impl GlobalAlloc for Inspector {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is still allocated, and all of it was written when it was made.
        let bytes = unsafe { std::slice::from_raw_parts(block, layout.size()) };
        if bytes.windows(PIN.len()).any(|window| window == PIN) {
            FREED_PINS.set(FREED_PINS.get() + 1);
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

fn pins_freed_by(work: impl FnOnce()) -> usize {
    FREED_PINS.set(0);
    work();
    FREED_PINS.get()
}

/// The PIN comes early, so a buffer grows several times with the PIN in it.
fn frame_with_pin() -> Vec<u8> {
    let data = [PIN, &[0; 300]].concat();
    ccid::Message::new(ccid::kind::XFR_BLOCK, 0, 0, &data).encode().unwrap()
}

#[test]
fn the_inspector_sees_a_pin_that_is_not_wiped() {
    assert_eq!(pins_freed_by(|| drop(std::hint::black_box(PIN.to_vec()))), 1);
}

#[test]
fn a_reassembler_leaves_no_pin() {
    let frame = frame_with_pin();
    let freed = pins_freed_by(|| {
        let mut reassembler = Reassembler::new(Protocol::Ccid);
        frame.chunks(20).for_each(|fragment| reassembler.handle_fragment(fragment));
        assert_eq!(*Wiped::from(reassembler.poll_frame().unwrap().unwrap()), frame);
        reassembler.handle_fragment(&frame[..30]);
    });
    assert_eq!(freed, 0);
}

#[test]
fn a_decoder_leaves_no_pin() {
    let frame = frame_with_pin();
    for framing in [Framing::Serial, Framing::Network] {
        let mut line = Vec::new();
        framing.encode_frame(Protocol::Ccid, Endpoint::Command, &frame, &mut line);
        let freed = pins_freed_by(|| {
            let mut decoder = Decoder::new(framing);
            line.chunks(20).for_each(|bytes| decoder.handle_bytes(bytes));
            let Ok(Some(Packet::Frame(_, _, decoded))) = decoder.poll_packet() else {
                panic!("the frame was not found")
            };
            assert_eq!(*Wiped::from(decoded), frame);
            decoder.handle_bytes(&line[..30]);
        });
        assert_eq!(freed, 0);
    }
}

#[test]
fn an_answer_in_parts_leaves_no_pin() {
    let freed = pins_freed_by(|| {
        let mut exchange = Exchange::new(Dialect::Iso, &[0x00, 0xB0, 0x00, 0x00, 0x00]);
        let first = Response::new(PIN.to_vec(), StatusWord(0x6140));
        assert_eq!(exchange.handle_response(first), Ok(None));
        let last = Response::new(vec![0; 0x40], StatusWord::OK);
        let whole = exchange.handle_response(last).unwrap().unwrap();
        assert!(Wiped::from(whole.data).starts_with(PIN));
    });
    assert_eq!(freed, 0);
}

#[test]
fn plain_text_for_a_tls_se_card_leaves_no_pin() {
    assert_eq!(pins_freed_by(|| drop(Transfer::new(Operation::Encrypt, PIN))), 0);
}

#[test]
fn scp03_with_no_cipher_leaves_no_pin() {
    let keys = KeySet::factory();
    let (_, greeting) = AwaitHost::new(&keys, 1, [0; 10], &[1; 8], &[2; 8]).unwrap();
    let (mut session, _) = greeting.answer_at(Level::new(0x01).unwrap(), &keys, &[1; 8]).unwrap();
    let freed = pins_freed_by(|| {
        let verify = Command::new([0x00, 0x20, 0x00, 0x00], PIN);
        for apdu in session.wrap(&verify, false).unwrap() {
            drop(Wiped::from(apdu));
        }
    });
    assert_eq!(freed, 0);
}
