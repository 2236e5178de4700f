//! The example firmware.

mod in_qemu;
