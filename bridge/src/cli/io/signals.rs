//! The signals that would end the process. They are caught, so that cards can be powered off first.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cardbridge::{Error, ErrorKind};
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

/// A command that leaves a signal untaken for this long is stuck, and the process dies of it.
const STUCK_TIME: Duration = Duration::from_secs(3);

static HAS_COME: AtomicBool = AtomicBool::new(false);

/// Whether any signal has been caught, so that nothing should wait without end any more.
#[cfg(unix)]
pub(crate) fn has_come() -> bool {
    HAS_COME.load(Ordering::Relaxed)
}

/// One signal, by its number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Signal(i32);

impl Signal {
    pub(crate) const INTERRUPT: Self = Self(SIGINT);
    pub(crate) const TERMINATE: Self = Self(SIGTERM);

    /// Dies of the signal, as a shell needs to see. The error is for a system on which it cannot.
    pub(crate) fn end_process(self) -> Error {
        let _ = signal_hook::low_level::emulate_default_handler(self.0);
        ErrorKind::Io.with("a signal cut the command off")
    }
}

/// The sender tells the catching thread that the signal was taken.
type Delivery = (Signal, oneshot::Sender<()>);

/// Nothing is caught until [`catch`](Self::catch) or [`next`](Self::next) is first called.
pub(crate) struct Signals {
    deliveries: Option<mpsc::Receiver<Delivery>>,
    /// What the command takes as an order to stop. It ends with a status of its own after these.
    orders: &'static [Signal],
    fatal: Option<Signal>,
}

impl Signals {
    pub(crate) fn for_service() -> Self {
        Self { orders: &[Signal::INTERRUPT, Signal::TERMINATE], ..Self::for_command() }
    }

    pub(crate) fn for_command() -> Self {
        Self { deliveries: None, orders: &[], fatal: None }
    }

    pub(crate) fn catch(&mut self) -> &mut Self {
        self.deliveries();
        self
    }

    pub(crate) async fn next(&mut self) -> Signal {
        let Some((signal, taken)) = self.deliveries().recv().await else {
            return std::future::pending().await;
        };
        let _ = taken.send(());
        if !self.orders.contains(&signal) {
            self.fatal = Some(signal);
        }
        signal
    }

    /// Runs `work`, unless a signal comes first.
    pub(crate) async fn unless_stopped<T>(
        &mut self,
        work: impl Future<Output = T> + Unpin,
    ) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            _ = self.next() => None,
        }
    }

    /// The signal that the process is to die of: one that is no order, or that was never taken.
    pub(crate) fn fatal(&mut self) -> Option<Signal> {
        if let Some(Ok((signal, taken))) = self.deliveries.as_mut().map(mpsc::Receiver::try_recv) {
            let _ = taken.send(());
            self.fatal = Some(signal);
        }
        self.fatal
    }

    fn deliveries(&mut self) -> &mut mpsc::Receiver<Delivery> {
        let orders = self.orders;
        self.deliveries.get_or_insert_with(|| start_thread(orders))
    }
}

/// It returns once the signals are caught. If that fails they keep their default, and end the process.
fn start_thread(orders: &'static [Signal]) -> mpsc::Receiver<Delivery> {
    let (sender, deliveries) = mpsc::channel(1);
    let (ready, is_ready) = std::sync::mpsc::channel::<()>();
    let _ = std::thread::Builder::new().spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(deliver(orders, ready, sender))
    });
    let _ = is_ready.recv();
    deliveries
}

async fn deliver(
    orders: &[Signal],
    ready: std::sync::mpsc::Sender<()>,
    deliveries: mpsc::Sender<Delivery>,
) -> std::io::Result<()> {
    let mut next = system::listen(orders)?;
    drop(ready);
    loop {
        let signal = next().await;
        let (taken, was_taken) = oneshot::channel();
        let _ = deliveries.try_send((signal, taken));
        HAS_COME.store(true, Ordering::Relaxed);
        if !matches!(timeout(STUCK_TIME, was_taken).await, Ok(Ok(()))) {
            signal.end_process();
        }
    }
}

#[cfg(unix)]
mod system {
    use std::future::poll_fn;
    use std::task::Poll;

    use signal_hook::consts::*;
    use tokio::signal::unix::{SignalKind, signal};

    use super::Signal;

    const CAUGHT: [i32; 9] =
        [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGXCPU];

    /// A signal that the parent has set to be ignored, as `nohup` does, stays so unless it is an order.
    pub(super) fn listen(
        orders: &[Signal],
    ) -> std::io::Result<impl AsyncFnMut() -> Signal + use<>> {
        let (ignored, mut streams) = (ignored_signals(), Vec::new());
        for number in CAUGHT {
            if orders.contains(&Signal(number)) || ignored & 1 << (number - 1) == 0 {
                streams.push((Signal(number), signal(SignalKind::from_raw(number))?));
            }
        }
        Ok(async move || {
            poll_fn(|context| {
                for (signal, stream) in &mut streams {
                    if stream.poll_recv(context).is_ready() {
                        return Poll::Ready(*signal);
                    }
                }
                Poll::Pending
            })
            .await
        })
    }

    /// A bit for each signal. Only Linux tells this to safe code. Elsewhere SIGHUP is left alone,
    /// so that `nohup` works.
    fn ignored_signals() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(1 << (SIGHUP - 1))
    }
}

#[cfg(windows)]
mod system {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};

    use super::Signal;

    /// After a closed console or a shutdown, Windows leaves a process five seconds. That is too little
    /// to let sessions finish, so every event means to stop at once.
    pub(super) fn listen(_: &[Signal]) -> std::io::Result<impl AsyncFnMut() -> Signal + use<>> {
        let (mut interrupt, mut pause, mut close) = (ctrl_c()?, ctrl_break()?, ctrl_close()?);
        let mut shutdown = ctrl_shutdown()?;
        Ok(async move || {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = pause.recv() => {}
                _ = close.recv() => {}
                _ = shutdown.recv() => {}
            }
            Signal::INTERRUPT
        })
    }
}
