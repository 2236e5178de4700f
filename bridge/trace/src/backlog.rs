//! Output for a pipe whose reader may stall. A thread of its own does the waiting, so that the thread
//! which runs a link never does.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Entries that are yet to be written, in order. The caller keeps it within bounds. When it is dropped,
/// the thread writes the rest and ends.
pub struct Backlog<T>(Arc<Shared<T>>);

struct Shared<T> {
    queue: Mutex<Queue<T>>,
    has_changed: Condvar,
}

struct Queue<T> {
    /// Each with its length.
    entries: VecDeque<(T, usize)>,
    /// Of those, and of the one that is being written.
    unwritten: usize,
    /// How many entries have been written.
    written: u64,
    failure: Option<Arc<io::Error>>,
    is_closed: bool,
}

impl<T: Send + 'static> Backlog<T> {
    /// Starts the thread, which gives each entry to `write`. When that fails, the entries that wait are
    /// dropped.
    pub fn start(write: impl FnMut(T) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let queue = Queue {
            entries: VecDeque::new(),
            unwritten: 0,
            written: 0,
            failure: None,
            is_closed: false,
        };
        let shared = Arc::new(Shared { queue: Mutex::new(queue), has_changed: Condvar::new() });
        let theirs = shared.clone();
        std::thread::Builder::new().spawn(move || theirs.write_all(write))?;
        Ok(Self(shared))
    }

    /// Adds an entry of `len` bytes. It never waits.
    pub fn push(&self, entry: T, len: usize) {
        let mut queue = self.0.queue();
        // So that an entry which waits always shows in `unwritten`.
        let len = len.max(1);
        queue.entries.push_back((entry, len));
        queue.unwritten += len;
        self.0.has_changed.notify_all();
    }

    /// How many bytes wait.
    pub fn unwritten(&self) -> usize {
        self.0.queue().unwritten
    }

    /// The first error in writing, if there has been one.
    pub fn failure(&self) -> Option<io::Error> {
        self.0.queue().failure.clone().map(|error| io::Error::new(error.kind(), error))
    }

    /// Waits until at most `bytes` are left. It returns false once no entry has been written for
    /// `patience`.
    pub fn wait_until_within(&self, bytes: usize, patience: Duration) -> bool {
        let mut queue = self.0.queue();
        while queue.unwritten > bytes {
            let written = queue.written;
            let is_stalled = |queue: &mut Queue<T>| queue.written == written;
            let waited = self.0.has_changed.wait_timeout_while(queue, patience, is_stalled);
            let (relocked, waited) = waited.unwrap_or_else(PoisonError::into_inner);
            if waited.timed_out() {
                return false;
            }
            queue = relocked;
        }
        true
    }
}

impl<T> Drop for Backlog<T> {
    fn drop(&mut self) {
        self.0.queue().is_closed = true;
        self.0.has_changed.notify_all();
    }
}

impl<T> Shared<T> {
    fn write_all(&self, mut write: impl FnMut(T) -> io::Result<()>) {
        while let Some((entry, len)) = self.next_entry() {
            let outcome = write(entry);
            let mut queue = self.queue();
            queue.written += 1;
            queue.unwritten -= len;
            if let Err(error) = outcome {
                queue.failure.get_or_insert(Arc::new(error));
                queue.entries.clear();
                queue.unwritten = 0;
            }
            self.has_changed.notify_all();
        }
    }

    fn next_entry(&self) -> Option<(T, usize)> {
        let is_idle = |queue: &mut Queue<T>| queue.entries.is_empty() && !queue.is_closed;
        let waited = self.has_changed.wait_while(self.queue(), is_idle);
        waited.unwrap_or_else(PoisonError::into_inner).entries.pop_front()
    }

    fn queue(&self) -> MutexGuard<'_, Queue<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
