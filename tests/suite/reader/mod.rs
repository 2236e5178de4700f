//! The reader's own instructions, slots and registers.

mod control;
mod vendor_readers;
