//! `serve` and `connect`.

mod card_vectors;
mod certificates;
mod fairness;
pub(crate) mod many_cards;
mod peers;
mod published_applet;
mod refusals;
pub(crate) mod rules;
