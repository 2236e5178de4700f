//! The tree itself: its layers, and the inputs that the fuzzer has found.

mod fuzz_inputs;
mod layout;
