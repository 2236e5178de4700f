//! A complete reader on a UART: Direct, CCID, class `CC`, events, and one slot with an echo card.
//!
//! Implement [`Hardware`] for your board, give the program a heap of [`HEAP_SIZE`], and call [`run`].

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod hardware;
mod reader;

use secure_msg::device::{Line, Link, Settings};

pub use hardware::Hardware;
use reader::Reader;

/// The longest packet that is taken: 512 bytes of data, sealed and framed. A longer one gets `F8`.
pub const PACKET_LIMIT: usize = 560;
/// What the link needs at most for packets of that size, with room for gaps between its buffers.
pub const HEAP_SIZE: usize = 10 * 1024;
/// A packet that stalls for this many milliseconds is given up.
const QUIET: u32 = 300;

/// Serves hosts for ever.
pub fn run(hardware: impl Hardware) -> ! {
    let mut line = Line::new(PACKET_LIMIT);
    let mut link = Link::new(Settings::default());
    let mut reader = Reader::new(hardware);
    let mut last_byte = 0;
    loop {
        let now = reader.hardware.milliseconds();
        match reader.hardware.read() {
            Some(byte) => {
                last_byte = now;
                line.handle_bytes(&[byte]);
            }
            None if line.is_in_packet() && now.wrapping_sub(last_byte) > QUIET => {
                line.handle_quiet(&mut link, &mut reader)
            }
            None => reader.hardware.idle(),
        }
        while let Some(bytes) = line.step(&mut link, &mut reader) {
            reader.hardware.write(&bytes);
        }
        if reader.take_movement() {
            link.handle_card_moved(&mut reader, 0);
        }
    }
}
