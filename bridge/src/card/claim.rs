//! One user for each card.

use std::sync::Arc;

use super::slot::{Card, Slot};
use crate::Result;
use crate::link::request::{ClaimGuard, PowerMode, Request};
use crate::link::state::{ClaimStage, ClaimState};

/// The sole use of a slot, whatever cards come and go.
///
/// The claim ends with [`release`](Self::release), or once it and all its [`Card`] handles are
/// dropped. Either way the card is powered off, so that no PIN, selection or session reaches the
/// next user. If the link is down at that moment, that happens as soon as it is up again.
///
/// ```
/// use cardbridge::{ApduChannel, ErrorKind, Options, Reader};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> cardbridge::Result<()> {
/// let slot = Reader::open("sim:echo", Options::default()).await?.slot(0)?;
/// let claim = slot.claim().await?;
/// claim.connect().await?.transmit(&[0x80, 0x01, 0x00, 0x00]).await?;
/// assert_eq!(slot.connect().await.unwrap_err().kind(), ErrorKind::Busy);
/// claim.release().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a claim ends it"]
pub struct Claim {
    slot: Slot,
    guard: Arc<ClaimGuard>,
}

impl Slot {
    /// Takes the slot for the caller alone. Handles from [`connect`](Self::connect) die.
    ///
    /// # Errors
    ///
    /// [`Busy`](crate::ErrorKind::Busy) while another claim on this reader holds the slot, or any
    /// [error of the link](crate#errors).
    pub async fn claim(&self) -> Result<Claim> {
        self.claim_as(ClaimStage::Firm).await
    }

    /// A claim on trial is for a look at the card. Others wait for the outcome instead of failing, and
    /// their handles live on until this claim powers the card or is [kept](Claim::keep).
    pub(crate) async fn claim_as(&self, stage: ClaimStage) -> Result<Claim> {
        // The guard comes first, so that a caller who gives up half-way leaves no claim behind.
        let guard = Arc::new(self.reader().new_claim_guard(self.number()));
        let claim = Claim { slot: self.clone(), guard };
        claim.enter(stage).await?;
        Ok(claim)
    }
}

impl Claim {
    /// Its slot.
    pub fn slot(&self) -> &Slot {
        &self.slot
    }

    /// Powers the card, unless this claim has done so already, and returns a handle to it.
    ///
    /// # Errors
    ///
    /// [`NoCard`](crate::ErrorKind::NoCard) if the slot is empty, [`Card`](crate::ErrorKind::Card)
    /// if the card is mute, [`Busy`](crate::ErrorKind::Busy) if another user has it, or any [error
    /// of the link](crate#errors).
    pub async fn connect(&self) -> Result<Card> {
        self.power_on(PowerMode::Keep).await
    }

    /// Powers the card anew. Earlier handles to it no longer work.
    ///
    /// # Errors
    ///
    /// [`NoCard`](crate::ErrorKind::NoCard) if the slot is empty, [`Card`](crate::ErrorKind::Card)
    /// if the card is mute, [`Busy`](crate::ErrorKind::Busy) if another user has it, or any [error
    /// of the link](crate#errors).
    pub async fn reset(&self) -> Result<Card> {
        self.power_on(PowerMode::Reset).await
    }

    /// Ends the claim, and waits until the card is off. Its handles die. A reader that cannot cut
    /// the power resets the card instead.
    ///
    /// # Errors
    ///
    /// [`Card`](crate::ErrorKind::Card) if the reader can do neither, or any [error of the
    /// link](crate#errors). The claim has ended either way, and nobody gets the card until it has been
    /// reset.
    pub async fn release(self) -> Result<()> {
        self.end().await
    }

    pub(crate) async fn power_on(&self, mode: PowerMode) -> Result<Card> {
        self.slot.power_on(Some(self.guard.clone()), mode).await
    }

    pub(crate) async fn end(&self) -> Result<()> {
        let (slot, claim) = (self.guard.slot, self.guard.id);
        let released = self.slot.reader().call(Request::Release { slot, claim }).await;
        // A link that is down takes no request, and a handle may outlive this claim.
        self.guard.end();
        released.map(drop)
    }

    /// Makes a claim on trial a firm one.
    pub(crate) async fn keep(&self) -> Result<()> {
        self.enter(ClaimStage::Firm).await
    }

    async fn enter(&self, stage: ClaimStage) -> Result<()> {
        let (slot, claim) = (self.guard.slot, ClaimState { id: self.guard.id, stage });
        self.slot.call_past_claims(|| Request::Claim { slot, claim }).await.map(drop)
    }
}
