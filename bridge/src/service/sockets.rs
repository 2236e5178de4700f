//! The TCP connections of a service, in both directions.

use std::io;
use std::time::Duration;

use tokio::net::{TcpStream, ToSocketAddrs};

use crate::deadline::in_time;

/// Connects within `time`.
pub(crate) async fn dial(address: impl ToSocketAddrs, time: Duration) -> io::Result<TcpStream> {
    let socket = within(time, crate::dial::dial(address)).await?;
    tune(&socket);
    Ok(socket)
}

/// Has small writes leave at once, and large ones go on at the pace at which the peer takes them.
///
/// Linux would take megabytes, and then no more until a third of them have left. A peer that reads
/// slowly but steadily would look idle for all that time. Other systems take more as soon as there
/// is room.
pub(super) fn tune(socket: &TcpStream) {
    let _ = socket.set_nodelay(true);
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(16 * 1024);
}

/// Has the kernel acknowledge what has arrived, for a peer that holds its next bytes back until then.
/// That would take 40 ms. The kernel forgets this setting by itself, and other systems have none like it.
pub(crate) fn acknowledge_now(_socket: &TcpStream) {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket2::SockRef::from(_socket).set_tcp_quickack(true);
}

/// Puts a deadline on a socket's work.
pub(crate) fn within<T>(
    time: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> impl Future<Output = io::Result<T>> {
    let work = Box::pin(work);
    async move { in_time(time, work).await.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())) }
}
