//! SIGINT and SIGTERM.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cardbridge::{Error, ErrorKind};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

/// Catches both from the moment it is made. A second SIGINT ends the process, even while that is
/// blocked on a full pipe.
pub(crate) struct Signals {
    #[cfg(unix)]
    streams: Option<[tokio::signal::unix::Signal; 2]>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Stop {
    Interrupt,
    #[cfg_attr(not(unix), expect(dead_code))]
    Terminate,
}

impl Stop {
    /// Dies of the signal, as a shell needs to see. The error is for a system on which it cannot.
    pub(crate) fn end_process(self) -> Error {
        let signal = if self == Self::Interrupt { SIGINT } else { SIGTERM };
        let _ = low_level::emulate_default_handler(signal);
        ErrorKind::Io.with("a signal cut the command off")
    }
}

impl Signals {
    pub(crate) fn catch() -> Self {
        let has_come = Arc::new(AtomicBool::new(false));
        let _ = flag::register_conditional_default(SIGINT, has_come.clone());
        let _ = flag::register(SIGINT, has_come);
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Self {
            #[cfg(unix)]
            streams: (signal(SignalKind::interrupt()).ok())
                .zip(signal(SignalKind::terminate()).ok())
                .map(Into::into),
        }
    }

    pub(crate) async fn next(&mut self) -> Stop {
        #[cfg(unix)]
        if let Some([interrupt, terminate]) = &mut self.streams {
            return tokio::select! {
                _ = interrupt.recv() => Stop::Interrupt,
                _ = terminate.recv() => Stop::Terminate,
            };
        }
        let _ = tokio::signal::ctrl_c().await;
        Stop::Interrupt
    }

    /// Runs `work`, unless a signal comes first.
    pub(crate) async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = work => Some(done),
            _ = self.next() => None,
        }
    }
}
