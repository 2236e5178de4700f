//! The handle to a service's readers.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, OnceLock};

use futures_util::future::join_all;
use tokio::sync::{mpsc, watch};

use super::keeper::{Household, Keeper};
use super::roster::{Roster, Start};
use super::source::Source;
use super::start;
use super::taking::{NewSlots, Plan, SlotTaker};
use crate::card::slot::Slot;
use crate::link::request::closed;
use crate::reader::handle::Reader;
use crate::service::tasks::Tasks;
use crate::system::lock;
use crate::{Error, ErrorKind, Result};

/// The readers of one service. Each is opened on its own, so one that is missing or hangs holds up no
/// other. Clones are handles to the same.
///
/// Give it to a service, as in [`Relay::with_readers`](crate::relay::Relay::with_readers), or take the
/// slots yourself with [`next_slot`](Self::next_slot). Nothing is opened before that.
///
/// Readers that answer within a second come in the order of their sources. A reader that refuses its key
/// is given up, and the others go on.
#[derive(Clone)]
pub struct Readers(Arc<AssertUnwindSafe<Shared>>);

/// No change of it has several steps, so a panic cannot leave it half changed.
struct Shared {
    sources: Vec<Source>,
    roster: watch::Sender<Roster<Reader>>,
    /// It is set once a service has the readers.
    household: OnceLock<Arc<Household>>,
    /// For a caller who takes the slots itself.
    arrivals: OnceLock<tokio::sync::Mutex<mpsc::UnboundedReceiver<Arrival>>>,
    has_begun: Mutex<bool>,
    tasks: Tasks,
}

/// A slot that has come.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Arrival {
    /// Its reader's number, which is that of the source, from 0. A source's second match and those after
    /// it get the numbers beyond the last source's.
    pub reader: usize,
    /// The slot. It stays valid when its reader leaves and returns.
    pub slot: Slot,
}

impl Readers {
    /// The readers of these sources.
    pub fn new(sources: impl IntoIterator<Item: Into<Source>>) -> Self {
        let sources: Vec<_> = sources.into_iter().map(Into::into).collect();
        Self(Arc::new(AssertUnwindSafe(Shared {
            roster: watch::Sender::new(Roster::new(sources.len())),
            household: OnceLock::new(),
            arrivals: OnceLock::new(),
            has_begun: Mutex::new(sources.is_empty()),
            tasks: Tasks::default(),
            sources,
        })))
    }

    /// Waits for the next slot: of a reader that has come, or one that a shared reader has gained. Each
    /// comes once. Cancel safe.
    ///
    /// # Errors
    ///
    /// That of [`failed`](Self::failed), or [`Usage`](ErrorKind::Usage) if a service has these readers.
    pub async fn next_slot(&self) -> Result<Arrival> {
        let arrivals = self.0.arrivals.get_or_init(|| {
            let (queue, arrivals) = mpsc::unbounded_channel();
            // If a service has them, the queue is closed here.
            let _ = self.give_to(Queue(queue));
            tokio::sync::Mutex::new(arrivals)
        });
        let mut arrivals = arrivals.lock().await;
        if arrivals.is_closed() {
            return Err(in_use());
        }
        self.start().await?;
        tokio::select! {
            biased;
            Some(arrival) = arrivals.recv() => Ok(arrival),
            cause = self.failed() => Err(cause),
        }
    }

    /// Waits until no reader is left and none can come, and tells why. That is at once if a reader which
    /// has to be there cannot be opened.
    pub async fn failed(&self) -> Error {
        let mut roster = self.0.roster.subscribe();
        let ended = roster.wait_for(|roster| roster.end().is_some()).await;
        ended.ok().and_then(|roster| roster.end()).unwrap_or_else(closed)
    }

    /// Stops looking for readers, and [closes](Reader::close) those that are open.
    pub async fn close(&self) {
        *lock(&self.0.has_begun) = true;
        self.0.tasks.shut_down().await;
        let open: Vec<_> = self.0.roster.borrow().open().cloned().collect();
        join_all(open.iter().map(Reader::close)).await;
        let cause = self.0.roster.borrow().end().unwrap_or_else(closed);
        self.0.roster.send_modify(|roster| roster.start = Start::Failed(cause));
    }

    /// For a service that is given its readers one by one.
    pub(crate) fn none() -> Self {
        Self::new(Vec::<Source>::new())
    }

    /// Names the service that is to get the slots.
    pub(crate) fn give_to(&self, taker: impl SlotTaker + 'static) -> Result<()> {
        let household = Household {
            roster: self.0.roster.clone(),
            taker: Box::new(taker),
            first_chosen: watch::Sender::new(None),
        };
        self.0.household.set(Arc::new(household)).map_err(|_| in_use())
    }

    /// Opens the readers, and returns when the service has those that are there. Cancel safe.
    pub(crate) async fn start(&self) -> Result<()> {
        let household = self.household()?;
        let had_begun = std::mem::replace(&mut *lock(&self.0.has_begun), true);
        if !had_begun {
            self.0.tasks.spawn(start::run(household, self.0.sources.clone()));
        }
        let mut roster = self.0.roster.subscribe();
        let _ = roster.wait_for(|roster| roster.start != Start::Gathering).await;
        match &roster.borrow().start {
            Start::Failed(cause) => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    /// Takes one more reader, which the caller has opened. After an error it is left as it was.
    pub(crate) async fn add(&self, number: usize, reader: &Reader, plan: Plan) -> Result<()> {
        let mut source = Source::from(reader.clone());
        source.plan = plan;
        let keeper = Keeper::new(self.household()?, number, source);
        let slot_count = keeper.take_once(reader).await?;
        self.0.tasks.spawn(keeper.follow(reader.clone(), slot_count));
        Ok(())
    }

    /// How many sources there are.
    pub(crate) fn expected(&self) -> usize {
        self.0.sources.len()
    }

    /// Whether the service starts without some of its readers.
    pub(crate) fn may_come_later(&self) -> bool {
        self.0.sources.iter().any(Source::waits)
    }

    /// The number or name of the slot that the first source has chosen.
    pub(crate) fn first_choice(&self) -> Option<&str> {
        self.0.sources.first()?.plan.chosen.as_deref()
    }

    /// The readers that the service has taken.
    pub(crate) fn by_number(&self) -> BTreeMap<usize, Reader> {
        self.0.roster.borrow().taken().map(|(number, reader)| (number, reader.clone())).collect()
    }

    fn household(&self) -> Result<Arc<Household>> {
        let none = || ErrorKind::Usage.with("no service has these readers");
        self.0.household.get().cloned().ok_or_else(none)
    }
}

impl fmt::Debug for Readers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Readers").field(&self.0.sources).finish()
    }
}

/// It needs no bound, as each slot passes through it once.
struct Queue(mpsc::UnboundedSender<Arrival>);

impl SlotTaker for Queue {
    fn take(&self, new: NewSlots) -> Result<()> {
        for taken in new.slots {
            let _ = self.0.send(Arrival { reader: new.number, slot: taken.slot });
        }
        Ok(())
    }
}

fn in_use() -> Error {
    ErrorKind::Usage.with("another service has these readers: make new ones for each service")
}
