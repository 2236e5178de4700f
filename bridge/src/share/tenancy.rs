//! Which host has a slot, and who waits for it.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use secure_msg::class_cc::SlotFacts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use crate::link::state::Id;
use crate::system::lock;

/// How long a host waits for a card that another host has.
const WAITING_TIME: Duration = Duration::from_secs(3);
/// How often a waiting host looks whether the tenant has become idle.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// What all hosts share of one slot.
pub(super) struct Tenancy {
    /// It has one permit, which hosts get in the order of their asking.
    turn: Arc<Semaphore>,
    tenant: Mutex<Tenant>,
    /// What was last learnt of the slot, and during which insertion.
    pub(super) facts: Mutex<(Option<Id>, SlotFacts)>,
}

#[derive(Clone, Copy)]
enum Tenant {
    Nobody,
    Working,
    IdleSince(Instant),
    /// It has lost the card to a host that waits, and is about to let go.
    Evicted,
}

/// One host's use of a slot. Dropping it lets the next host in.
pub(super) struct Lease {
    tenancy: Arc<Tenancy>,
    _permit: OwnedSemaphorePermit,
}

impl Default for Tenancy {
    fn default() -> Self {
        Self {
            turn: Arc::new(Semaphore::new(1)),
            tenant: Mutex::new(Tenant::Nobody),
            facts: Mutex::default(),
        }
    }
}

impl Tenancy {
    pub(super) fn lease_if_free(self: &Arc<Self>) -> Option<Lease> {
        self.turn.clone().try_acquire_owned().ok().map(|permit| self.begin_lease(permit))
    }

    /// Waits a moment for the slot. A tenant that has been idle for `yield_after` is evicted, and
    /// `wake_tenant` is called then.
    pub(super) async fn lease(
        self: &Arc<Self>,
        yield_after: Option<Duration>,
        wake_tenant: impl Fn(),
    ) -> Option<Lease> {
        let deadline = Instant::now() + WAITING_TIME;
        let mut turn = pin!(self.turn.clone().acquire_owned());
        loop {
            let is_evicted = yield_after.is_some_and(|time| self.evict_if_idle_for(time));
            if is_evicted {
                wake_tenant();
            }
            if let Ok(permit) = timeout(LOOK_INTERVAL, &mut turn).await {
                return Some(self.begin_lease(permit.ok()?));
            }
            if !is_evicted && Instant::now() >= deadline {
                return None;
            }
        }
    }

    fn begin_lease(self: &Arc<Self>, permit: OwnedSemaphorePermit) -> Lease {
        *lock(&self.tenant) = Tenant::Working;
        Lease { tenancy: self.clone(), _permit: permit }
    }

    fn evict_if_idle_for(&self, time: Duration) -> bool {
        let mut tenant = lock(&self.tenant);
        let is_idle = matches!(*tenant, Tenant::IdleSince(since) if since.elapsed() >= time);
        if is_idle {
            *tenant = Tenant::Evicted;
        }
        is_idle
    }
}

impl Lease {
    /// A tenant whose card works is not idle, however long that takes.
    pub(super) fn note_work(&self) {
        self.unless_evicted(Tenant::Working);
    }

    pub(super) fn note_rest(&self) {
        self.unless_evicted(Tenant::IdleSince(Instant::now()));
    }

    pub(super) fn is_evicted(&self) -> bool {
        matches!(*lock(&self.tenancy.tenant), Tenant::Evicted)
    }

    fn unless_evicted(&self, next: Tenant) {
        let mut tenant = lock(&self.tenancy.tenant);
        if !matches!(*tenant, Tenant::Evicted) {
            *tenant = next;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        *lock(&self.tenancy.tenant) = Tenant::Nobody;
    }
}
