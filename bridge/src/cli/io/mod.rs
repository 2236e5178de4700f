//! What the commands read and write: files, values, the terminal and signals.

pub(crate) mod hints;
pub(crate) mod input;
pub(crate) mod log;
pub(crate) mod output;
pub(crate) mod pins;
pub(crate) mod pipes;
pub(crate) mod progress;
pub(crate) mod script;
pub(crate) mod signals;
pub(crate) mod streams;
pub(crate) mod tcp_port;
pub(crate) mod values;
pub(crate) mod waiting;
