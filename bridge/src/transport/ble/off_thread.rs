//! Calls that may block their thread, as btleplug's `connect` can on Windows.

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::{ErrorKind, Result};

/// Runs `work` on a thread of its own, so that deadlines and other readers go on. Dropping this
/// future cancels `work` at its next wait.
pub(super) async fn off_thread<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (mut tell, outcome) = oneshot::channel();
    let runtime = Handle::current();
    let run = async move {
        tokio::select! {
            result = work => drop(tell.send(result)),
            () = tell.closed() => {}
        }
    };
    std::thread::Builder::new()
        .spawn(move || runtime.block_on(run))
        .map_err(|cause| ErrorKind::Io.because("cannot start a thread", cause))?;
    outcome.await.unwrap_or_else(|_| Err(ErrorKind::Io.with("BLE: the Bluetooth stack failed")))
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_connect_that_blocks_its_thread_still_meets_its_deadline() {
    let (_never, blocked) = std::sync::mpsc::channel::<()>();
    let connect = Box::pin(off_thread(async move { Ok(blocked.recv()) }));
    let limit = std::time::Duration::from_secs(15);
    let outcome = crate::transport::interface::within(limit, "accept a connection", connect).await;
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Timeout);
}
