//! Printing that survives a closed pipe.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use cardbridge::{Error, ErrorKind, Result};
use serde_json::{Value, json};
use tracing::Level;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use super::progress;
use super::streams::{self, ExitWait};

static LOGS_JSON: AtomicBool = AtomicBool::new(false);
static IS_STDOUT_A_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stdout().is_terminal());

/// Makes every further line on stderr a JSON object.
pub(crate) fn log_json() {
    LOGS_JSON.store(true, Ordering::Relaxed);
}

pub(crate) fn logs_json() -> bool {
    LOGS_JSON.load(Ordering::Relaxed)
}

/// A message as a line of such a log.
pub(crate) fn log_line(level: Level, message: &str) -> Value {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    json!({ "time": time, "level": level.as_str().to_lowercase(), "message": message })
}

/// A line of results, on stdout.
pub(crate) fn say(line: impl Display) -> Result<()> {
    if *IS_STDOUT_A_TERMINAL {
        progress::clear();
    }
    streams::write_to_stdout(format!("{line}\n").as_bytes()).map_err(unwritten)
}

/// See [`streams::keep_pace`].
pub(crate) async fn keep_pace() -> Result<()> {
    streams::keep_pace().await.map_err(unwritten)
}

/// See [`streams::flush`].
pub(crate) fn flush(exit_wait: ExitWait) -> Result<()> {
    streams::flush(exit_wait).map_err(unwritten)
}

fn unwritten(cause: io::Error) -> Error {
    ErrorKind::Io.with(format!("cannot write to stdout: {cause}")).caused_by(cause)
}

/// What a command has done, as its result.
pub(crate) fn done(what: impl Display, as_json: bool) -> Result<()> {
    if as_json { say(json!({ "done": what.to_string() })) } else { say(what) }
}

/// A remark, on stderr. It starts with `error: ` or `warning: ` if it is one.
pub(crate) fn note(line: impl Display) {
    if !logs_json() {
        return write_to_stderr(line);
    }
    let line = line.to_string();
    write_to_stderr(match line.split_once(": ") {
        Some(("error", message)) => log_line(Level::ERROR, message),
        Some(("warning", message)) => log_line(Level::WARN, message),
        _ => log_line(Level::INFO, &line),
    });
}

/// A line of a JSON log that has fields of its own.
pub(crate) fn note_fields(message: &str, mut fields: Value) {
    if let (Some(fields), Value::Object(common)) =
        (fields.as_object_mut(), log_line(Level::INFO, message))
    {
        fields.extend(common);
    }
    write_to_stderr(fields);
}

fn write_to_stderr(line: impl Display) {
    progress::clear();
    streams::write_to_stderr(format!("{line}\n").as_bytes());
}

/// The line that stands in the log for `count` others.
pub(crate) fn dropped_lines(count: u64) -> String {
    let message = format!("{count} lines of this log were dropped, as nothing was reading it");
    if !logs_json() {
        return format!("warning: {message}\n");
    }
    let mut line = log_line(Level::WARN, &message);
    line["dropped"] = count.into();
    format!("{line}\n")
}

/// Rows in columns, on stdout.
pub(crate) fn table<const N: usize>(rows: Vec<[String; N]>) -> Result<()> {
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  "));
        say(cells.collect::<String>().trim_end())
    })
}
