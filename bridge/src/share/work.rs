//! What the real readers are working on for one host.

use std::collections::BTreeMap;

use futures_util::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures_util::stream::{FuturesUnordered, StreamExt};
use secure_msg::Protocol;
use secure_msg::class_cc::SlotFacts;
use secure_msg::direct::Status;

use crate::Result;

pub(super) enum Outcome {
    /// For a slot: an ATR, a response, or nothing after a power-off.
    Card(u8, Result<Vec<u8>>),
    Facts(u8, SlotFacts),
    Instructed(Protocol, Status, Vec<u8>),
}

/// Who works on one answer at a time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Worker {
    Card(u8),
    /// The reader, for an instruction over the protocol with this index.
    Reader(usize),
}

#[derive(Default)]
pub(super) struct Work {
    running: FuturesUnordered<Abortable<BoxFuture<'static, Outcome>>>,
    /// With the protocol that each was asked on.
    by_worker: BTreeMap<Worker, (Protocol, AbortHandle)>,
}

impl Worker {
    pub(super) fn reader(via: Protocol) -> Self {
        Self::Reader(via as usize)
    }
}

impl Work {
    pub(super) fn begin(
        &mut self,
        worker: Worker,
        via: Protocol,
        work: BoxFuture<'static, Outcome>,
    ) {
        let (work, handle) = abortable(work);
        self.running.push(work);
        self.by_worker.insert(worker, (via, handle));
    }

    /// It is never polled again, so a command that has not left does not leave.
    pub(super) fn abandon(&mut self, worker: Worker) {
        if let Some((_, handle)) = self.by_worker.remove(&worker) {
            handle.abort();
        }
    }

    pub(super) fn has_any_for(&self, via: Protocol) -> bool {
        self.by_worker.values().any(|&(asked_on, _)| asked_on == via)
    }

    /// `None` once there is no work. Cancel safe.
    pub(super) async fn next(&mut self) -> Option<Outcome> {
        loop {
            let Ok(outcome) = self.running.next().await? else { continue };
            self.by_worker.remove(&match outcome {
                Outcome::Card(slot, _) | Outcome::Facts(slot, _) => Worker::Card(slot),
                Outcome::Instructed(via, ..) => Worker::reader(via),
            });
            return Some(outcome);
        }
    }
}
