//! What the link's task knows of the reader, its cards and their users. The handles only read it.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{Mutex, MutexGuard};

use super::info::LinkInfo;
use crate::Error;

pub(crate) struct State {
    pub(crate) info: LinkInfo,
    pub(crate) slots: Vec<SlotState>,
    /// By slot. A claim outlasts cards and sessions.
    pub(crate) claims: BTreeMap<u8, ClaimState>,
    /// Why the link is down, while it is.
    pub(crate) down: Option<Error>,
    /// How often the link has come back.
    pub(crate) reconnections: u64,
}

impl State {
    /// `None` while the link is down, when nothing is known of any slot.
    pub(crate) fn slot(&self, number: u8) -> Option<&SlotState> {
        self.slots.get(usize::from(number)).filter(|_| self.down.is_none())
    }
}

#[derive(Clone, Default)]
pub(crate) struct SlotState {
    /// Names the time that this card spends in the slot. It changes at any sign that this may be another card.
    pub(crate) insertion: Option<Id>,
    /// A notification that is not sealed says that the card has left, and the reader has yet to confirm it.
    pub(crate) is_said_out: bool,
    /// How often the reader has vouched that a card left. A lost link or a notification that is not
    /// sealed changes `insertion` and not this.
    pub(crate) proven_removals: u64,
    pub(crate) power: Power,
    /// Whether the reader has been told to keep the slot for us while its card is off.
    pub(crate) is_kept: bool,
}

impl SlotState {
    /// The insertion as users see it. A card that is said to be out is not shown as a new one meanwhile.
    pub(crate) fn shown_insertion(&self) -> Option<Id> {
        self.insertion.filter(|_| !self.is_said_out)
    }

    pub(crate) fn powered_card(&self) -> Option<&PoweredCard> {
        match &self.power {
            Power::On(card) => Some(card),
            _ => None,
        }
    }

    /// Whether the handle with this number is alive.
    pub(crate) fn has_handle(&self, card: Id) -> bool {
        self.powered_card().is_some_and(|powered| powered.id == card)
    }

    /// Kills the card's handles.
    pub(crate) fn abandon_card(&mut self) {
        if matches!(self.power, Power::On(_)) {
            self.power = Power::Abandoned;
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) enum Power {
    #[default]
    Off,
    /// The reader or an earlier host has powered the card, or it has kept its power through a reset. It
    /// is powered off before we use it.
    Inherited,
    /// We may have powered the card, and it has no user now. It is owed a power-off.
    Abandoned,
    On(PoweredCard),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct PoweredCard {
    /// What its handles name it by.
    pub(crate) id: Id,
    pub(crate) atr: Arc<[u8]>,
    /// The claim under which it was powered, if any.
    pub(crate) claim: Option<Id>,
    pub(crate) turns: Turns,
}

/// Has a card's handles take turns, so that no APDU comes between another and the fetch of its answer.
/// It guards no data, so a panic leaves nothing half changed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Turns(Arc<AssertUnwindSafe<Mutex<()>>>);

impl Turns {
    /// The turn lasts until this is dropped.
    pub(crate) async fn take(&self) -> MutexGuard<'_, ()> {
        self.0.lock().await
    }
}

impl PartialEq for Turns {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Turns {}

#[derive(Clone, Copy)]
pub(crate) struct ClaimState {
    pub(crate) id: Id,
    pub(crate) stage: ClaimStage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClaimStage {
    /// Its holder is finding out whether it wants the card. Others wait for the outcome.
    Trial,
    /// Others are refused.
    Firm,
}

/// A number that nothing else in this process has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Id(u64);

impl Id {
    pub(crate) fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    #[cfg(all(unix, feature = "driver"))]
    pub(crate) fn number(self) -> u64 {
        self.0
    }
}
