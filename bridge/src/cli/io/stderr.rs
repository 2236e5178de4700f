//! Writing to stderr. A service must go on when nobody reads its log, so its lines pass through a
//! queue to a thread of their own. Those that find the queue full are dropped, and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::pipes::Interruptible;

const MAX_QUEUED_BYTES: usize = 256 * 1024;
/// How long the exit waits for a log that takes nothing more.
const FLUSH_TIME: Duration = Duration::from_secs(1);

static IS_QUEUED: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Queue> = Mutex::new(Queue::EMPTY);
static HAS_ENTRY: Condvar = Condvar::new();
static HAS_WRITTEN: Condvar = Condvar::new();

struct Queue {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The entries, and the one that is being written.
    unwritten: usize,
}

enum Entry {
    Text(Vec<u8>),
    /// So many lines were dropped at this place.
    Dropped(u64),
}

/// From now on [`write`] returns at once. `notice` words the line that stands in for dropped ones.
pub(crate) fn never_block(notice: fn(u64) -> String) {
    let writer = std::thread::Builder::new().spawn(move || write_queued(notice));
    IS_QUEUED.store(writer.is_ok(), Ordering::Relaxed);
}

/// Writes a whole line, or none of it.
pub(crate) fn write(text: &[u8]) {
    if !IS_QUEUED.load(Ordering::Relaxed) {
        return drop(write_now(text));
    }
    let mut queue = queue();
    if queue.bytes < MAX_QUEUED_BYTES {
        queue.bytes += text.len();
        queue.push(Entry::Text(text.into()));
    } else if let Some(Entry::Dropped(count)) = queue.entries.back_mut() {
        *count += 1;
    } else {
        queue.push(Entry::Dropped(1));
    }
}

/// Waits for the queued lines, as long as stderr goes on taking them.
pub(crate) fn flush() {
    let mut queue = queue();
    while queue.unwritten > 0 {
        let (relocked, waited) =
            HAS_WRITTEN.wait_timeout(queue, FLUSH_TIME).unwrap_or_else(PoisonError::into_inner);
        if waited.timed_out() {
            return;
        }
        queue = relocked;
    }
}

/// Stderr for the log's formatter, which writes each line in one call.
pub(crate) struct LineWriter;

impl Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Queue {
    const EMPTY: Self = Self { entries: VecDeque::new(), bytes: 0, unwritten: 0 };

    fn push(&mut self, entry: Entry) {
        self.entries.push_back(entry);
        self.unwritten += 1;
        HAS_ENTRY.notify_one();
    }
}

fn write_queued(notice: fn(u64) -> String) {
    loop {
        let text = match next_entry() {
            Entry::Text(text) => {
                queue().bytes -= text.len();
                text
            }
            Entry::Dropped(count) => notice(count).into_bytes(),
        };
        match write_now(&text) {
            Ok(()) => queue().unwritten -= 1,
            // The pipe is closed, or it is full and the service has been told to stop.
            Err(_) => *queue() = Queue::EMPTY,
        }
        HAS_WRITTEN.notify_all();
    }
}

fn next_entry() -> Entry {
    let mut queue = queue();
    loop {
        if let Some(entry) = queue.entries.pop_front() {
            return entry;
        }
        queue = HAS_ENTRY.wait(queue).unwrap_or_else(PoisonError::into_inner);
    }
}

fn write_now(text: &[u8]) -> io::Result<()> {
    Interruptible(io::stderr().lock()).write_all(text)
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}
