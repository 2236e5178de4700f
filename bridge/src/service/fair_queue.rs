//! A queue in which addresses take turns, so that one cannot keep the others waiting.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::origin::Origin;

/// A waiter's place in the queue.
#[derive(Clone, Copy)]
pub(crate) struct Ticket(Origin, u64);

/// Each origin has a line of its own, in order of arrival, and the lines are served in a circle.
pub(crate) struct FairQueue<T> {
    lines: BTreeMap<Origin, BTreeMap<u64, T>>,
    last_served: Origin,
    arrivals: u64,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { lines: BTreeMap::new(), last_served: Origin::default(), arrivals: 0 }
    }
}

impl<T> FairQueue<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.lines.values().map(BTreeMap::len).sum()
    }

    pub(crate) fn push(&mut self, origin: Origin, waiter: T) -> Ticket {
        self.arrivals += 1;
        self.lines.entry(origin).or_default().insert(self.arrivals, waiter);
        Ticket(origin, self.arrivals)
    }

    /// The waiter whose turn it is.
    pub(crate) fn pop(&mut self) -> Option<T> {
        let later = self.lines.range((Bound::Excluded(self.last_served), Bound::Unbounded));
        let (&origin, line) = later.chain(&self.lines).next()?;
        let first = *line.keys().next()?;
        self.last_served = origin;
        self.remove(Ticket(origin, first))
    }

    /// Counts a turn for a client that did not have to wait.
    pub(crate) fn note_served(&mut self, origin: Origin) {
        self.last_served = origin;
    }

    pub(crate) fn remove(&mut self, Ticket(origin, number): Ticket) -> Option<T> {
        let line = self.lines.get_mut(&origin)?;
        let waiter = line.remove(&number);
        if line.is_empty() {
            self.lines.remove(&origin);
        }
        waiter
    }

    /// Takes out the last waiter of the longest line, if that line would still be no shorter than
    /// the newcomer's.
    pub(crate) fn make_room_for(&mut self, newcomer: Origin) -> Option<T> {
        let own_len = self.lines.get(&newcomer).map_or(0, BTreeMap::len);
        let (&origin, line) = self.lines.iter().max_by_key(|(_, line)| line.len())?;
        if line.len() <= own_len + 1 {
            return None;
        }
        let last = *line.keys().next_back()?;
        self.remove(Ticket(origin, last))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(address: &str) -> Origin {
        Origin::of(Some(std::net::SocketAddr::new(address.parse().unwrap(), 1)))
    }

    #[test]
    fn origins_take_turns_and_each_keeps_its_order() {
        let mut queue = FairQueue::default();
        queue.note_served(origin("127.0.0.1"));
        for (address, waiter) in [
            ("127.0.0.1", "a1"),
            ("::ffff:127.0.0.1", "a2"),
            ("127.0.0.2", "b1"),
            ("fd00::1", "c1"),
            ("fd00::2", "c2"),
        ] {
            queue.push(origin(address), waiter);
        }
        assert!(std::iter::from_fn(|| queue.pop()).eq(["b1", "c1", "a1", "c2", "a2"]));
    }

    #[test]
    fn only_a_longer_line_makes_room() {
        let mut queue = FairQueue::default();
        let [many, few] = ["127.0.0.1", "127.0.0.2"].map(origin);
        (1..=3).for_each(|waiter| _ = queue.push(many, waiter));
        assert_eq!(queue.make_room_for(many), None);
        assert_eq!(queue.make_room_for(few), Some(3));
        queue.push(few, 4);
        assert_eq!(queue.make_room_for(few), None);
    }
}
