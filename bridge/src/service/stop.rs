//! How a service stops: it takes no more clients, lets the open sessions finish, and then ends them.

use std::sync::Mutex;
#[cfg(not(target_family = "wasm"))]
use std::time::Duration;

#[cfg(not(target_family = "wasm"))]
use cardbridge_runtime::{JoinSet, timeout};
use tokio::sync::watch;

use crate::system::lock;

/// How long sessions have to say goodbye once they are told to end.
#[cfg(not(target_family = "wasm"))]
const GOODBYE_TIME: Duration = Duration::from_secs(2);

/// Tells the sessions of one port how far that is in stopping. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Stop(watch::Sender<Phase>);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Serving,
    /// Sessions that have begun may finish.
    Draining,
    Stopping,
}

/// The ports of a service that may have several. Each stops by itself.
#[derive(Default)]
pub(crate) struct Ports(Mutex<Vec<Stop>>);

impl Ports {
    pub(crate) fn open(&self) -> OpenPort {
        let (mut ports, stop) = (lock(&self.0), Stop::default());
        ports.retain(|port| port.phase() == Phase::Serving);
        ports.push(stop.clone());
        OpenPort(stop)
    }

    /// It is false for a service that has never had a port, as that takes its caller's streams.
    pub(crate) fn have_all_stopped(&self) -> bool {
        let ports = lock(&self.0);
        !ports.is_empty() && ports.iter().all(|port| port.phase() != Phase::Serving)
    }
}

/// Dropping it counts its port as stopped.
pub(crate) struct OpenPort(pub(crate) Stop);

impl Drop for OpenPort {
    fn drop(&mut self) {
        self.0.0.send_replace(Phase::Stopping);
    }
}

impl Stop {
    pub(crate) fn phase(&self) -> Phase {
        *self.0.borrow()
    }

    /// Waits for this phase, or a later one.
    pub(crate) async fn reached(&self, phase: Phase) {
        let _ = self.0.subscribe().wait_for(|&now| now >= phase).await;
    }

    /// Gives `sessions` this `time` to finish, and then tells them to end.
    #[cfg(not(target_family = "wasm"))]
    pub(super) async fn drain(&self, mut sessions: JoinSet<()>, time: Duration) {
        self.0.send_replace(Phase::Draining);
        if timeout(time, all_finished(&mut sessions)).await.is_err() {
            self.0.send_replace(Phase::Stopping);
            let _ = timeout(GOODBYE_TIME, all_finished(&mut sessions)).await;
        }
    }
}

#[cfg(not(target_family = "wasm"))]
async fn all_finished(sessions: &mut JoinSet<()>) {
    while sessions.join_next().await.is_some() {}
}
