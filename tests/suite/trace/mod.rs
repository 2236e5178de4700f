//! Traces.

mod records;
