//! Deadlines that measure the other end's silence, and not the time in which this process did not run.

use std::time::Duration;

use cardbridge_runtime::{Instant, timeout_at};
use futures_util::future::poll_immediate;

/// A timer that rings later than this shows that we were suspended, or busy with something else.
const LATEST_RING: Duration = Duration::from_millis(100);
/// How long the other end then has to show that it has been there all along.
const SECOND_CHANCE: Duration = Duration::from_secs(2);

/// For a deadline that is noticed `now`: until when to wait on, if we were away when it came.
pub(crate) fn second_chance(deadline: Instant, now: Instant) -> Option<Instant> {
    (now > deadline + LATEST_RING).then(|| now + SECOND_CHANCE)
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
    loop {
        if let Ok(done) = timeout_at(deadline, &mut work).await {
            return Some(done);
        }
        let Some(later) = second_chance(deadline, Instant::now()) else { break };
        deadline = later;
    }
    hear_the_system().await;
    poll_immediate(work).await
}
