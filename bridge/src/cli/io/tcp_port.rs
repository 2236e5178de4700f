//! The TCP ports that services listen on.

use std::net::SocketAddr;

use cardbridge::{ErrorKind, Result};
use tokio::net::{TcpListener, TcpSocket};

/// With a backlog for a whole queue of clients at once.
pub(crate) async fn bind(address: &str) -> Result<(TcpListener, SocketAddr)> {
    let bound = async {
        let mut found: Vec<_> = tokio::net::lookup_host(address).await?.collect();
        found.sort_by_key(SocketAddr::is_ipv6);
        let local = *found.first().ok_or(std::io::ErrorKind::AddrNotAvailable)?;
        let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(local)?;
        let listener = socket.listen(4096)?;
        listener.local_addr().map(|local| (listener, local))
    };
    bound.await.map_err(|cause| {
        ErrorKind::Io.with(format!("cannot listen on {address}: {cause}; port 0 takes a free one"))
    })
}
