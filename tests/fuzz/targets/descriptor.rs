//! Any bytes as a USB reader's class descriptor.

#[path = "../../../bridge/src/transport/usb/class_descriptor.rs"]
mod class_descriptor;

pub(super) fn run(input: &[u8]) {
    assert!(class_descriptor::ccid_limits(input).is_none_or(|(slots, _)| slots > 0));
    assert!(class_descriptor::busy_slots(input) > 0);
    assert!(!class_descriptor::is_ccid_descriptor(input) || input.len() >= 54);
}
