//! How long one command may take. It does no I/O: the caller passes the time in.

use std::time::Duration;

use cardbridge_runtime::Instant;

use crate::deadline::{SLOWEST_BYTE, SecondChances};
use crate::{Error, ErrorKind};

/// Time extensions stretch a command to at most this many times its own limit.
const MAX_EXTENSION: u32 = 24;
/// Time extensions that follow each other this closely come from the reader's clock, not from its card.
const STEADY_GAP: Duration = Duration::from_secs(1);
const STEADY_COUNT: u8 = 2;

/// The limits of a session's commands.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// For anything but an APDU.
    pub(super) reader: Duration,
    /// How long a card may work without asking for more time.
    pub(super) card: Duration,
    /// Over a network: the silence after which a reader that gives signs of life counts as lost.
    pub(super) stall: Option<Duration>,
    /// Whether the reader has promised such signs for each command.
    pub(super) has_signs_of_life: bool,
}

/// Whose work a command waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaitsFor {
    Reader,
    Card,
}

/// One command's deadline, and what its time extensions do to that.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    timing: Timing,
    /// Its time, as long as the reader gives no signs of life.
    limit: Duration,
    /// The silence that is being waited out now, and since when.
    silence: Duration,
    since: Instant,
    /// When the command left.
    sent: Instant,
    /// Whether the reader has shown that the command has arrived.
    is_heard_of: bool,
    /// The deadline is no sooner than this, as the answer may be held up by no fault of the reader's.
    not_before: Instant,
    /// After this no time extension counts any more.
    last_moment: Instant,
    steady_extensions: u8,
    second_chances: SecondChances,
}

impl Patience {
    /// For a command of `len` bytes.
    pub(super) fn new(timing: Timing, awaited: WaitsFor, len: usize, now: Instant) -> Self {
        let limit = if awaited == WaitsFor::Card { timing.card } else { timing.reader };
        let silence = match timing.stall {
            Some(stall) if timing.has_signs_of_life => stall + SLOWEST_BYTE * len as u32,
            _ => limit,
        };
        let last_moment = now + limit * MAX_EXTENSION;
        Self {
            timing,
            limit,
            silence,
            since: now,
            sent: now,
            is_heard_of: false,
            not_before: now,
            last_moment,
            steady_extensions: 0,
            second_chances: SecondChances::default(),
        }
    }

    /// The command has left, or the answer to a request for more time.
    pub(super) fn handle_sent(&mut self, now: Instant) {
        self.since = now;
        self.sent = now;
    }

    /// The reader asks for `times` as much time again.
    pub(super) fn handle_extension(&mut self, times: u8, now: Instant) {
        let is_steady = times <= 1 && now - self.since <= STEADY_GAP;
        self.steady_extensions =
            if is_steady { self.steady_extensions.saturating_add(1) } else { 0 };
        let gives_signs = self.timing.has_signs_of_life || self.steady_extensions >= STEADY_COUNT;
        self.since = now;
        self.is_heard_of = true;
        self.not_before = now;
        self.silence = match self.timing.stall {
            Some(stall) if gives_signs => stall,
            _ => self.limit.max(self.timing.reader * u32::from(times).min(MAX_EXTENSION)),
        };
    }

    /// Moves the deadline on to `time`, as the answer may be behind a frame that is still arriving.
    pub(super) fn wait_on(&mut self, time: Instant) {
        self.not_before = self.not_before.max(time);
    }

    /// Call it before a verdict. If the deadline came while we were not listening, the reader gets a
    /// moment more to be heard, and the time since does not count.
    pub(super) fn forgive_absence(&mut self, now: Instant) {
        let deadline = self.deadline();
        if let Some(time) = self.second_chances.take(deadline, now) {
            self.wait_on(time);
            self.last_moment += time - deadline;
        }
    }

    /// The command of `other` has arrived, or its answer has. On a narrow path this command, or the news
    /// of it, may have been queued behind those bytes, so its silence starts anew. A command that left
    /// well after this one's last news cannot have been ahead of it.
    pub(super) fn handle_progress_of(&mut self, other: &Self, now: Instant) {
        if other.sent <= self.since + STEADY_GAP {
            self.wait_on(now + self.silence);
        }
    }

    pub(super) fn is_heard_of(&self) -> bool {
        self.is_heard_of
    }

    /// Whether it is known not to have arrived, as the reader would have given a sign of it.
    pub(super) fn is_on_its_way(&self) -> bool {
        self.timing.has_signs_of_life && !self.is_heard_of
    }

    pub(super) fn deadline(&self) -> Instant {
        self.last_moment.min(self.end_of_silence())
    }

    fn end_of_silence(&self) -> Instant {
        self.not_before.max(self.since + self.silence)
    }

    /// Why the command has failed, once its deadline has come.
    pub(super) fn expired(&self) -> Error {
        ErrorKind::Timeout.with(if self.end_of_silence() > self.last_moment {
            format!("the reader asked for more time for over {:?}", self.limit * MAX_EXTENSION)
        } else {
            let whole_milliseconds = Duration::from_millis(self.silence.as_millis() as u64);
            format!("the reader did not answer within {whole_milliseconds:?}")
        })
    }
}
