//! Standard streams whose other end may stall or go away.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::watch;

/// How long the input may be silent once nobody reads the output.
const SILENCE: Duration = Duration::from_secs(1);

/// A pipe that has room takes this much without blocking.
#[cfg(unix)]
const PIPE_BUF: usize = if cfg!(target_os = "linux") { 4096 } else { 512 };

/// Writes as much as `stream` takes at once, and returns how much that was.
#[cfg(unix)]
pub(crate) fn write_without_waiting(
    stream: impl std::os::fd::AsFd,
    bytes: &[u8],
) -> io::Result<usize> {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    use rustix::io::retry_on_intr;

    let has_room = || poll(&mut [PollFd::new(&stream, PollFlags::OUT)], Some(&Timespec::default()));
    let mut written = 0;
    while written < bytes.len() && retry_on_intr(has_room)? > 0 {
        let part = &bytes[written..bytes.len().min(written + PIPE_BUF)];
        match retry_on_intr(|| rustix::io::write(&stream, part))? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => written += count,
        }
    }
    Ok(written)
}

/// This system does not tell whether a pipe has room. A console is written to at once all the same, so
/// that a prompt comes after the lines before it.
#[cfg(not(unix))]
pub(crate) fn write_without_waiting(
    mut stream: impl Write + io::IsTerminal,
    bytes: &[u8],
) -> io::Result<usize> {
    if !stream.is_terminal() {
        return Ok(0);
    }
    stream.write_all(bytes).map(|()| bytes.len())
}

/// Stdout or stderr, with writes that give up on a full pipe after a signal, so that the exit is not held up.
pub(crate) struct Interruptible<W>(pub(crate) W);

#[cfg(unix)]
impl<W: std::os::fd::AsFd> Write for Interruptible<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        const LOOK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

        while poll(&mut [PollFd::new(&self.0, PollFlags::OUT)], Some(&LOOK_INTERVAL))? == 0 {
            if super::signals::has_come() {
                return Err(io::Error::other("nobody reads it, and a signal has come"));
            }
        }
        Ok(rustix::io::write(&self.0, &bytes[..bytes.len().min(PIPE_BUF)])?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(not(unix))]
impl<W: Write> Write for Interruptible<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Stdin, which fails when it stays silent after the reader of stdout has gone. Only a write would
/// show that otherwise, and there may never be another.
pub(crate) struct WatchedStdin {
    stdin: tokio::io::Stdin,
    is_output_closed: watch::Receiver<bool>,
    /// It runs while a read is pending.
    alarm: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl WatchedStdin {
    pub(crate) fn new() -> Self {
        let (tell, is_output_closed) = watch::channel(false);
        let _ = std::thread::Builder::new().spawn(move || tell.send(wait_for_output_to_close()));
        Self { stdin: tokio::io::stdin(), is_output_closed, alarm: None }
    }
}

impl AsyncRead for WatchedStdin {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stdin, is_output_closed, alarm } = self.get_mut();
        if let Poll::Ready(read) = Pin::new(stdin).poll_read(context, buffer) {
            *alarm = None;
            return Poll::Ready(read);
        }
        let ringing =
            alarm.get_or_insert_with(|| Box::pin(silence_after(is_output_closed.clone())));
        ready!(ringing.as_mut().poll(context));
        *alarm = None;
        Poll::Ready(Err(io::Error::new(io::ErrorKind::BrokenPipe, "stdout is closed")))
    }
}

async fn silence_after(mut is_output_closed: watch::Receiver<bool>) {
    if is_output_closed.wait_for(|&is_closed| is_closed).await.is_err() {
        return std::future::pending().await;
    }
    tokio::time::sleep(SILENCE).await;
}

/// Returns false if the system cannot tell.
#[cfg(unix)]
fn wait_for_output_to_close() -> bool {
    use rustix::event::{PollFd, PollFlags, poll};

    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok()
        && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
}

#[cfg(not(unix))]
fn wait_for_output_to_close() -> bool {
    false
}
