//! Sessions from a TCP port.

use tokio::net::TcpListener;

use crate::relay::handle::{MAX_NEWCOMERS, Relay};
use crate::service::listener::Listener;

/// Beyond the newcomers and the queue for a card: sessions that are open, or are closing.
const MAX_SESSIONS: usize = 1024;

impl Relay {
    /// Runs a session for each connection: TLS clients for server cards, plain clients for client
    /// cards. After `stop` it takes no more, lets open sessions drain, and ends what is left.
    pub async fn serve(&self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let options = &self.0.options;
        let listener = Listener {
            port: listener,
            admission: self.0.admission.clone(),
            max_connections: options.max_waiting.saturating_add(MAX_NEWCOMERS + MAX_SESSIONS),
        };
        let handle = |connection| self.clone().run_socket(connection);
        listener.run_until(stop, &self.0.pool.stop, options.drain_time, handle).await;
    }
}
