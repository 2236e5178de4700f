//! What the link owes the slots between requests: asking about notifications, and powering off the
//! cards that have no user.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::connection::Connection;
use crate::Result;
use crate::retry::{Goal, Retries};

/// Remembers the slots whose chore has failed, so that it is tried again, but not at once.
#[derive(Default)]
pub(super) struct Chores {
    postponed: BTreeMap<u8, Postponed>,
}

struct Postponed {
    until: Instant,
    retries: Retries,
}

impl Chores {
    /// When [`run`](Self::run) has something to do next, if nothing else happens.
    pub(super) fn next_due(&self, connection: &Connection) -> Option<Instant> {
        let due = |slot| self.postponed.get(&slot).map_or_else(Instant::now, |chore| chore.until);
        if connection.notifications.has_unknown_slots {
            return Some(Instant::now());
        }
        slots_with_chores(connection).into_iter().map(due).min()
    }

    /// An error ends the session.
    pub(super) async fn run(&mut self, connection: &mut Connection) -> Result<()> {
        if connection.notifications.has_unknown_slots {
            connection.add_new_slots().await?;
        }
        let slots = slots_with_chores(connection);
        self.postponed.retain(|slot, _| slots.contains(slot));
        for slot in slots {
            if self.postponed.get(&slot).is_some_and(|chore| chore.until > Instant::now()) {
                continue;
            }
            match tend(connection, slot).await {
                Ok(()) => _ = self.postponed.remove(&slot),
                Err(error) if error.ends_session() => return Err(error),
                Err(error) => {
                    tracing::debug!("slot {slot} is left for later: {error}");
                    let mut retries = match self.postponed.remove(&slot) {
                        Some(earlier) => earlier.retries,
                        None => Retries::new(Goal::Chore),
                    };
                    let until = retries.postpone(Instant::now());
                    self.postponed.insert(slot, Postponed { until, retries });
                }
            }
        }
        Ok(())
    }
}

fn slots_with_chores(connection: &Connection) -> BTreeSet<u8> {
    let asked = connection.notifications.questions.keys().copied();
    asked.chain(connection.publisher.abandoned_slots()).collect()
}

async fn tend(connection: &mut Connection, slot: u8) -> Result<()> {
    let mut outcome = Ok(());
    if let Some(question) = connection.notifications.questions.remove(&slot) {
        outcome = connection.settle_question(slot, question).await;
        match &outcome {
            Ok(()) => {}
            Err(error) if error.ends_session() => return outcome,
            Err(_) => connection.notifications.ask(slot, question),
        }
    }
    if connection.publisher.abandoned_slots().contains(&slot) {
        connection.power_off(slot).await?;
    }
    outcome
}

/// Powers off every card that this host has powered. An error ends the session.
pub(super) async fn power_off_all(connection: &mut Connection) -> Result<()> {
    let count = connection.publisher.read(|state| state.slots.len());
    (0..=u8::MAX).take(count).for_each(|slot| connection.publisher.abandon_card(slot));
    for slot in connection.publisher.abandoned_slots() {
        match connection.insist_on_power_off(slot).await {
            Err(error) if error.ends_session() => return Err(error),
            Err(error) => tracing::debug!("slot {slot} cannot be powered off: {error}"),
            Ok(()) => {}
        }
    }
    Ok(())
}
