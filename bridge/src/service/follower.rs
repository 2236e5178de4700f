//! The one follower of cards: it claims a slot's card, lends it to a service, and lets go of it when
//! the card leaves or is in doubt.
//!
//! A service that takes each card by itself gives [`Follower::run`] a [`CardService`]. One that powers a
//! card when a client asks calls [`Follower::power_on`].

use std::sync::{Arc, Mutex};

use cardbridge_runtime::{Instant, sleep_until};

use crate::card::claim::Claim;
use crate::card::slot::{Card, Slot};
use crate::link::request::PowerMode;
use crate::link::state::{ClaimStage, Id};
use crate::retry::{Decision, Failure, Goal, Retries};
use crate::system::lock;
use crate::{Error, ErrorKind, Result};

/// One user's view of one slot. Clones share it, and dropping the last powers the card off.
#[derive(Debug, Clone)]
pub(crate) struct Follower(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    slot: Slot,
    /// The claim of a service that keeps the slot between cards.
    lasting_claim: Option<Arc<Claim>>,
    followed: Mutex<Followed>,
}

#[derive(Debug, Default)]
struct Followed {
    /// The insertion that the user knows of. It is given no other card until it has caught up.
    insertion: Option<Id>,
    claim: Option<Arc<Claim>>,
    card: Option<Card>,
}

/// What a service does with each card of a slot.
pub(crate) trait CardService {
    /// Decides how soon a failure is tried again.
    const GOAL: Goal;
    /// So many failures in a row are logged only in detail.
    const QUIET_FAILURES: u32;

    /// Called before each wait for a card.
    async fn before_waiting(&mut self, _slot: &Slot) {}

    /// Uses the card until it leaves or fails. It [resets](Streak::reset) `streak` once the card
    /// is in service.
    async fn serve(&mut self, follower: &Follower, streak: &mut Streak) -> Result<(), Setback>;

    /// Tells of a failure. The same one is not reported twice in a row.
    fn report(&mut self, error: Error);
}

/// Why a card is not in service.
pub(crate) enum Setback {
    /// Another try may tell more.
    Failed(Error),
    /// The card is of no use to this service.
    Unfit(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The failures since a card was last in service.
pub(crate) struct Streak {
    goal: Goal,
    retries: Retries,
    last_reported: Option<Error>,
}

impl Follower {
    /// It claims the slot only while it uses a card.
    pub(crate) fn new(slot: Slot) -> Self {
        Self::with(slot, None)
    }

    /// It keeps `claim`, whatever cards come and go.
    pub(crate) fn keeping(claim: Claim) -> Self {
        Self::with(claim.slot().clone(), Some(Arc::new(claim)))
    }

    fn with(slot: Slot, lasting_claim: Option<Arc<Claim>>) -> Self {
        let followed = Mutex::new(Followed { insertion: slot.insertion(), ..Followed::default() });
        Self(Arc::new(Shared { slot, lasting_claim, followed }))
    }

    pub(crate) fn slot(&self) -> &Slot {
        &self.0.slot
    }

    /// The insertion that the user knows of, if the slot had a card then.
    pub(crate) fn insertion(&self) -> Option<Id> {
        lock(&self.0.followed).insertion
    }

    /// Takes note of what is in the slot now. If that has changed, it lets go and returns true.
    pub(crate) fn catch_up(&self) -> bool {
        let insertion = self.slot().insertion();
        let mut followed = lock(&self.0.followed);
        let has_moved = followed.insertion != insertion;
        if has_moved {
            *followed = Followed { insertion, ..Followed::default() };
        }
        has_moved
    }

    /// Waits until a card has come or left, or is in doubt.
    pub(crate) async fn moved(&self) {
        self.slot().wait_until_ended(self.insertion()).await;
    }

    /// Waits for a card, and takes note of it. An error means that the reader is closed.
    pub(crate) async fn next_card(&self) -> Result<()> {
        self.slot().wait_for_card().await?;
        self.catch_up();
        Ok(())
    }

    /// The user's claim on the slot, which is taken now if it has none.
    pub(crate) async fn claim(&self, stage: ClaimStage) -> Result<Arc<Claim>> {
        let held = self.0.lasting_claim.clone().or_else(|| lock(&self.0.followed).claim.clone());
        if let Some(claim) = held {
            return Ok(claim);
        }
        let claim = Arc::new(self.slot().claim_as(stage).await?);
        lock(&self.0.followed).claim = Some(claim.clone());
        Ok(claim)
    }

    /// Claims and powers the card that the user knows of, and no other. After a failure it lets go.
    pub(crate) async fn power_on(&self, mode: PowerMode) -> Result<Card> {
        let known = self.insertion();
        lock(&self.0.followed).card = None;
        let powered = async {
            let card = self.claim(ClaimStage::Firm).await?.power_on(mode).await?;
            if card.insertion() != known {
                return Err(ErrorKind::CardRemoved.with("the card was removed"));
            }
            Ok(card)
        };
        let powered = powered.await;
        match &powered {
            Ok(card) => lock(&self.0.followed).card = Some(card.clone()),
            Err(_) => self.let_go(),
        }
        powered
    }

    /// The card that this user has powered.
    pub(crate) fn card(&self) -> Option<Card> {
        lock(&self.0.followed).card.clone()
    }

    /// Cuts the card's power, and keeps the claim.
    pub(crate) async fn power_off(&self) -> Result<()> {
        let card = lock(&self.0.followed).card.take();
        match card {
            Some(card) => card.power_off().await,
            None => Ok(()),
        }
    }

    /// Ends the claim, and waits until the card is off. After an error the link goes on trying.
    pub(crate) async fn release(&self) -> Result<()> {
        let claim = lock(&self.0.followed).claim.clone();
        self.let_go();
        match claim {
            Some(claim) => claim.end().await,
            None => Ok(()),
        }
    }

    /// Ends the claim without waiting. The link powers the card off.
    pub(crate) fn let_go(&self) {
        let mut followed = lock(&self.0.followed);
        followed.claim = None;
        followed.card = None;
    }

    /// Gives each card that comes to `service`, and tries again after a failure. It returns when
    /// the reader is closed.
    pub(crate) async fn run<S: CardService>(&self, mut service: S) -> Error {
        let mut streak = Streak::new(S::GOAL);
        loop {
            service.before_waiting(self.slot()).await;
            if let Err(end) = self.next_card().await {
                return end;
            }
            streak.retries.handle_new_card();
            while self.insertion().is_some() && self.insertion() == self.slot().insertion() {
                let outcome = service.serve(self, &mut streak).await;
                let _ = self.release().await;
                if let Err(setback) = outcome {
                    self.recover(setback, &mut service, &mut streak).await;
                }
            }
        }
    }

    /// Waits until it is time for another try.
    async fn recover<S: CardService>(
        &self,
        setback: Setback,
        service: &mut S,
        streak: &mut Streak,
    ) {
        let (decision, error) = match setback {
            Setback::Failed(error) => {
                (streak.retries.handle_failure(Failure::of(&error), Instant::now()), error)
            }
            Setback::Unfit(error) => (Decision::GiveUp, error),
        };
        match decision {
            Decision::TryAt(time) => {
                if streak.retries.failures() <= S::QUIET_FAILURES {
                    tracing::debug!("slot {}: trying again: {error}", self.slot().number());
                } else {
                    streak.report(error, service);
                }
                sleep_until(time).await;
            }
            Decision::AwaitRelease => {
                streak.report(error, service);
                self.slot().wait_until_unclaimed().await;
            }
            Decision::GiveUp => {
                service.report(error);
                streak.reset();
                self.moved().await;
            }
        }
    }
}

impl Streak {
    fn new(goal: Goal) -> Self {
        Self { goal, retries: Retries::new(goal), last_reported: None }
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.goal);
    }

    fn report(&mut self, error: Error, service: &mut impl CardService) {
        if self.last_reported.as_ref() != Some(&error) {
            self.last_reported = Some(error.clone());
            service.report(error);
        }
    }
}
