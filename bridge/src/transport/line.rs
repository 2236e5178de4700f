//! A reader on a serial line that is already open.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

use super::interface::Transport;
use super::stream::{Medium, Stream};
use super::survey::find_protocols;
use crate::system::LONGEST_WAIT;
use crate::{ErrorKind, Result};

/// Opening the port restarts many boards. They have this long to answer, however short the timeout.
const BOOT_TIME: Duration = Duration::from_secs(3);

/// Finds out which protocols the reader on `line` speaks, and returns the transport to it. `place` names
/// the port and its speed in an error. The line is flushed after each frame.
///
/// # Errors
///
/// [`Timeout`](ErrorKind::Timeout) if nothing answers within `timeout`, or within 3 s if that is longer.
/// [`Disconnected`](ErrorKind::Disconnected) if the line breaks.
pub async fn on_serial_line(
    line: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    place: &str,
    timeout: Duration,
) -> Result<Box<dyn Transport>> {
    find_reader(Stream::new(line, Medium::Serial), place, timeout).await
}

pub(super) async fn find_reader(
    mut stream: Stream<impl AsyncRead + AsyncWrite + Unpin + Send + 'static>,
    place: &str,
    timeout: Duration,
) -> Result<Box<dyn Transport>> {
    let limit = timeout.clamp(BOOT_TIME, LONGEST_WAIT);
    find_protocols(&mut stream, limit).await?;
    if !stream.capabilities.direct && !stream.capabilities.ccid {
        return Err(ErrorKind::Timeout.with(format!(
            "nothing answers on {place} within {limit:?}: check the wiring and the speed, and that \
             no other program uses the reader"
        )));
    }
    Ok(Box::new(stream))
}
