//! Writing to stdout and stderr. The link runs on the same thread, so nothing here waits for a reader that
//! has stalled: what a pipe does not take at once goes into a backlog.
//!
//! A command's two streams share one backlog, which keeps their lines in order. A service must go on when
//! nobody reads its log, so that has a backlog of its own, which drops lines and counts them.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cardbridge_trace::Backlog;

use super::pipes::{Interruptible, write_without_waiting};

/// Beyond this a command waits after all. One that has a link [keeps pace](keep_pace), and never gets there.
const MAX_OUTPUT: usize = 1 << 20;
const MAX_LOG: usize = 256 * 1024;
/// A script waits while this much of its trace is unread.
const MAX_TRACE: usize = 1 << 20;

static OUTPUT: OnceLock<Option<Output>> = OnceLock::new();
static LOG: OnceLock<Backlog<LogEntry>> = OnceLock::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
static TRACE: OnceLock<Arc<Backlog<String>>> = OnceLock::new();

type Output = Backlog<(Stream, Vec<u8>)>;

#[derive(Clone, Copy)]
enum Stream {
    Stdout,
    Stderr,
}

enum LogEntry {
    Text(Vec<u8>),
    /// Lines were dropped from this place on.
    Gap,
}

/// How long the exit waits for a pipe that takes nothing more.
#[derive(Clone, Copy)]
pub(crate) enum ExitWait {
    /// The results are still owed.
    Endless,
    /// The program has been told to stop, or is a service.
    Short,
}

impl ExitWait {
    fn time(self) -> Duration {
        match self {
            Self::Endless => Duration::MAX,
            Self::Short => Duration::from_secs(1),
        }
    }
}

/// From now on stderr is a service's log. `notice` words the line that stands in for dropped ones.
pub(crate) fn start_service_log(notice: fn(u64) -> String) {
    let write = move |entry| match entry {
        LogEntry::Text(text) => Stream::Stderr.write_all(&text),
        LogEntry::Gap => {
            Stream::Stderr.write_all(notice(DROPPED_LINES.swap(0, Ordering::Relaxed)).as_bytes())
        }
    };
    if let Ok(log) = Backlog::start(write) {
        let _ = LOG.set(log);
    }
}

/// Has [`keep_pace`] and [`flush`] wait for a trace that goes to a pipe.
pub(crate) fn follow_trace(backlog: &Arc<Backlog<String>>) {
    let _ = TRACE.set(backlog.clone());
}

/// It fails if an earlier line has turned out to be unwritable too.
pub(crate) fn write_to_stdout(text: &[u8]) -> io::Result<()> {
    check_stdout()?;
    write_in_turn(Stream::Stdout, text)
}

/// Writes a whole line, or none of it.
pub(crate) fn write_to_stderr(text: &[u8]) {
    match LOG.get() {
        None => drop(write_in_turn(Stream::Stderr, text)),
        Some(log) if log.unwritten() < MAX_LOG => log.push(LogEntry::Text(text.into()), text.len()),
        Some(log) if DROPPED_LINES.fetch_add(1, Ordering::Relaxed) == 0 => {
            log.push(LogEntry::Gap, 0)
        }
        Some(_) => {}
    }
}

/// For a command that writes line after line. It waits for the readers of its output, and the link goes on
/// meanwhile.
pub(crate) async fn keep_pace() -> io::Result<()> {
    let is_behind = output().is_some_and(|output| output.unwritten() > 0)
        || TRACE.get().is_some_and(|trace| trace.unwritten() > MAX_TRACE);
    if is_behind {
        tokio::task::spawn_blocking(|| wait_for_readers(MAX_TRACE, ExitWait::Endless)).await??;
    }
    check_stdout()
}

/// Waits for all that is yet to be written. It fails if some of stdout is lost.
pub(crate) fn flush(exit_wait: ExitWait) -> io::Result<()> {
    let waited = wait_for_readers(0, exit_wait);
    if let Some(log) = LOG.get() {
        log.wait_until_within(0, ExitWait::Short.time());
    }
    check_stdout().and(waited)
}

/// Stderr for the log's formatter, which writes each line in one call.
pub(crate) struct LineWriter;

impl Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write_to_stderr(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_in_turn(stream: Stream, mut text: &[u8]) -> io::Result<()> {
    if output().is_none_or(|output| output.unwritten() == 0) {
        text = &text[stream.write_without_waiting(text)?..];
    }
    if text.is_empty() {
        return Ok(());
    }
    let write = |(stream, text): (Stream, Vec<u8>)| match stream {
        Stream::Stdout => stream.write_all(&text),
        // A closed stderr must not cost the results.
        Stream::Stderr => stream.write_all(&text).or(Ok(())),
    };
    let Some(output) = OUTPUT.get_or_init(|| Backlog::start(write).ok()) else {
        return stream.write_all(text);
    };
    output.wait_until_within(MAX_OUTPUT, ExitWait::Endless.time());
    output.push((stream, text.into()), text.len());
    Ok(())
}

/// It fails if stdout has not taken all in time.
fn wait_for_readers(of_trace: usize, exit_wait: ExitWait) -> io::Result<()> {
    let is_written = output().is_none_or(|output| output.wait_until_within(0, exit_wait.time()));
    if let Some(trace) = TRACE.get()
        && !trace.wait_until_within(of_trace, exit_wait.time())
    {
        tracing::warn!("the end of the trace is lost, as nobody reads it");
    }
    if is_written { Ok(()) } else { Err(io::Error::other("nobody reads it")) }
}

/// There is none until a pipe has been full.
fn output() -> Option<&'static Output> {
    OUTPUT.get()?.as_ref()
}

fn check_stdout() -> io::Result<()> {
    output().and_then(Backlog::failure).map_or(Ok(()), Err)
}

impl Stream {
    fn write_without_waiting(self, text: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stdout => write_without_waiting(io::stdout(), text),
            Self::Stderr => write_without_waiting(io::stderr(), text),
        }
    }

    fn write_all(self, text: &[u8]) -> io::Result<()> {
        match self {
            Self::Stdout => Interruptible(io::stdout()).write_all(text),
            Self::Stderr => Interruptible(io::stderr()).write_all(text),
        }
    }
}
