//! The one retry policy, for the link, the relay's workers and the services.
//!
//! It does no I/O and has no clock. The caller tells it each failure and the time, and it answers
//! with what to do next. It never decides about an APDU: those are not sent again.

use std::time::Duration;

use cardbridge_runtime::Instant;

use crate::error::Cause;
use crate::{Error, ErrorKind, Retry};

/// How often a link that is meant to last tries its first session.
const FIRST_SESSION_TRIES: u32 = 4;
/// A damaged step of an authentication looks like a wrong key, so one refusal proves nothing. But a
/// reader may count wrong keys and lock itself, so no more than this many are sent until one works.
const MAX_UNPROVEN_KEYS: u32 = 3;
/// A key that has never worked is more likely to be wrong, and is given up sooner.
const REFUSALS_OF_A_NEW_KEY: u32 = 2;
/// One status word may be spoiled on its way, so a card must refuse this often in a row.
const REFUSALS_OF_A_CARD: u32 = 3;
pub(crate) const SLOT_COMMAND_TRIES: u32 = 3;

/// The failures of one piece of work since it last succeeded.
pub(crate) struct Retries {
    goal: Goal,
    next_pause: Duration,
    failures: u32,
    card_refusals_in_a_row: u32,
    key: KeyRecord,
    slotless: Option<SlotlessSessions>,
    /// A failure after this is the last.
    deadline: Option<Instant>,
}

/// What is being tried.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The session of a link that does not reconnect.
    OnlySession,
    /// The first session of a link that is meant to last. Its reader has to be there.
    FirstSession,
    /// A first session with a reader that may come later.
    AwaitedSession,
    /// A session in place of one that has broken.
    NextSession,
    /// A slot's status or a change of power, for a caller who waits. These do no harm if they run twice.
    SlotCommand,
    /// The same, as a chore of the link.
    Chore,
    /// Asking a reader that has come what a service needs to know of it.
    Taking,
    /// Putting a card into service.
    Card,
    /// Getting a card that another host has, for a program that waits.
    #[cfg_attr(not(all(unix, feature = "driver")), allow(dead_code))]
    HeldCard,
    /// Finding a moment between a card's sessions, for a new certificate. The pause is spent in that
    /// card's queue. It grows, so that it comes to outlast a session of any usual length.
    Renewal,
    /// Offering a card to vpcd.
    Peer,
    /// Advertising again, after BlueZ has lost our peripheral.
    #[cfg_attr(not(all(feature = "ble", feature = "share", target_os = "linux")), allow(dead_code))]
    Radio,
    /// Taking a connection from a port.
    Accept,
}

/// Why a try has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// One spoiled frame could explain it.
    Noise,
    /// The other end is missing, silent, busy or closed to this user.
    OutOfReach,
    /// Another user of the same reader has claimed the slot.
    Claimed,
    /// The card says that it will not do what is needed.
    CardRefusal,
    /// It will happen again until the arguments or the reader change.
    Lasting,
    /// The reader says that the key is wrong.
    KeyRefused,
    /// Another try could lock a PIN or a key set.
    Harmful,
}

/// What to do after a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decision {
    TryAt(Instant),
    /// Try when the other claim on the slot has ended.
    AwaitRelease,
    GiveUp,
}

/// What became of the reader's key in one try at a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyOutcome {
    /// The key was not sent, or the try's [`Failure`] says that it was refused.
    NothingNew,
    /// The key was sent, and no verdict came. The reader may have counted it.
    Unanswered,
    Proved,
}

/// The tries of the reader's key since it last worked. No other failure resets them.
#[derive(Default)]
struct KeyRecord {
    has_worked: bool,
    refused: u32,
    unanswered: u32,
}

/// The sessions in a row that have had no slots, for the same kind of cause.
struct SlotlessSessions {
    kind: ErrorKind,
    count: u32,
}

impl Retries {
    pub(crate) fn new(goal: Goal) -> Self {
        let key = KeyRecord { has_worked: goal == Goal::NextSession, ..KeyRecord::default() };
        Self {
            goal,
            next_pause: goal.first_pause(),
            failures: 0,
            card_refusals_in_a_row: 0,
            key,
            slotless: None,
            deadline: None,
        }
    }

    /// Gives up at the first failure after `deadline`, if not before.
    #[cfg_attr(not(all(unix, feature = "driver")), allow(dead_code))]
    pub(crate) fn until(self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    pub(crate) fn failures(&self) -> u32 {
        self.failures
    }

    /// Call this before [`handle_failure`](Self::handle_failure), for a try at a session.
    pub(crate) fn handle_key(&mut self, outcome: KeyOutcome) {
        match outcome {
            KeyOutcome::NothingNew => {}
            KeyOutcome::Unanswered => self.key.unanswered += 1,
            KeyOutcome::Proved => self.key = KeyRecord { has_worked: true, ..KeyRecord::default() },
        }
    }

    /// Counts a session that has no slots because of `error`, and says whether that is so for good.
    ///
    /// A link that starts without slots never gets any. So where one false answer could be the cause,
    /// several sessions in a row must agree on it.
    pub(crate) fn believes_lack_of_slots(&mut self, error: &Error) -> bool {
        let kind = error.kind();
        let earlier = self.slotless.take().filter(|sessions| sessions.kind == kind);
        let count = earlier.map_or(1, |sessions| sessions.count + 1);
        self.slotless = Some(SlotlessSessions { kind, count });
        let may_pass = error.retry() == Retry::MayHelp;
        let may_be_false =
            (may_pass && kind != ErrorKind::Busy) || error.has_cause(Cause::NoClassCc);
        match self.goal {
            Goal::OnlySession => true,
            Goal::AwaitedSession if may_pass => false,
            _ => !may_be_false || count >= FIRST_SESSION_TRIES,
        }
    }

    /// A try has come to no session at all, which says nothing of the slots.
    pub(crate) fn handle_no_session(&mut self) {
        self.slotless = None;
    }

    /// What one card has refused is not held against the next.
    pub(crate) fn handle_new_card(&mut self) {
        self.card_refusals_in_a_row = 0;
    }

    pub(crate) fn handle_failure(&mut self, failure: Failure, now: Instant) -> Decision {
        self.failures = self.failures.saturating_add(1);
        if failure == Failure::KeyRefused {
            self.key.refused += 1;
        }
        if failure == Failure::CardRefusal {
            self.card_refusals_in_a_row += 1;
        } else {
            self.card_refusals_in_a_row = 0;
        }
        if self.is_final(failure) || self.deadline.is_some_and(|deadline| now >= deadline) {
            return Decision::GiveUp;
        }
        if failure == Failure::Claimed && self.deadline.is_none() {
            return Decision::AwaitRelease;
        }
        Decision::TryAt(now + self.take_pause())
    }

    /// How long the pause after the next failure will be.
    pub(crate) fn next_pause(&self) -> Duration {
        self.next_pause
    }

    /// For a goal that is never given up: when to try again.
    pub(crate) fn postpone(&mut self, now: Instant) -> Instant {
        now + self.take_pause()
    }

    /// Whether the reader's key must not be sent again.
    pub(crate) fn is_key_spent(&self) -> bool {
        let KeyRecord { has_worked, refused, unanswered } = self.key;
        refused + unanswered >= MAX_UNPROVEN_KEYS
            || (!has_worked && refused >= REFUSALS_OF_A_NEW_KEY)
    }

    fn is_final(&self, failure: Failure) -> bool {
        use Failure::{CardRefusal, Harmful, KeyRefused, Lasting, Noise};
        match (self.goal, failure) {
            (Goal::Chore | Goal::Renewal | Goal::Peer | Goal::Radio | Goal::Accept, _) => false,
            (Goal::HeldCard, _) => !matches!(failure, Failure::OutOfReach | Failure::Claimed),
            (Goal::SlotCommand, _) => self.failures >= SLOT_COMMAND_TRIES,
            (Goal::Taking, Noise) => self.failures >= FIRST_SESSION_TRIES,
            (Goal::Taking, _) => failure != Failure::OutOfReach,
            (Goal::Card, _) => self.card_refusals_in_a_row >= REFUSALS_OF_A_CARD,
            (Goal::OnlySession, _) | (_, Harmful) => true,
            _ if self.is_key_spent() => true,
            (Goal::FirstSession, Noise | KeyRefused) => self.failures >= FIRST_SESSION_TRIES,
            (Goal::FirstSession, _) => true,
            (Goal::AwaitedSession, _) => matches!(failure, Lasting | CardRefusal),
            (Goal::NextSession, _) => false,
        }
    }

    /// Each pause is twice as long as the one before, up to the goal's longest.
    fn take_pause(&mut self) -> Duration {
        let pause = self.next_pause;
        self.next_pause = self.goal.longest_pause().min(pause * 2);
        pause
    }
}

impl Goal {
    fn first_pause(self) -> Duration {
        Duration::from_millis(match self {
            Self::Card | Self::Accept => 10,
            Self::SlotCommand => 20,
            Self::HeldCard | Self::Renewal | Self::Peer => 250,
            Self::Radio => 5000,
            _ => 50,
        })
    }

    fn longest_pause(self) -> Duration {
        Duration::from_millis(match self {
            Self::SlotCommand => 20,
            Self::Accept => 100,
            Self::HeldCard => 250,
            Self::Peer => 500,
            Self::Renewal => 30_000,
            Self::Card => 2000,
            Self::Chore | Self::Radio => 5000,
            _ => 1000,
        })
    }
}

impl Failure {
    /// Sorts an error by its facts.
    pub(crate) fn of(error: &Error) -> Self {
        use ErrorKind::{Card, Disconnected, Forbidden, Integrity, Protocol, Refused, Unsupported};
        match (error.kind(), error.retry()) {
            _ if error.has_cause(Cause::SlotClaimed) => Self::Claimed,
            (ErrorKind::KeyRefused, _) => Self::KeyRefused,
            (_, Retry::Harmful) => Self::Harmful,
            (Card | Unsupported, Retry::Useless) => Self::CardRefusal,
            // udev gives a device its rights a moment after it has appeared.
            (Forbidden, _) => Self::OutOfReach,
            (Refused, _) => Self::Noise,
            (_, Retry::Useless) => Self::Lasting,
            (Card | Disconnected | Integrity | Protocol, _) => Self::Noise,
            _ => Self::OutOfReach,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each try: the first of its [`Failure`], or else `R` for a card's refusal, `?` for
    /// a key that got no verdict, and `+` for noise after the key has worked. Each is answered with
    /// the pause in milliseconds, `release` or `stop`.
    #[rustfmt::skip]
    const TABLE: &[(Goal, &str, &str)] = &[
        (Goal::OnlySession, "N", "stop"),
        (Goal::FirstSession, "O", "stop"),
        (Goal::FirstSession, "NNNN", "50 100 200 stop"),
        (Goal::FirstSession, "KK", "50 stop"),
        (Goal::FirstSession, "KNK", "50 100 stop"),
        (Goal::AwaitedSession, "OOOOOOON", "50 100 200 400 800 1000 1000 1000"),
        (Goal::AwaitedSession, "OKOOK", "50 100 200 400 stop"),
        (Goal::AwaitedSession, "OL", "50 stop"),
        (Goal::NextSession, "KKK", "50 100 stop"),
        (Goal::NextSession, "KOKNOK", "50 100 200 400 800 stop"),
        (Goal::NextSession, "K?O?", "50 100 200 stop"),
        (Goal::NextSession, "KK+KKK", "50 100 200 400 800 stop"),
        (Goal::NextSession, "LRH", "50 100 stop"),
        (Goal::SlotCommand, "NNN", "20 20 stop"),
        (Goal::Chore, "HKKKLNNNN", "50 100 200 400 800 1600 3200 5000 5000"),
        (Goal::Taking, "OOOOOOO", "50 100 200 400 800 1000 1000"),
        (Goal::Taking, "NNNN", "50 100 200 stop"),
        (Goal::Taking, "OL", "50 stop"),
        (Goal::Card, "RRR", "10 20 stop"),
        (Goal::Card, "RRNRRR", "10 20 40 80 160 stop"),
        (Goal::Card, "CNC", "release 10 release"),
        (Goal::Peer, "OORRR", "250 500 500 500 500"),
        (Goal::HeldCard, "OOON", "250 250 250 stop"),
        (Goal::Renewal, "OOOOOOOOO", "250 500 1000 2000 4000 8000 16000 30000 30000"),
    ];

    fn decide(retries: &mut Retries, letter: char) -> String {
        let (key, failure) = match letter {
            'N' => (KeyOutcome::NothingNew, Failure::Noise),
            'O' => (KeyOutcome::NothingNew, Failure::OutOfReach),
            'C' => (KeyOutcome::NothingNew, Failure::Claimed),
            'R' => (KeyOutcome::NothingNew, Failure::CardRefusal),
            'L' => (KeyOutcome::NothingNew, Failure::Lasting),
            'K' => (KeyOutcome::NothingNew, Failure::KeyRefused),
            'H' => (KeyOutcome::NothingNew, Failure::Harmful),
            '?' => (KeyOutcome::Unanswered, Failure::Noise),
            '+' => (KeyOutcome::Proved, Failure::Noise),
            _ => panic!("{letter} stands for nothing"),
        };
        let now = Instant::now();
        retries.handle_key(key);
        match retries.handle_failure(failure, now) {
            Decision::TryAt(time) => (time - now).as_millis().to_string(),
            Decision::AwaitRelease => "release".into(),
            Decision::GiveUp => "stop".into(),
        }
    }

    #[test]
    fn each_row_of_failures_gets_its_decisions() {
        for &(goal, failures, expected) in TABLE {
            let mut retries = Retries::new(goal);
            let decisions: Vec<_> =
                failures.chars().map(|letter| decide(&mut retries, letter)).collect();
            assert_eq!(decisions.join(" "), expected, "{goal:?} after {failures}");
        }
    }

    #[test]
    fn a_caller_with_a_deadline_waits_for_no_release_and_stops_after_it() {
        let (now, second) = (Instant::now(), Duration::from_secs(1));
        let mut retries = Retries::new(Goal::HeldCard).until(now + second);
        assert_eq!(
            retries.handle_failure(Failure::Claimed, now),
            Decision::TryAt(now + second / 4)
        );
        assert_eq!(retries.handle_failure(Failure::OutOfReach, now + second), Decision::GiveUp);
    }

    #[test]
    fn a_lack_of_slots_is_believed_once_enough_sessions_agree() {
        let may_be_false = ErrorKind::Card.with("").with_retry(Retry::MayHelp);
        let lasting = ErrorKind::Unsupported.with("").with_retry(Retry::Useless);
        let table = [
            (Goal::OnlySession, &may_be_false, Some(1)),
            (Goal::FirstSession, &may_be_false, Some(4)),
            (Goal::FirstSession, &lasting, Some(1)),
            (Goal::AwaitedSession, &may_be_false, None),
            (Goal::AwaitedSession, &lasting.clone().with_cause(Cause::NoClassCc), Some(4)),
        ];
        for (goal, error, expected) in table {
            let mut retries = Retries::new(goal);
            let sessions = (1..10).find(|_| retries.believes_lack_of_slots(error));
            assert_eq!(sessions, expected, "{goal:?} {error:?}");
        }
    }

    #[test]
    fn advice_for_a_person_steers_nothing() {
        let advised = ErrorKind::Busy.with("").with_remedy(crate::Remedy::EndOtherClaim);
        assert_eq!(Failure::of(&advised), Failure::OutOfReach);
        assert_eq!(Failure::of(&advised.with_cause(Cause::SlotClaimed)), Failure::Claimed);
    }
}
