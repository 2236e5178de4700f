//! One line on a terminal that shows how far long work has come. A pipe never gets it.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::streams;

/// A longer line could wrap, and then not be wiped.
const MAX_WIDTH: usize = 70;
const REDRAW_PAUSE: Duration = Duration::from_millis(100);

static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stderr().is_terminal());
static LINE: Mutex<Line> = Mutex::new(Line { width: 0, drawn: None });

struct Line {
    /// How many characters are on the screen.
    width: usize,
    drawn: Option<Instant>,
}

/// Puts `text` in place of the last one.
pub(crate) fn show(text: impl Display) {
    if !*HAS_TERMINAL {
        return;
    }
    let mut line = LINE.lock().unwrap_or_else(PoisonError::into_inner);
    if line.drawn.is_none_or(|drawn| drawn.elapsed() >= REDRAW_PAUSE) {
        let text = format!("{:.MAX_WIDTH$}", text.to_string());
        draw(&format!("\r{text:<0$}", line.width));
        *line = Line { width: line.width.max(text.chars().count()), drawn: Some(Instant::now()) };
    }
}

/// Wipes the line, before anything else is written to the terminal.
pub(crate) fn clear() {
    let width = std::mem::take(&mut LINE.lock().unwrap_or_else(PoisonError::into_inner).width);
    if width > 0 {
        draw(&format!("\r{:width$}\r", ""));
    }
}

fn draw(text: &str) {
    streams::write_to_stderr(text.as_bytes());
}
