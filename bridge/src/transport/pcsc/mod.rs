//! Readers behind the system's PC/SC service.

mod apdu_limit;
mod codes;
mod connector;
mod ffi;
mod following;
mod hold;
mod lookout;
mod names;
mod search;
mod threads;
mod worker;

pub(crate) use connector::Pcsc;
pub(super) use lookout::Lookout;
pub(crate) use search::list;
