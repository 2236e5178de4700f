//! The relay's cards: making each ready, and lending it to one session at a time.

mod attempts;
pub(crate) mod certified;
pub(crate) mod engine;
mod first_looks;
pub(crate) mod lease;
mod limits;
pub(crate) mod named;
pub(crate) mod pool;
mod routes;
pub(crate) mod worker;
