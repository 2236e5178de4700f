//! Whether a host that says nothing has gone, or is on a narrow path. It does no I/O: the caller passes
//! the time in.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::deadline::SLOWEST_BYTE;

/// Each byte of a command that is still arriving buys this much time.
const TIME_FOR_A_BYTE: Duration = Duration::from_millis(1);
/// Anyone on the way can send bytes, so those of the longest frame count, and no more.
const MAX_ARRIVING: usize = 66_000;

/// One authenticated host's silence.
#[derive(Default)]
pub(super) struct Silence {
    /// It is added up tick by tick, so that the time in which we were suspended does not count.
    length: Duration,
    /// How many frames the host's chains have taken. Only those prove that it is still there.
    frames: u64,
    /// The bytes that have come since the last of them.
    arriving: usize,
    /// By slot: its last answer, while that may still be on its way.
    answers: BTreeMap<u8, SentAnswer>,
}

struct SentAnswer {
    len: usize,
    arrives_by: Instant,
}

impl Silence {
    pub(super) fn handle_bytes(&mut self, count: usize) {
        self.arriving = MAX_ARRIVING.min(self.arriving + count);
    }

    /// `frames` is how many the host's chains have taken in all.
    pub(super) fn handle_frames(&mut self, frames: u64) {
        if frames != self.frames {
            self.frames = frames;
            self.arriving = 0;
            self.length = Duration::ZERO;
        }
    }

    /// The answer to the host's keep-alive waits behind this one, and until then the host sends no other.
    /// A slot has one command at a time, so its earlier answer has arrived.
    pub(super) fn handle_answer(&mut self, slot: u8, len: usize, now: Instant) {
        self.answers.retain(|&other, answer| other != slot && answer.arrives_by > now);
        let queued = len + self.answers.values().map(|answer| answer.len).sum::<usize>();
        self.answers
            .insert(slot, SentAnswer { len, arrives_by: now + SLOWEST_BYTE * queued as u32 });
    }

    /// The host has had a reason to say nothing until now.
    pub(super) fn excuse(&mut self) {
        self.length = Duration::ZERO;
    }

    pub(super) fn handle_tick(&mut self, tick: Duration, now: Instant) {
        if self.answers.values().all(|answer| answer.arrives_by <= now) {
            self.length += tick;
        }
    }

    pub(super) fn has_lasted(&self, limit: Duration) -> bool {
        self.length > limit + TIME_FOR_A_BYTE * self.arriving as u32
    }
}

#[test]
fn only_bytes_that_may_be_on_their_way_stretch_a_silence() {
    let (limit, tick) = (Duration::from_secs(20), Duration::from_secs(1));
    // The bytes that have arrived, the answers by slot, and after how many seconds the host is dropped.
    type Row = (usize, &'static [(u8, usize)], u32);
    let table: [Row; 6] = [
        (0, &[], 21),
        (30_000, &[], 51),
        (1 << 30, &[], 87),
        (0, &[(0, 300)], 21),
        (0, &[(0, 60_000), (1, 60_000)], 52),
        (0, &[(0, 60_000), (0, 2)], 21),
    ];
    for (arrived, answers, expected) in table {
        let (mut silence, start) = (Silence::default(), Instant::now());
        silence.handle_bytes(arrived);
        answers.iter().for_each(|&(slot, len)| silence.handle_answer(slot, len, start));
        let seconds = (1..100).find(|&ticks| {
            silence.handle_tick(tick, start + tick * ticks);
            silence.has_lasted(limit)
        });
        assert_eq!(seconds, Some(expected), "{arrived} {answers:?}");
    }
}
