//! The tree itself: its layers, its examples, and the inputs that the fuzzer has found.

mod examples;
mod fuzz_inputs;
mod layout;
