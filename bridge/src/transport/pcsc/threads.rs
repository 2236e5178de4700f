//! Threads for PC/SC calls that may never return. Such a call cannot be cancelled, so its thread is
//! left behind, and drops the result if one ever comes.

use std::sync::mpsc::{Receiver, RecvTimeoutError, channel, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::codes::{Code, no_answer};
use crate::{ErrorKind, Result};

/// Each thread has a context, and pcscd has 200 for all of its programs.
static THREADS: Semaphore = Semaphore::const_new(64);

/// Runs `work` without holding up the runtime. Tokio's own blocking threads would hold up its end.
pub(super) async fn off_thread<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let run = async {
        let permit = THREADS.acquire().await;
        let (tell, outcome) = oneshot::channel();
        spawn(move || {
            let _permit = permit;
            let _ = tell.send(work());
        })?;
        outcome.await.map_err(|cause| ErrorKind::Io.because("a PC/SC call failed", cause))?
    };
    timeout(limit, run).await.unwrap_or_else(|_| Err(no_answer(limit)))
}

pub(super) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = std::thread::Builder::new().name("pcsc".into()).spawn(work);
    spawned.map(drop).map_err(|cause| ErrorKind::Io.because("cannot start a thread", cause))
}

/// Makes those of one reader's calls that wait for other programs' transactions, one at a time.
#[derive(Default)]
pub(super) struct Waiter {
    /// It disconnects when the last thread has ended, and has dropped what it made.
    last_thread: Option<Receiver<()>>,
}

impl Waiter {
    /// Fails with a sharing violation if `work` is not done by `deadline`. It may still run after that,
    /// so neither it nor the dropping of its result may change the card.
    pub(super) fn run<T: Send + 'static>(
        &mut self,
        deadline: Instant,
        work: impl FnOnce() -> Result<T, Code> + Send + 'static,
    ) -> Result<T, Code> {
        let time_left = || deadline.saturating_duration_since(Instant::now());
        if let Some(thread) = &self.last_thread
            && thread.recv_timeout(time_left()) == Err(RecvTimeoutError::Timeout)
        {
            return Err(Code::SHARING_VIOLATION);
        }
        let permit = THREADS.try_acquire().map_err(|_| Code::SHARING_VIOLATION)?;
        let (running, thread) = channel();
        // With no room in the channel, a late result stays with its thread.
        let (tell, outcome) = sync_channel(0);
        self.last_thread = Some(thread);
        spawn(move || {
            let _until_the_end = (permit, running);
            let _ = tell.send(work());
        })
        .map_err(|_| Code::SHARING_VIOLATION)?;
        outcome.recv_timeout(time_left()).unwrap_or(Err(Code::SHARING_VIOLATION))
    }
}

#[test]
fn no_second_call_starts_while_one_is_stuck() {
    let mut waiter = Waiter::default();
    let (release, stuck) = channel::<()>();
    let first = waiter.run(Instant::now(), move || Ok(stuck.recv().is_ok()));
    assert_eq!(first, Err(Code::SHARING_VIOLATION));
    let soon = Instant::now() + Duration::from_millis(50);
    assert_eq!(waiter.run(soon, || Ok(2)), Err(Code::SHARING_VIOLATION));
    drop(release);
    assert_eq!(waiter.run(Instant::now() + Duration::from_secs(120), || Ok(3)), Ok(3));
}
