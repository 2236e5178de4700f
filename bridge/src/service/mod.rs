//! What every long-running use of a reader needs, once. A service adds only what is its own.
//!
//! A [`listener`] takes connections, and its [`admission`] keeps those few that have not yet shown
//! what they want. They wait for a card in a [`waiting_room`]. A [`follower`] keeps up with the cards of
//! one slot, and [`readers`] own the readers. [`stop`] ends it all in good order. Whether to try
//! again is for [`crate::retry`] to say, which the link below uses too.

// Each service is a feature of its own, and none uses all of these parts.
#![cfg_attr(not(all(unix, feature = "cli")), allow(dead_code))]

pub(crate) mod admission;
#[cfg(not(target_family = "wasm"))]
mod descriptors;
mod fair_queue;
pub(crate) mod follower;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod listener;
pub(crate) mod origin;
pub(crate) mod readers;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod sockets;
pub(crate) mod stop;
pub(crate) mod tasks;
#[cfg(all(unix, feature = "cli"))]
pub mod unix_socket;
pub(crate) mod waiting_room;
