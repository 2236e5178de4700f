//! Tasks on JavaScript's event loop.

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, RemoteHandle, abortable};

/// Tasks that end when this is dropped.
pub struct JoinSet<T>(Vec<Task<T>>);

struct Task<T> {
    /// `None` comes once an aborted task has dropped its work.
    output: RemoteHandle<Option<T>>,
    abort: AbortHandle,
}

impl<T> Default for JoinSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: 'static> JoinSet<T> {
    /// Has no task yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts a task.
    pub fn spawn(&mut self, work: impl Future<Output = T> + 'static) {
        let (work, abort) = abortable(work);
        let (task, output) = work.map(Result::ok).remote_handle();
        self.0.push(Task { output, abort });
        crate::spawn(task);
    }

    /// How many tasks it has, ended or not.
    #[expect(clippy::len_without_is_empty, reason = "it has only what our code uses of Tokio's")]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Waits for every task.
    pub async fn join_all(self) -> Vec<T> {
        let mut outputs = Vec::new();
        for task in self.0 {
            outputs.extend(task.output.await);
        }
        outputs
    }

    /// Ends the tasks, and waits until they have dropped what they hold.
    pub async fn shutdown(&mut self) {
        self.0.iter().for_each(|task| task.abort.abort());
        std::mem::take(self).join_all().await;
    }
}
