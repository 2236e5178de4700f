//! The one accept loop. A service gives it a port, its limits, and what to do with a connection.

use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::admission::{Admission, Newcomer};
use super::descriptors::{Descriptor, Room};
use super::origin::Origin;
use super::sockets::tune;
use super::stop::Stop;
use crate::retry::{Goal, Retries};

/// The descriptors that any service keeps from its clients: for its readers, their names, and its files.
pub(crate) const BASE_RESERVE: usize = 8;

pub(crate) struct Listener<'a, P> {
    pub(crate) port: P,
    pub(crate) admission: Admission,
    /// One more is refused at once. It must leave room beyond the admission's newcomers.
    pub(crate) max_connections: usize,
    /// How many of the process's descriptors its clients must leave free. A client that would take one of
    /// those is refused at once, and not after it has been promised something.
    pub(crate) reserve: &'a (dyn Fn() -> usize + Sync),
}

/// What a service's handler is given. It drops `newcomer` once the client has said what it wants.
pub(crate) struct Connection<P: Port> {
    pub(crate) socket: P::Socket,
    pub(crate) peer: P::Address,
    pub(crate) newcomer: Newcomer,
}

/// Something that connections come to.
pub(crate) trait Port {
    type Socket: Descriptor;
    type Address;

    /// Cancel safe.
    async fn next(&self) -> io::Result<(Self::Socket, Self::Address)>;
    fn origin(address: &Self::Address) -> Origin;
}

impl<P: Port> Listener<'_, P> {
    /// Runs `handle` for each connection, in a task of its own. Dropping the future ends them all.
    pub(crate) async fn run<F>(self, handle: impl Fn(Connection<P>) -> F) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.accept_until(pending(), &mut JoinSet::new(), handle).await
    }

    /// As [`run`](Self::run), until `signal` comes. The open sessions then have `drain_time` to finish.
    pub(crate) async fn run_until<F>(
        self,
        signal: impl Future<Output = ()>,
        stop: &Stop,
        drain_time: Duration,
        handle: impl Fn(Connection<P>) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut sessions = JoinSet::new();
        self.accept_until(signal, &mut sessions, handle).await;
        stop.drain(sessions, drain_time).await;
    }

    async fn accept_until<T, F>(
        self,
        signal: impl Future<Output = T>,
        sessions: &mut JoinSet<()>,
        handle: impl Fn(Connection<P>) -> F,
    ) -> T
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut signal = pin!(signal);
        let mut failures: Option<Retries> = None;
        // Of several refusals in a row for want of descriptors, only the first is logged.
        let mut is_refusing = false;
        loop {
            let accepted = tokio::select! {
                biased;
                end = &mut signal => return end,
                Some(_) = sessions.join_next() => continue,
                accepted = self.port.next() => accepted,
            };
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                // The usual cause is that the process has run out of descriptors.
                Err(cause) => {
                    if failures.is_none() {
                        tracing::warn!("cannot take a connection: {cause}");
                    }
                    self.admission.make_room();
                    let retries = failures.get_or_insert_with(|| Retries::new(Goal::Accept));
                    sleep_until(retries.postpone(Instant::now())).await;
                    continue;
                }
            };
            failures = None;
            let origin = P::origin(&peer);
            let limit = self.max_connections;
            if sessions.len() >= limit {
                tracing::warn!("{origin} is refused, at the limit of {limit} connections");
                continue;
            }
            let room = socket.room((self.reserve)());
            // Idle connections must shut nobody out, so one of them frees its descriptor for the next.
            let is_making_room = room != Room::Plenty && self.admission.make_room();
            // However low the limit is, one client at a time gets its chance.
            if room == Room::None && !sessions.is_empty() {
                if !is_refusing {
                    tracing::warn!(
                        "{origin} is refused, as the process is near its limit of open files: \
                         raise that with `ulimit -n` or LimitNOFILE"
                    );
                }
                is_refusing = true;
                drop(socket);
            } else {
                is_refusing = false;
                let newcomer = self.admission.admit(origin);
                sessions.spawn(handle(Connection { socket, peer, newcomer }));
            }
            if is_making_room {
                sleep_until(Retries::new(Goal::Accept).postpone(Instant::now())).await;
            }
            // The newcomer gets to speak before a flood can push it out.
            tokio::task::yield_now().await;
        }
    }
}

impl Port for TcpListener {
    type Socket = TcpStream;
    type Address = SocketAddr;

    async fn next(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (socket, peer) = self.accept().await?;
        tune(&socket);
        Ok((socket, peer))
    }

    fn origin(address: &SocketAddr) -> Origin {
        Origin::of(Some(*address))
    }
}

#[cfg(unix)]
impl Port for tokio::net::UnixListener {
    type Socket = tokio::net::UnixStream;
    type Address = ();

    async fn next(&self) -> io::Result<(Self::Socket, ())> {
        Ok((self.accept().await?.0, ()))
    }

    fn origin((): &()) -> Origin {
        Origin::Local
    }
}
