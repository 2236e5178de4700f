//! The tasks that work for a service.

use std::sync::Mutex;

use cardbridge_runtime::JoinSet;

use crate::system::lock;

/// Dropping it ends the tasks, and with them their claims, which powers the cards off.
#[derive(Default)]
pub(crate) struct Tasks(Mutex<JoinSet<()>>);

impl Tasks {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        lock(&self.0).spawn(task);
    }

    /// How many have been spawned.
    pub(crate) fn count(&self) -> usize {
        lock(&self.0).len()
    }

    /// Ends the tasks, and waits until they have let go of their cards.
    pub(crate) async fn shut_down(&self) {
        let mut tasks = std::mem::take(&mut *lock(&self.0));
        tasks.shutdown().await;
    }
}
