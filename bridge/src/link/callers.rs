//! The link task's ends of the channels that its handles write to.

use tokio::sync::{mpsc, watch};

use super::publisher::Publisher;
use super::request::{Call, Request};
use super::state::Id;
use crate::Error;

pub(super) struct Callers {
    pub(super) queue: mpsc::Receiver<Call>,
    /// The claims that have been dropped, each with its slot.
    pub(super) dropped: mpsc::UnboundedReceiver<(u8, Id)>,
    pub(super) closing: watch::Receiver<bool>,
}

impl Callers {
    pub(super) fn end_dropped_claims(&mut self, publisher: &Publisher) {
        while let Ok((slot, claim)) = self.dropped.try_recv() {
            publisher.end_claim(slot, claim);
        }
    }

    /// While the link is down callers fail at once: a command held back could run long after it
    /// was wanted.
    pub(super) async fn refuse_until_closed(&mut self, cause: &Error, publisher: &Publisher) {
        loop {
            tokio::select! {
                biased;
                Some((slot, claim)) = self.dropped.recv() => publisher.end_claim(slot, claim),
                call = self.queue.recv() => match call {
                    None | Some(Call { request: Request::Close, .. }) => return,
                    Some(Call { reply, .. }) => drop(reply.send(Err(cause.clone()))),
                },
            }
        }
    }
}
