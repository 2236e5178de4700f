//! One host's place at one slot: its lease, its card, and what the log says of both.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use secure_msg::class_cc::SlotFacts;
use tokio::time::timeout;

use super::handle::{Shared, SharedSlot, identity_of};
use super::tenancy::{Lease, Tenancy};
use crate::error::Cause;
use crate::link::request::PowerMode;
use crate::link::state::Id;
use crate::service::follower::Follower;
use crate::system::lock;
use crate::{ErrorKind, Result};

/// A reader answers no question about a slot while that slot's card works.
const FACTS_TIME: Duration = Duration::from_millis(500);

pub(super) struct Seat {
    number: u8,
    pub(super) follower: Follower,
    tenancy: Arc<Tenancy>,
    stay: Mutex<Stay>,
}

#[derive(Default)]
struct Stay {
    lease: Option<Lease>,
    /// The host as the log has named it, once it has had the card under this lease.
    logged_as: Option<String>,
    is_refusal_logged: bool,
    /// The card that this host has left with its power and its PIN, as the reader could not clear it.
    uncleared: Option<Id>,
}

impl Seat {
    pub(super) fn new(number: u8, slot: &SharedSlot) -> Arc<Self> {
        Arc::new(Self {
            number,
            follower: Follower::new(slot.slot.clone()),
            tenancy: slot.tenancy.clone(),
            stay: Mutex::default(),
        })
    }

    /// Whether the card has moved, or has gone to another host. If so, the host lets go of it here.
    pub(super) fn catch_up(&self) -> bool {
        let is_evicted = lock(&self.stay).lease.as_ref().is_some_and(Lease::is_evicted);
        let has_moved = self.follower.catch_up();
        if is_evicted {
            self.follower.let_go();
            self.end_lease(", as it was idle and another host has asked");
        } else if has_moved {
            self.end_lease("");
        }
        is_evicted || has_moved
    }

    pub(super) async fn power_on(
        &self,
        shared: &Shared,
        host: String,
        mode: PowerMode,
    ) -> Result<Vec<u8>> {
        let powered = async {
            self.take_lease(shared, mode).await?;
            self.follower.power_on(mode).await
        };
        match powered.await {
            Ok(card) => {
                let mut stay = lock(&self.stay);
                stay.is_refusal_logged = false;
                stay.uncleared = None;
                if stay.logged_as.is_none() {
                    tracing::info!("host {host} took slot {}", self.number);
                    stay.logged_as = Some(host);
                }
                let mut facts = lock(&self.tenancy.facts);
                facts.0 = card.insertion();
                facts.1.atr = Some(card.atr().into());
                Ok(card.atr().into())
            }
            Err(error) => {
                self.let_go();
                let is_refused = error.kind() == ErrorKind::Busy;
                if is_refused && !std::mem::replace(&mut lock(&self.stay).is_refusal_logged, true) {
                    tracing::info!("host {host} is refused slot {}, which is in use", self.number);
                }
                Err(error)
            }
        }
    }

    async fn take_lease(&self, shared: &Shared, mode: PowerMode) -> Result<()> {
        if lock(&self.stay).lease.is_some() {
            return Ok(());
        }
        let lease = match mode {
            PowerMode::ResetIfFree => self.tenancy.lease_if_free(),
            _ => {
                let wake_tenant = || shared.news.send_replace(());
                self.tenancy.lease(shared.options.yield_after, wake_tenant).await
            }
        };
        let lease = lease.ok_or_else(|| ErrorKind::Busy.with("another host has the card"))?;
        lock(&self.stay).lease = Some(lease);
        Ok(())
    }

    pub(super) fn note_work(&self) {
        lock(&self.stay).lease.iter().for_each(Lease::note_work);
    }

    pub(super) fn note_rest(&self) {
        lock(&self.stay).lease.iter().for_each(Lease::note_rest);
    }

    /// Lets go, and waits until the card is off. After an error the link goes on trying.
    pub(super) async fn release(&self) -> Result<()> {
        let released = self.follower.release().await;
        self.end_lease("");
        released
    }

    /// Takes the outcome of a power-off. After an error the link goes on trying by itself.
    pub(super) fn note_power_off(&self, outcome: Result<()>) {
        if outcome.is_err_and(|error| error.has_cause(Cause::CardNotCleared)) {
            lock(&self.stay).uncleared = self.follower.insertion();
        }
    }

    /// Whether the host is to see its card as having power.
    pub(super) fn is_active(&self) -> bool {
        let uncleared = lock(&self.stay).uncleared;
        self.follower.card().is_some()
            || (uncleared.is_some() && uncleared == self.follower.insertion())
    }

    pub(super) fn let_go(&self) {
        self.follower.let_go();
        self.end_lease("");
    }

    fn end_lease(&self, why: &str) {
        let mut stay = lock(&self.stay);
        if let Some(host) = stay.logged_as.take() {
            tracing::info!("host {host} left slot {}{why}", self.number);
        }
        stay.lease = None;
    }

    /// What the reader says of the slot, or else what it said last.
    pub(super) async fn facts(&self) -> SlotFacts {
        let slot = self.follower.slot();
        let ask = async {
            let mut facts = slot.facts().await.ok()?;
            if facts.reader_name.is_none() {
                let known = lock(&self.tenancy.facts).1.reader_name.clone();
                facts.reader_name = match known {
                    Some(name) => Some(name),
                    None => identity_of(slot.reader()).await.ok()?.product,
                };
            }
            Some(facts)
        };
        let fresh = timeout(FACTS_TIME, ask).await.ok().flatten();
        let (insertion, facts) = &mut *lock(&self.tenancy.facts);
        if std::mem::replace(insertion, slot.insertion()) != *insertion {
            facts.atr = None;
            facts.protocol = None;
        }
        if let Some(mut fresh) = fresh {
            fresh.atr = fresh.atr.or(facts.atr.take());
            *facts = fresh;
        }
        facts.clone()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.let_go();
    }
}
