//! The life of one reader in a service: it is opened, taken, followed and at last given up.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use cardbridge_runtime::{Instant, sleep, sleep_until, timeout};
use tokio::sync::{oneshot, watch};

use super::roster::{Roster, Start};
use super::source::Source;
use super::taking::{NewSlots, Plan, SlotTaker};
use crate::error::Cause;
use crate::reader::handle::Reader;
use crate::retry::{Decision, Failure, Goal, Retries};
use crate::{Error, ErrorKind, Result};

/// The start waits for a reader that may come later only while that answers within this time.
const START_TIME: Duration = Duration::from_secs(1);

/// How long a reader that lacks the chosen slot's name waits for another to have it. BLE is slow to open.
const NAMING_TIME: Duration = Duration::from_secs(15);

/// What the keepers of one service share.
pub(super) struct Household {
    pub(super) roster: watch::Sender<Roster<Reader>>,
    pub(super) taker: Box<dyn SlotTaker>,
    /// The first choice of a slot that a reader has had, and that slot's number.
    pub(super) first_chosen: watch::Sender<Option<(String, u8)>>,
}

/// A reader's word to the service's start: its slots, or why the start must fail. A keeper that drops
/// the sender is late, or has been given up, and the start goes on without it.
pub(super) type FirstWord = oneshot::Receiver<Result<NewSlots>>;

pub(super) struct Keeper {
    household: Arc<Household>,
    number: usize,
    source: Source,
    /// It is there while the start waits for this reader.
    start: Option<oneshot::Sender<Result<NewSlots>>>,
}

/// What follows a failure that may pass, such as a break of the link.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AfterFailure {
    AskAgain,
    GiveUp,
}

impl Household {
    /// Gives slots to the service. The roster is locked meanwhile, so readers are taken one by one.
    pub(super) fn hand_over(&self, slots: NewSlots) -> Result<()> {
        let (number, reader) = (slots.number, slots.reader.clone());
        let mut outcome = Ok(());
        self.roster.send_modify(|roster| {
            outcome = self.taker.take(slots);
            if outcome.is_ok() {
                roster.handle_taken(number, reader);
            }
        });
        outcome
    }

    /// A slot's name that a later reader lacks stands for the number that it has in another reader.
    async fn take_reader(&self, plan: &Plan, number: usize, reader: &Reader) -> Result<NewSlots> {
        let Some(choice) = &plan.chosen else { return plan.take_reader(number, reader).await };
        reader.link().check_apdus()?;
        let slot = match reader.find_slot(choice).await {
            Ok(slot) => slot.number(),
            Err(error) if error.kind() == ErrorKind::Usage && number > 0 => {
                self.number_elsewhere(choice).await.ok_or(error)?
            }
            Err(error) => return Err(error),
        };
        self.first_chosen.send_modify(|first| _ = first.get_or_insert((choice.clone(), slot)));
        Plan { chosen: Some(slot.to_string()), ..plan.clone() }.take_reader(number, reader).await
    }

    async fn number_elsewhere(&self, choice: &str) -> Option<u8> {
        let mut first_chosen = self.first_chosen.subscribe();
        let first =
            timeout(NAMING_TIME, first_chosen.wait_for(Option::is_some)).await.ok()?.ok()?;
        first.as_ref().filter(|(name, _)| name == choice).map(|&(_, slot)| slot)
    }

    /// Enters a reader in the roster. Returns its number, which is a new one if it has none.
    pub(super) fn enter(&self, number: Option<usize>) -> usize {
        let mut entered = 0;
        self.roster.send_modify(|roster| entered = roster.handle_opening(number));
        entered
    }

    /// Returns whether the start has succeeded.
    async fn has_started(&self) -> bool {
        let mut roster = self.roster.subscribe();
        let decided = roster.wait_for(|roster| roster.start != Start::Gathering).await;
        decided.is_ok_and(|roster| roster.start == Start::Done)
    }
}

impl Keeper {
    pub(super) fn new(household: Arc<Household>, number: usize, mut source: Source) -> Self {
        household.taker.complete_plan(number, &mut source.plan);
        Self { household, number, source, start: None }
    }

    /// Has the service's start wait for this reader.
    pub(super) fn join_start(&mut self) -> FirstWord {
        let (start, first_word) = oneshot::channel();
        self.start = Some(start);
        first_word
    }

    /// Returns when the reader has ended or has been given up.
    pub(super) async fn run(mut self) {
        let reader = match self.open().await {
            Ok(reader) => reader,
            Err(error) => return self.give_up(error),
        };
        self.household.roster.send_modify(|it| it.handle_opened(self.number, reader.clone()));
        match self.bring_in(&reader).await {
            Ok(slot_count) => self.follow(reader, slot_count).await,
            Err(error) => {
                // The service's end closes the reader after a start that has failed.
                let Err(error) = self.fail_start(error) else { return };
                reader.close().await;
                self.give_up(error);
            }
        }
    }

    /// Takes a reader that the caller has opened, with one try. Returns how many slots it has.
    pub(super) async fn take_once(&self, reader: &Reader) -> Result<usize> {
        let slots = self.source.plan.take_reader(self.number, reader).await?;
        let slot_count = slots.slots.len();
        self.household.roster.borrow().check_is_free(self.number)?;
        self.household.hand_over(slots)?;
        Ok(slot_count)
    }

    /// Follows a reader that the service has taken, until it ends.
    pub(super) async fn follow(mut self, reader: Reader, slot_count: usize) {
        if self.source.plan.takes_every_slot()
            && reader.link().only_slot.is_none()
            && let Err(error) = self.take_gained_slots(&reader, slot_count).await
        {
            tracing::warn!("the further slots of reader {} are left out: {error}", self.number);
        }
        let (number, cause) = (self.number, reader.closed().await);
        let roster = &self.household.roster;
        roster.send_modify(|roster| roster.handle_ended(number, reader, cause.clone()));
        // Whoever waits for the service's end is told this cause, if it is the last.
        let is_told = roster.receiver_count() > 0 && roster.borrow().end().as_ref() == Some(&cause);
        if !is_told && !cause.has_cause(Cause::Closed) {
            tracing::error!("reader {number} is out of service until a restart: {cause}");
        }
    }

    async fn open(&mut self) -> Result<Reader> {
        let mut source = self.source.clone();
        if self.household.roster.borrow().has_several() {
            let label = source.label().unwrap_or_else(|| format!("reader {}", self.number));
            source.options.link.log_prefix = format!("{label}: ");
        }
        let opening = Box::pin(source.open(self.number));
        self.leave_start_after(pin!(sleep(START_TIME)), pin!(opening)).await
    }

    /// Returns how many slots the service has got.
    async fn bring_in(&mut self, reader: &Reader) -> Result<usize> {
        let (plan, number) = (self.source.plan.clone(), self.number);
        let household = self.household.clone();
        let after_failure =
            if self.source.waits() { AfterFailure::AskAgain } else { AfterFailure::GiveUp };
        let slots = self
            .ask(reader, after_failure, || household.take_reader(&plan, number, reader))
            .await?;
        let slot_count = slots.slots.len();
        match self.start.take() {
            Some(start) => {
                let _ = start.send(Ok(slots));
                self.wait_for_start().await;
            }
            None => {
                self.wait_for_start().await;
                self.household.hand_over(slots)?;
                let label = self.source.label().unwrap_or_else(|| number.to_string());
                tracing::info!("the reader {label} has come");
            }
        }
        Ok(slot_count)
    }

    /// A shared reader gains slots when another reader joins it. This returns when the reader has ended.
    async fn take_gained_slots(&mut self, reader: &Reader, slot_count: usize) -> Result<()> {
        let (plan, number) = (self.source.plan.clone(), self.number);
        for slot in (0..=u8::MAX).skip(slot_count) {
            let Ok(slot) = reader.wait_for_slot(slot).await else { break };
            let slots = self
                .ask(reader, AfterFailure::AskAgain, || plan.take_gained_slot(number, &slot))
                .await?;
            self.household.hand_over(slots)?;
        }
        Ok(())
    }

    async fn ask<F: Future<Output = Result<NewSlots>>>(
        &mut self,
        reader: &Reader,
        after_failure: AfterFailure,
        question: impl Fn() -> F,
    ) -> Result<NewSlots> {
        let mut retries = Retries::new(Goal::Taking);
        loop {
            let stalled = pin!(reader.stalled_for(START_TIME));
            let error = match self.leave_start_after(stalled, pin!(question())).await {
                Err(error) if after_failure == AfterFailure::AskAgain => error,
                answer => return answer,
            };
            // The link has its own rules for when to give up, and has ended if it did.
            let failure =
                if error.is_from_link() { Failure::OutOfReach } else { Failure::of(&error) };
            let Decision::TryAt(time) = retries.handle_failure(failure, Instant::now()) else {
                return Err(error);
            };
            if retries.failures() == 1 {
                tracing::warn!("reader {} cannot be taken yet: {error}", self.number);
            }
            self.start = None;
            sleep_until(time).await;
            reader.wait_for_link().await?;
        }
    }

    /// Does `work`. If `patience` ends first, the start no longer waits for a reader that may come later.
    async fn leave_start_after<T>(
        &mut self,
        patience: Pin<&mut impl Future<Output = ()>>,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> T {
        if self.start.is_some() && self.source.waits() {
            tokio::select! {
                biased;
                done = &mut work => return done,
                () = patience => self.start = None,
            }
        }
        work.await
    }

    /// After a start that has failed it waits for ever: this task is about to be dropped.
    async fn wait_for_start(&self) {
        if !self.household.has_started().await {
            std::future::pending().await
        }
    }

    /// A reader that has to be there fails the start, and so does a wrong option. Any other error is
    /// given back.
    fn fail_start(&mut self, error: Error) -> Result<()> {
        let is_wrong_option = matches!(error.kind(), ErrorKind::Usage | ErrorKind::PlainNotAllowed);
        let is_fatal = is_wrong_option || !self.source.waits();
        let Some(start) = self.start.take_if(|_| is_fatal) else { return Err(error) };
        let _ = start.send(Err(self.with_label(error)));
        Ok(())
    }

    fn give_up(mut self, error: Error) {
        let Err(error) = self.fail_start(error) else { return };
        let (number, error) = (self.number, self.with_label(error));
        let roster = &self.household.roster;
        roster.send_modify(|roster| roster.handle_given_up(number, error.clone()));
        if roster.borrow().why_none_is_left().as_ref() != Some(&error) {
            tracing::error!("reader {number} is given up: {error}");
        }
    }

    fn with_label(&self, error: Error) -> Error {
        match self.source.label() {
            Some(label) if self.household.roster.borrow().has_several() => error.context(label),
            _ => error,
        }
    }
}
