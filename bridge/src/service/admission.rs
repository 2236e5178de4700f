//! Keeps newcomers few, and their time short. A newcomer is a connection that has not yet sent what
//! its service needs first: a ClientHello, a request, or the proof of a key.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge_runtime::{Instant, sleep_until};
use tokio::sync::Notify;

use super::origin::Origin;
use crate::system::lock;

/// The newcomers of one service. Clones share them.
#[derive(Clone)]
pub(crate) struct Admission {
    most: usize,
    /// How long each has for its first bytes.
    time: Duration,
    newcomers: Arc<Mutex<Newcomers>>,
}

#[derive(Default)]
struct Newcomers {
    /// The first of each origin is the first to lose its place.
    by_origin: BTreeMap<Origin, BTreeMap<Rank, Arc<Notify>>>,
    count: usize,
    arrivals: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    has_begun: bool,
    arrival: u64,
}

/// One connection's place among the newcomers. Dropping it gives the place up.
pub(crate) struct Newcomer {
    newcomers: Arc<Mutex<Newcomers>>,
    origin: Origin,
    rank: Rank,
    deadline: Instant,
    displaced: Arc<Notify>,
}

/// Why a newcomer has to go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dismissal {
    TooSlow,
    /// A newer connection needed its place.
    Displaced,
}

impl Admission {
    pub(crate) fn new(most: usize, time: Duration) -> Self {
        Self { most, time, newcomers: Arc::default() }
    }

    /// A newcomer always gets a place. If none is left, another loses its own.
    pub(crate) fn admit(&self, origin: Origin) -> Newcomer {
        let mut newcomers = lock(&self.newcomers);
        if newcomers.count >= self.most {
            newcomers.displace_one();
        }
        newcomers.arrivals += 1;
        let rank = Rank { has_begun: false, arrival: newcomers.arrivals };
        let displaced = Arc::new(Notify::new());
        newcomers.insert(origin, rank, displaced.clone());
        let deadline = Instant::now() + self.time;
        Newcomer { newcomers: self.newcomers.clone(), origin, rank, deadline, displaced }
    }

    /// Frees a descriptor, if a newcomer holds one. Returns whether one did.
    pub(super) fn make_room(&self) -> bool {
        let mut newcomers = lock(&self.newcomers);
        let has_any = newcomers.count > 0;
        newcomers.displace_one();
        has_any
    }
}

impl Newcomers {
    fn insert(&mut self, origin: Origin, rank: Rank, displaced: Arc<Notify>) {
        self.by_origin.entry(origin).or_default().insert(rank, displaced);
        self.count += 1;
    }

    fn remove(&mut self, origin: Origin, rank: Rank) -> Option<Arc<Notify>> {
        let places = self.by_origin.get_mut(&origin)?;
        let displaced = places.remove(&rank)?;
        if places.is_empty() {
            self.by_origin.remove(&origin);
        }
        self.count -= 1;
        Some(displaced)
    }

    /// It picks the origin with the most places, and there the oldest that has not begun.
    fn displace_one(&mut self) {
        let candidates = self.by_origin.iter().filter_map(|(&origin, places)| {
            let first = *places.keys().next()?;
            Some((Reverse(places.len()), first, origin))
        });
        if let Some((_, rank, origin)) = candidates.min()
            && let Some(displaced) = self.remove(origin, rank)
        {
            displaced.notify_one();
        }
    }
}

impl Newcomer {
    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    /// It has taken a first step, so silent newcomers of its origin lose their places before it.
    pub(crate) fn note_begun(&mut self) {
        let mut newcomers = lock(&self.newcomers);
        if let Some(displaced) = newcomers.remove(self.origin, self.rank) {
            self.rank.has_begun = true;
            newcomers.insert(self.origin, self.rank, displaced);
        }
    }

    /// It has turned out to come from elsewhere, as a proxy's client does. It keeps its deadline.
    pub(crate) fn move_to(&mut self, origin: Origin) {
        let mut newcomers = lock(&self.newcomers);
        if let Some(displaced) = newcomers.remove(self.origin, self.rank) {
            newcomers.insert(origin, self.rank, displaced);
        }
        self.origin = origin;
    }

    /// Waits until it has to go. Cancel safe.
    pub(crate) async fn dismissed(&self) -> Dismissal {
        tokio::select! {
            biased;
            () = self.displaced.notified() => Dismissal::Displaced,
            () = sleep_until(self.deadline) => Dismissal::TooSlow,
        }
    }

    /// Runs `work`, unless the newcomer has to go first.
    pub(crate) async fn unless_dismissed<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Dismissal> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            dismissal = self.dismissed() => Err(dismissal),
        }
    }
}

impl Drop for Newcomer {
    fn drop(&mut self) {
        lock(&self.newcomers).remove(self.origin, self.rank);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const TIME: Duration = Duration::from_secs(10);

    fn is_displaced(newcomer: &Newcomer) -> bool {
        newcomer.dismissed().now_or_never() == Some(Dismissal::Displaced)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_from_one_address_costs_no_other_its_place() {
        let admission = Admission::new(512, TIME);
        let first = admission.admit(Origin::Network([192, 0, 2, 1].into()));
        let flood: Vec<_> = (0..1024).map(|_| admission.admit(Origin::Local)).collect();
        assert!(!is_displaced(&first));
        assert_eq!(flood.iter().take_while(|newcomer| is_displaced(newcomer)).count(), 513);
    }

    #[tokio::test(start_paused = true)]
    async fn one_that_has_begun_outlasts_silent_ones_but_not_its_time() {
        let (admission, start) = (Admission::new(2, TIME), Instant::now());
        let mut begun = admission.admit(Origin::Local);
        begun.note_begun();
        let silent = [(); 2].map(|()| admission.admit(Origin::Local));
        assert_eq!(silent.each_ref().map(is_displaced), [true, false]);
        assert_eq!((begun.dismissed().await, start.elapsed()), (Dismissal::TooSlow, TIME));
    }
}
