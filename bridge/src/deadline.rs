//! Deadlines that measure the other end's silence, and not the time in which this process did not run.

use std::time::Duration;

use cardbridge_runtime::{Instant, timeout_at};
use futures_util::future::poll_immediate;

/// A network may end in a serial line at 38400 baud, which takes this long over a byte.
pub(crate) const SLOWEST_BYTE: Duration = Duration::from_micros(261);
/// A timer that rings later than this shows that we were suspended, or busy with something else.
const LATEST_RING: Duration = Duration::from_millis(100);
/// How long the other end then has to show that it has been there all along.
const SECOND_CHANCE: Duration = Duration::from_secs(2);
/// One wait gets this many. Timers that are always late, as in a browser's hidden tab, must not make it endless.
const MAX_SECOND_CHANCES: u8 = 3;

/// Whether a timer that was set for `deadline`, and is noticed `now`, shows that we were away.
pub(crate) fn is_late(deadline: Instant, now: Instant) -> bool {
    now > deadline + LATEST_RING
}

/// The second chances that one wait has had.
#[derive(Clone, Copy, Default)]
pub(crate) struct SecondChances(u8);

impl SecondChances {
    /// For a deadline that is noticed `now`: until when to wait on, if we were away when it came.
    pub(crate) fn take(&mut self, deadline: Instant, now: Instant) -> Option<Instant> {
        if !is_late(deadline, now) || self.0 == MAX_SECOND_CHANCES {
            return None;
        }
        self.0 += 1;
        Some(now + SECOND_CHANCE)
    }
}

/// Call it between a timer's ring and the verdict. A process that has just been resumed runs its timers
/// before it has learnt what is waiting in its sockets.
pub(crate) async fn hear_the_system() {
    tokio::task::yield_now().await;
}

/// Runs `work` for at most `limit`. It returns `None` if that was not enough.
pub(crate) async fn in_time<F: Future + Unpin>(limit: Duration, mut work: F) -> Option<F::Output> {
    // Most work is done at once, and then needs no timer.
    if let Some(done) = poll_immediate(&mut work).await {
        return Some(done);
    }
    let mut deadline = Instant::now() + limit;
    let mut chances = SecondChances::default();
    loop {
        if let Ok(done) = timeout_at(deadline, &mut work).await {
            return Some(done);
        }
        let Some(later) = chances.take(deadline, Instant::now()) else { break };
        deadline = later;
    }
    hear_the_system().await;
    poll_immediate(work).await
}

#[tokio::test(start_paused = true)]
async fn a_wait_outlasts_a_suspension_but_not_timers_that_are_always_late() {
    let second = Duration::from_secs(1);
    for (suspensions, is_in_time) in [(1, true), (3, true), (4, false)] {
        let (answer, answered) = tokio::sync::oneshot::channel();
        let wait = tokio::spawn(in_time(second, answered));
        for _ in 0..suspensions {
            tokio::time::sleep(second / 10).await;
            tokio::time::advance(60 * second).await;
        }
        tokio::time::sleep(second).await;
        let _ = answer.send(());
        assert_eq!(wait.await.unwrap().is_some(), is_in_time, "{suspensions}");
    }
}
