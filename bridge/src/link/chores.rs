//! What the link owes the slots between requests: asking about notifications, and powering off the
//! cards that have no user.

use std::collections::{BTreeMap, BTreeSet};

use cardbridge_runtime::Instant;
use futures_util::future::join_all;

use super::commands::Commands;
use super::power::AfterPowerOff;
use crate::Result;
use crate::error::Cause;
use crate::retry::{Goal, Retries};

/// Remembers the slots whose chore has failed, so that it is tried again, but not at once.
#[derive(Default)]
pub(super) struct Chores {
    postponed: BTreeMap<u8, Postponed>,
    next_due: Option<Instant>,
}

struct Postponed {
    until: Instant,
    retries: Retries,
}

impl Chores {
    /// The slots whose chore is to be done now.
    pub(super) fn due(&mut self, commands: &Commands) -> BTreeSet<u8> {
        let mut slots: BTreeSet<_> =
            commands.mailbox().notifications.questions.keys().copied().collect();
        slots.extend(commands.publisher.abandoned_slots());
        if self.postponed.is_empty() {
            self.next_due = None;
            return slots;
        }
        let now = Instant::now();
        let later = self.postponed.values().map(|chore| chore.until).filter(|&until| until > now);
        self.next_due = later.min();
        slots.retain(|slot| self.postponed.get(slot).is_none_or(|chore| chore.until <= now));
        slots
    }

    /// When a chore will be due that was not at the last look.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.next_due
    }

    /// Takes the outcome of [`tend`]. An error ends the session.
    pub(super) fn handle_outcome(&mut self, slot: u8, outcome: Result<()>) -> Result<()> {
        let earlier = self.postponed.remove(&slot);
        match outcome {
            Err(error) if !error.ends_session() => {
                // The card's last user may have gone without hearing of it.
                if earlier.is_none() && error.has_cause(Cause::CardNotCleared) {
                    tracing::warn!("{error}");
                } else {
                    tracing::debug!("slot {slot} is left for later: {error}");
                }
                let mut retries = earlier.map_or(Retries::new(Goal::Chore), |chore| chore.retries);
                let until = retries.postpone(Instant::now());
                self.postponed.insert(slot, Postponed { until, retries });
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Does one slot's chores.
pub(super) async fn tend(commands: &Commands, slot: u8) -> Result<()> {
    let mut outcome = Ok(());
    let question = commands.mailbox().notifications.questions.remove(&slot);
    if let Some(question) = question {
        outcome = commands.settle_question(slot, question).await;
        match &outcome {
            Ok(()) => {}
            Err(error) if error.ends_session() => return outcome,
            Err(_) => commands.mailbox().notifications.ask(slot, question),
        }
    }
    if commands.publisher.abandoned_slots().contains(&slot) {
        commands.power_off(slot, AfterPowerOff::Release).await?;
    }
    outcome
}

/// Powers off every card that this host has powered. An error ends the session.
pub(super) async fn power_off_all(commands: &Commands) -> Result<()> {
    let publisher = &commands.publisher;
    let count = publisher.read(|state| state.slots.len());
    (0..=u8::MAX).take(count).for_each(|slot| publisher.abandon_card(slot));
    for batch in publisher.abandoned_slots().chunks(commands.busy_slots()) {
        let power_off = |&slot| commands.insist_on_power_off(slot, AfterPowerOff::Release);
        for (slot, outcome) in batch.iter().zip(join_all(batch.iter().map(power_off)).await) {
            match outcome {
                Err(error) if error.ends_session() => return Err(error),
                Err(error) => tracing::debug!("slot {slot} cannot be powered off: {error}"),
                Ok(()) => {}
            }
        }
    }
    Ok(())
}
