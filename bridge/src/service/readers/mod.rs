//! The one owner of a service's readers.
//!
//! Each [`source`] of readers gets a task, which [opens and takes](keeper) its reader whatever the others
//! do. The [`roster`] knows how far each has come. Only the [`start`] waits for several readers, and only
//! for a moment, so that those which are there keep their order.

pub(crate) mod handle;
mod keeper;
mod lookout;
mod roster;
pub(crate) mod source;
mod start;
pub(crate) mod taking;
