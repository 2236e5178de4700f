//! Which jobs may run at once. A slot has one command at a time. Slots do not wait for each other where
//! the reader says that they need not, and any other reader gets one command at a time.

use std::collections::BTreeSet;

/// What a job has to itself while it runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// For the reader's own instructions.
    Reader,
    Slot(u8),
}

/// How the reader's own instructions get on with the slots' commands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Instructions {
    /// One may be in flight whatever the slots do.
    Beside,
    /// One counts as a busy slot.
    Counted,
    /// They travel in an Escape, which is a command for slot 0.
    InSlotZero,
}

pub(super) struct Lanes {
    max_busy: usize,
    instructions: Instructions,
    busy_slots: BTreeSet<u8>,
    is_reader_busy: bool,
}

impl Lanes {
    pub(super) fn new(max_busy: usize, instructions: Instructions) -> Self {
        Self { max_busy, instructions, busy_slots: BTreeSet::new(), is_reader_busy: false }
    }

    pub(super) fn is_free(&self, lane: Lane) -> bool {
        match self.actual(lane) {
            Lane::Slot(slot) => self.has_room() && !self.busy_slots.contains(&slot),
            Lane::Reader if self.is_reader_busy => false,
            Lane::Reader => self.instructions == Instructions::Beside || self.has_room(),
        }
    }

    pub(super) fn take(&mut self, lane: Lane) {
        match self.actual(lane) {
            Lane::Slot(slot) => _ = self.busy_slots.insert(slot),
            Lane::Reader => self.is_reader_busy = true,
        }
    }

    pub(super) fn free(&mut self, lane: Lane) {
        match self.actual(lane) {
            Lane::Slot(slot) => _ = self.busy_slots.remove(&slot),
            Lane::Reader => self.is_reader_busy = false,
        }
    }

    /// Whether one more slot may be busy.
    fn has_room(&self) -> bool {
        let reader_counts = self.is_reader_busy && self.instructions == Instructions::Counted;
        self.busy_slots.len() + usize::from(reader_counts) < self.max_busy
    }

    fn actual(&self, lane: Lane) -> Lane {
        match (lane, self.instructions) {
            (Lane::Reader, Instructions::InSlotZero) => Lane::Slot(0),
            _ => lane,
        }
    }
}

#[test]
fn a_lane_is_free_only_within_what_the_reader_has_announced() {
    use Instructions::{Beside, Counted, InSlotZero};
    use Lane::{Reader, Slot};

    let all = [Reader, Slot(0), Slot(1), Slot(2)];
    let table: [(usize, _, &[Lane], &[Lane]); 7] = [
        (1, Counted, &[Slot(1)], &[]),
        (1, Counted, &[Reader], &[]),
        (1, Beside, &[Slot(1)], &[Reader]),
        (2, Beside, &[Reader, Slot(1)], &[Slot(0), Slot(2)]),
        (2, Beside, &[Slot(0), Slot(1)], &[Reader]),
        (2, Counted, &[Reader, Slot(1)], &[]),
        (3, InSlotZero, &[Reader], &[Slot(1), Slot(2)]),
    ];
    for (busy_slots, instructions, taken, free) in table {
        let mut lanes = Lanes::new(busy_slots, instructions);
        taken.iter().for_each(|&lane| lanes.take(lane));
        let found: Vec<_> = all.into_iter().filter(|&lane| lanes.is_free(lane)).collect();
        assert_eq!(found, free, "{busy_slots} {instructions:?} {taken:?}");
    }
}
