//! The first look at each slot, which tells whether its card fits. It does no I/O.
//!
//! The relay's start waits for these looks, and so does the choice of its default card. A server waits for
//! no look that has turned out slow.

use std::collections::{BTreeMap, BTreeSet};

use super::named::SlotId;
use crate::Error;
use crate::retry::Failure;

#[derive(Default)]
pub(crate) struct FirstLooks {
    running: BTreeSet<SlotId>,
    slow: BTreeSet<SlotId>,
    /// The names that the cards will have, as far as those are known before their looks end.
    names: BTreeMap<SlotId, String>,
    /// Whether some slot has turned out empty, or with a card that fits.
    has_usable_slot: bool,
    /// Why cards do not fit. It is kept only during the start, which may end with one of these.
    misfits: Option<BTreeMap<SlotId, Error>>,
}

impl FirstLooks {
    pub(crate) fn handle_start(&mut self) {
        self.misfits = Some(BTreeMap::new());
    }

    pub(crate) fn handle_begun(&mut self, slot: SlotId) {
        self.running.insert(slot);
    }

    pub(crate) fn handle_name(&mut self, slot: SlotId, name: &str) {
        self.names.insert(slot, name.into());
    }

    /// Whether a card of this name is being looked at.
    pub(crate) fn expects(&self, name: &str) -> bool {
        self.names.values().any(|expected| expected == name)
    }

    /// Returns whether the look was still going on.
    pub(crate) fn handle_slow(&mut self, slot: SlotId) -> bool {
        let was_running = self.running.remove(&slot);
        if was_running {
            self.slow.insert(slot);
        }
        was_running
    }

    pub(crate) fn handle_ended(&mut self, slot: SlotId, misfit: Option<Error>) {
        self.running.remove(&slot);
        self.slow.remove(&slot);
        self.names.remove(&slot);
        match (misfit, &mut self.misfits) {
            (None, _) => self.has_usable_slot = true,
            (Some(error), Some(misfits)) => drop(misfits.insert(slot, error)),
            (Some(error), None) => log_misfit(&error),
        }
    }

    /// Whether a look goes on that is not slow.
    pub(crate) fn is_any_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub(crate) fn is_running_in(&self, reader: usize) -> bool {
        self.running.iter().any(|slot| slot.0 == reader)
    }

    pub(crate) fn first_slow(&self) -> Option<SlotId> {
        self.slow.first().copied()
    }

    /// Ends the start. If it `needs_a_slot` and every card has failed to fit, this returns the first one's
    /// error, and logs none.
    pub(crate) fn finish_start(&mut self, needs_a_slot: bool) -> Option<Error> {
        let mut misfits = self.misfits.take().unwrap_or_default().into_values();
        if needs_a_slot && !self.has_usable_slot {
            return misfits.next();
        }
        misfits.for_each(|error| log_misfit(&error));
        None
    }
}

/// A card that is meant for something else, or is in other hands, is no cause for a warning.
fn log_misfit(error: &Error) {
    match Failure::of(error) {
        Failure::CardRefusal | Failure::Claimed => tracing::info!("{error}"),
        _ => tracing::warn!("{error}"),
    }
}
