//! `share`.

mod hosts;
