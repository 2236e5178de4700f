//! One slot, as it is shown to the driver.

use std::sync::Mutex;
use std::time::Duration;

use secure_msg::direct::{class, control};
use tokio::time::{Instant, timeout};

use crate::card::slot::Slot;
use crate::link::request::PowerMode;
use crate::link::state::Id;
use crate::retry::{Goal, Retries};
use crate::service::follower::Follower;
use crate::system::{lock, random};
use crate::{Error, ErrorKind, Result};

/// How long a watch is held when nothing happens. A released driver takes this long to stop.
pub(super) const WATCH_TIME: Duration = Duration::from_millis(400);

pub(super) struct OfferedSlot {
    pub(super) slot: Slot,
    showing: Mutex<Showing>,
}

struct Showing {
    /// Is added to an insertion's number. With another the driver sees the same card leave and come, as it
    /// must after a restart of this service.
    salt: u64,
    setback: Option<Setback>,
}

/// pcscd takes a card that it could not power for mute, until that card leaves. So this service tries on
/// by itself, and shows the card as a new one once it works.
struct Setback {
    insertion: Option<Id>,
    /// A card in other hands is not mute, so meanwhile it is shown as no card.
    is_in_other_hands: bool,
    retries: Retries,
    next_try: Instant,
}

impl OfferedSlot {
    pub(super) fn new(slot: Slot) -> Self {
        // Half the range is left, so that no insertion's number wraps to 0.
        let salt = random().map_or(0, u64::from_ne_bytes) / 2;
        Self { slot, showing: Mutex::new(Showing { salt, setback: None }) }
    }

    /// The insertion as the driver numbers it, or 0 for no card.
    pub(super) fn shown_insertion(&self) -> u64 {
        let (insertion, showing) = (self.slot.insertion(), lock(&self.showing));
        let hides = |setback: &Setback| setback.is_in_other_hands && setback.insertion == insertion;
        match insertion {
            Some(_) if showing.setback.as_ref().is_some_and(hides) => 0,
            Some(insertion) => showing.salt + insertion.number(),
            None => 0,
        }
    }

    /// The driver sees the card leave and come back, which ends its programs' handles.
    pub(super) fn show_as_new(&self) {
        let mut showing = lock(&self.showing);
        showing.salt += 1;
        showing.setback = None;
    }

    pub(super) fn note_power_on(&self, insertion: Option<Id>, failure: Option<&Error>) {
        lock(&self.showing).setback = failure.map(|error| Setback {
            insertion,
            is_in_other_hands: error.kind() == ErrorKind::Busy,
            retries: Retries::new(Goal::Card),
            next_try: Instant::now(),
        });
    }

    pub(super) async fn watch(&self, known: u64) {
        let follower = Follower::new(self.slot.clone());
        if self.shown_insertion() != known {
            return;
        }
        let _ = timeout(WATCH_TIME, follower.moved()).await;
        if self.is_time_for_another_try() && follower.power_on(PowerMode::ResetIfFree).await.is_ok()
        {
            let _ = follower.release().await;
            tracing::info!("slot {}: the card can be used again", self.slot.number());
            self.show_as_new();
        }
    }

    fn is_time_for_another_try(&self) -> bool {
        let (insertion, now) = (self.slot.insertion(), Instant::now());
        let setback = &mut lock(&self.showing).setback;
        setback.take_if(|setback| setback.insertion != insertion);
        let Some(due) = setback.as_mut().filter(|it| it.next_try <= now) else { return false };
        due.next_try = due.retries.postpone(now);
        true
    }

    /// The answer is the reader's status and data.
    pub(super) async fn instruct(&self, class: u8, code: u8, data: &[u8]) -> Result<Vec<u8>> {
        let own_slot = [self.slot.number()];
        let data = match (class, code, data) {
            (class::PROTOCOL, ..) => {
                let message = "PC/SC programs may not touch the link or its keys";
                return Err(ErrorKind::Usage.with(message));
            }
            // A PC/SC program that gives no number means the slot that it is connected to.
            (class::CONTROL, control::SLOT_NAME, []) => &own_slot,
            _ => data,
        };
        let (status, data) = self.slot.reader().instruction(class, code, data).await?;
        Ok([&[status], &data[..]].concat())
    }
}
