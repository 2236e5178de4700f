//! The loop that owns the card: it sends one PDU at a time, and follows the card as it comes and goes.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::stream::{self, StreamExt};
use secure_msg::smarttp::content::CARD_NAME;
use secure_msg::smarttp::{Pdu, Step};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::browser::{Browser, Browsers};
use super::error_page::{ErrorPage, Trouble};
use super::options::SmartTpOptions;
use super::sessions::Sessions;
use crate::card::channel::ApduChannel;
use crate::card::claim::Claim;
use crate::card::slot::{Card, Slot};
use crate::card::tls_se::set_context;
use crate::link::request::PowerMode;
use crate::service::follower::Follower;
use crate::service::readers::handle::Readers;
use crate::service::readers::taking::{NewSlots, Plan, Scope, SlotTaker};
use crate::system::reached;
use crate::{Error, ErrorKind, Result, StatusWord};

/// A card that takes longer over a PDU holds the sessions' clocks for that time.
const SLOW_STEP: Duration = Duration::from_millis(250);
const REPORTS: usize = 64;
/// How many browsers are told at once that the reader is not there.
const REFUSALS: usize = 64;

/// The host's side of SmartTP for one slot.
#[derive(Debug)]
pub struct SmartTp {
    slot: WantedSlot,
    options: SmartTpOptions,
}

#[derive(Debug)]
enum WantedSlot {
    Claimed(Claim),
    /// The claim comes when a reader has.
    Awaited(Readers, AssertUnwindSafe<mpsc::Receiver<Claim>>),
}

impl SmartTp {
    /// [Claims](Claim) a slot of the first of `readers` to come: the one that its source has chosen, or
    /// else its default slot. That may still be empty. Until a reader is there, browsers are told so.
    ///
    /// # Errors
    ///
    /// Those of [`Reader::open`](crate::Reader::open) and of [`Slot::claim`].
    pub async fn with_readers(readers: &Readers, options: SmartTpOptions) -> Result<Self> {
        let (taker, claims) = mpsc::channel(1);
        readers.give_to(ClaimTaker(taker))?;
        readers.start().await?;
        Ok(Self { slot: WantedSlot::Awaited(readers.clone(), AssertUnwindSafe(claims)), options })
    }

    /// As [`with_readers`](Self::with_readers), for a slot of a reader that is open.
    ///
    /// # Errors
    ///
    /// As for [`Slot::claim`].
    pub async fn start(slot: &Slot, options: SmartTpOptions) -> Result<Self> {
        Ok(Self { slot: WantedSlot::Claimed(slot.claim().await?), options })
    }

    /// Serves browsers until the reader is closed, and tells why it was. Dropping the future ends every
    /// session and the claim. Each session gets a line in the log.
    pub async fn serve(self, listener: TcpListener) -> Error {
        match self.slot {
            WantedSlot::Claimed(claim) => {
                Self::serve_when_ready(async { Ok(claim) }, self.options, listener).await
            }
            WantedSlot::Awaited(readers, AssertUnwindSafe(claims)) => {
                Self::serve_when_ready(first_claim(&readers, claims), self.options, listener).await
            }
        }
    }

    /// As [`serve`](Self::serve), for a slot that the caller claims when it can. Until `claim` is there,
    /// browsers are told so.
    pub async fn serve_when_ready(
        claim: impl Future<Output = Result<Claim>>,
        options: SmartTpOptions,
        listener: TcpListener,
    ) -> Error {
        let browsers = Browsers::new(&options);
        let serve = Box::pin(async {
            let claim = tokio::select! {
                biased;
                claim = claim => claim,
                never = refuse_all(&browsers) => match never {},
            };
            match claim {
                Ok(claim) => {
                    CardOwner { follower: Follower::keeping(claim), options }.run(&browsers).await
                }
                Err(error) => error,
            }
        });
        tokio::select! {
            end = serve => end,
            never = browsers.listen(listener) => match never {},
        }
    }
}

struct ClaimTaker(mpsc::Sender<Claim>);

impl SlotTaker for ClaimTaker {
    fn complete_plan(&self, _: usize, plan: &mut Plan) {
        plan.scope = Scope::OneClaimed;
    }

    /// Only the first claim finds room. Any other ends here.
    fn take(&self, new: NewSlots) -> Result<()> {
        for claim in new.slots.into_iter().filter_map(|new| new.claim) {
            let _ = self.0.try_send(claim);
        }
        Ok(())
    }
}

async fn first_claim(readers: &Readers, mut claims: mpsc::Receiver<Claim>) -> Result<Claim> {
    tokio::select! {
        biased;
        Some(claim) = claims.recv() => Ok(claim),
        cause = readers.failed() => Err(cause),
    }
}

struct CardOwner {
    follower: Follower,
    options: SmartTpOptions,
}

impl CardOwner {
    async fn run(&self, browsers: &Browsers) -> Error {
        tokio::select! {
            end = log_movements(self.follower.slot()) => end,
            never = self.drive(browsers) => match never {},
        }
    }

    async fn drive(&self, browsers: &Browsers) -> Infallible {
        let (sender, mut reports) = mpsc::channel(REPORTS);
        let mut sessions = Sessions::new(self.options.clone(), sender);
        let mut next_browser = pin!(browsers.next());
        loop {
            let mut card = self.follower.card();
            let outcome = if let (Some(card), Some(pdu)) = (&mut card, sessions.poll_pdu()) {
                let started = Instant::now();
                let answer = step(card, &pdu).await;
                if started.elapsed() > SLOW_STEP {
                    sessions.excuse(started.elapsed());
                }
                answer.and_then(|answer| sessions.handle_pdu(&answer))
            } else if let Some(browser) = sessions.poll_turned_away() {
                self.admit(browser, &mut sessions).await
            } else {
                tokio::select! {
                    biased;
                    Some(()) = OptionFuture::from(card.as_ref().map(Card::removed)) => {
                        Err(ErrorKind::CardRemoved.with("the card was removed, or its link broke"))
                    }
                    browser = &mut next_browser, if sessions.has_room() => {
                        next_browser.set(browsers.next());
                        self.admit(browser, &mut sessions).await
                    }
                    () = reached(sessions.deadline()) => {
                        sessions.handle_deadline();
                        Ok(())
                    }
                    Some(report) = reports.recv() => {
                        sessions.handle_report(report);
                        Ok(())
                    }
                }
            };
            // The PDU that was lost could have been any session's, so none of them can go on.
            if let Err(error) = outcome {
                if error.kind() == ErrorKind::Card {
                    tracing::warn!("the card will be reset: {error}");
                }
                sessions.abort_all(&error);
                self.follower.let_go();
            }
        }
    }

    /// Powers the card anew if there is none in use. An error means that the card in use has failed.
    async fn admit(&self, browser: Browser, sessions: &mut Sessions) -> Result<()> {
        let card = match self.follower.card() {
            Some(card) => Ok(card),
            None => {
                self.follower.catch_up();
                self.follower.power_on(PowerMode::Reset).await
            }
        };
        match card {
            Ok(mut card) => {
                sessions.takes_causes = card.name() == CARD_NAME;
                sessions.admit(browser);
                tell_time(&mut card).await
            }
            Err(error) => {
                sessions.refuse(browser, Trouble::from(&error), error);
                Ok(())
            }
        }
    }
}

async fn refuse_all(browsers: &Browsers) -> Infallible {
    let refuse = |browser: Browser| {
        browser.refuse(ErrorPage::unavailable(
            Trouble::NoReader,
            "the reader is not there yet: connect it, and reload",
        ))
    };
    let all = stream::repeat(()).then(|()| browsers.next());
    all.for_each_concurrent(REFUSALS, refuse).await;
    std::future::pending().await
}

async fn step(card: &mut Card, pdu: &Pdu) -> Result<Pdu> {
    let mut step = Step::new(pdu);
    loop {
        let response = card.transmit(step.command()).await?;
        let status = response.status;
        let answer = step.handle_response(response).map_err(|cause| {
            ErrorKind::Card.because(
                format_args!(
                    "the card's answer ({status}) is a malformed PDU, or it is no SmartTP card"
                ),
                cause,
            )
        })?;
        if let Some(answer) = answer {
            return Ok(answer);
        }
    }
}

/// A card has no clock, and ours needs the time for certificates and to end an unlocking.
async fn tell_time(card: &mut Card) -> Result<()> {
    if card.name() != CARD_NAME {
        return Ok(());
    }
    match set_context(card, "").await? {
        StatusWord::OK => Ok(()),
        status => {
            Err(ErrorKind::Card.with(format!("the card did not take the time: status {status}")))
        }
    }
}

/// It returns when the reader is closed.
async fn log_movements(slot: &Slot) -> Error {
    let number = slot.number();
    if !slot.has_card() {
        tracing::warn!("slot {number} has no card yet");
    }
    let follower = Follower::new(slot.clone());
    loop {
        if let Err(end) = follower.next_card().await {
            return end;
        }
        tracing::info!("slot {number}: a card is in");
        follower.moved().await;
        tracing::info!("slot {number}: the card has left");
    }
}
