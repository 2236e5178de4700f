//! The files that people give us, read as they save them: secrets, key sets and certificates.
//!
//! No error repeats a file's content. The path `-` is stdin.

// Every error here is `Usage`, and names the file and the cure.
#![allow(clippy::missing_errors_doc)]

pub mod certificates;
pub mod key_set;
pub mod new_keys;
mod pem;
mod private_key;
pub mod secrets;
pub mod text;

/// Tells the user of something that is no error. A remark starts with `note: ` or `warning: `.
pub type Remark = fn(String);
