//! What the relay does with each card of a slot: it makes the card ready, lends it out, and resets it.

use std::sync::Arc;
use std::time::Duration;

use cardbridge_runtime::timeout;
use tokio::sync::mpsc;

use super::attempts::Attempts;
use super::certified::{CertifiedCard, Order};
use super::engine::Engine;
use super::limits::LongApdus;
use super::named::{IdleCard, InService, SlotId, label};
use super::pool::Pool;
use crate::card::channel::ApduChannel;
use crate::card::claim::Claim;
use crate::card::slot::{Card, Slot};
use crate::card::tls_se::Applet;
use crate::link::state::ClaimStage;
use crate::relay::options::Role;
use crate::retry::{Failure, Goal};
use crate::service::follower::{CardService, Follower, Setback, Streak};
use crate::{Error, ErrorKind, Remedy, Result, Retry};

/// How long the relay's start waits for a link that broke while a card was looked at.
const LINK_RETURN_TIME: Duration = Duration::from_secs(5);
/// A first look counts as slow once its reader has answered nothing for this long, and a server then starts
/// without that card. A relay whose readers all have to be there at the start gives it longer.
const SHORT_STALL: Duration = Duration::from_secs(1);
const LONG_STALL: Duration = Duration::from_secs(5);
/// After this it counts as slow, however much the reader's other slots answer.
const LONGEST_LOOK: Duration = Duration::from_secs(30);

pub(crate) struct SlotWorker {
    pool: Arc<Pool>,
    id: SlotId,
    slot: Slot,
    /// The name that the caller has given to any card in this slot.
    name: Option<String>,
    is_in_first_look: bool,
    attempts: Attempts,
    long_apdus: LongApdus,
}

impl CardService for SlotWorker {
    const GOAL: Goal = Goal::Card;
    /// These fail no start either.
    const QUIET_FAILURES: u32 = 5;

    /// An empty slot has had its first look.
    async fn before_waiting(&mut self, slot: &Slot) {
        if !self.is_in_first_look {
            return;
        }
        match timeout(LINK_RETURN_TIME, slot.reader().wait_for_link()).await {
            Ok(Ok(())) if slot.has_card() => {}
            Ok(Err(end)) => self.report(end),
            _ => self.end_first_look(None),
        }
    }

    async fn serve(&mut self, follower: &Follower, streak: &mut Streak) -> Result<(), Setback> {
        let claim = follower.claim(ClaimStage::Trial).await?;
        let (card, engine) = self.prepare(&claim).await?;
        streak.reset();
        self.keep_in_service(&claim, card, engine).await
    }

    fn report(&mut self, error: Error) {
        let error = error.context(label(self.id));
        if self.is_in_first_look {
            self.end_first_look(Some(error));
        } else {
            tracing::warn!("{error}");
        }
    }
}

impl SlotWorker {
    pub(crate) fn new(pool: Arc<Pool>, reader: usize, slot: Slot, name: Option<String>) -> Self {
        Self {
            pool,
            id: (reader, slot.number()),
            long_apdus: LongApdus::of(&slot),
            slot,
            name,
            is_in_first_look: true,
            attempts: Attempts::default(),
        }
    }

    /// Returns when the reader is closed.
    pub(crate) async fn run(self) {
        if let Some(name) = &self.name {
            self.expect_name(name);
        }
        let watch = watch_first_look(self.pool.clone(), self.id, self.slot.clone());
        let follower = Follower::new(self.slot.clone());
        tokio::join!(Box::pin(follower.run(self)), watch);
    }

    fn name_of(&self, card: &Card) -> String {
        self.name.clone().unwrap_or_else(|| card.name().trim().to_lowercase())
    }

    fn expect_name(&self, name: &str) {
        if self.is_in_first_look {
            self.pool.expect_name(self.id, name);
        }
    }

    fn end_first_look(&mut self, misfit: Option<Error>) {
        if self.is_in_first_look {
            self.is_in_first_look = false;
            self.pool.end_first_look(self.id, misfit);
        }
    }

    async fn prepare(&mut self, claim: &Claim) -> Result<(Card, Engine), Setback> {
        let is_sam = self.slot.is_sam().await?;
        if is_sam && self.pool.options.role == Role::Client && self.pool.options.slot.is_none() {
            let error = ErrorKind::Card.with("it is a SAM, which is never the default");
            return Err(Setback::Unfit(
                error.with_retry(Retry::Useless).with_remedy(Remedy::NameSlot),
            ));
        }
        self.pool.note_slot_kind(self.id, is_sam);
        // A program may be using a card without a claim. It is taken away only if it is for us.
        if let Some(shared) = self.slot.shared_card() {
            match Applet::select(shared).await {
                Err(error) if Failure::of(&error) == Failure::CardRefusal => {
                    return Err(Setback::Unfit(error));
                }
                selected => drop(selected?),
            }
        }
        let mut card = claim.connect().await?;
        self.expect_name(&self.name_of(&card));
        if self.name.is_none() && self.pool.options.role == Role::Server {
            // Some builds put their name into the ATR only at their first SELECT.
            match Applet::select(card.clone()).await {
                Ok(_) => {
                    card = claim.reset().await?;
                    self.expect_name(&self.name_of(&card));
                }
                // A card behind SCP03 may take no plain command.
                Err(error) if self.pool.options.secure.is_some() && !error.is_from_link() => {}
                Err(error) => return Err(error.into()),
            }
        }
        let engine = self.start_engine(&card).await?;
        claim.keep().await?;
        Ok((card, engine))
    }

    async fn start_engine(&mut self, card: &Card) -> Result<Engine, Setback> {
        let mut engine = Engine::new(self.open_applet(card).await?, self.long_apdus.clone());
        let options = &self.pool.options;
        engine.tell_context(&options.server_name).await?;
        engine.reset().await?;
        let wrong_role = match (engine.role(), options.role) {
            (Role::Server, Role::Client) => "the card is a TLS server, and a client is needed",
            (Role::Client, Role::Server) => "the card is a TLS client, and a server is needed",
            _ => return Ok(engine),
        };
        Err(ErrorKind::Card.with(wrong_role).with_retry(Retry::Useless).into())
    }

    async fn open_applet(&mut self, card: &Card) -> Result<Box<dyn ApduChannel>, Setback> {
        if !self.attempts.allow(card).await {
            let message = "this card has failed its SCP03 authentication before, and is not tried \
                           again: put in another, or restart the relay";
            return Err(Setback::Unfit(ErrorKind::KeyRefused.with(message)));
        }
        let removals = self.slot.proven_removals();
        match Applet::open(card.clone(), self.pool.options.secure.as_ref()).await {
            Ok(applet) => {
                self.attempts.note_success();
                Ok(applet.0)
            }
            Err(error) => {
                let is_barred = self.attempts.note_failure(card, &error, removals).await;
                Err(if is_barred { Setback::Unfit(error) } else { Setback::Failed(error) })
            }
        }
    }

    /// Keeps the card in service until it leaves or fails. A renewal does not take it out of service, so
    /// clients wait for it and are not refused.
    async fn keep_in_service(
        &mut self,
        claim: &Claim,
        mut card: Card,
        mut engine: Engine,
    ) -> Result<(), Setback> {
        let name = self.name_of(&card);
        let (sender, mut orders) = mpsc::channel(1);
        self.note_certificates(&mut engine, &name, &sender).await?;
        let in_service = self.pool.put_in_service(self.id, &name);
        self.end_first_look(None);
        let place = label(self.id);
        tracing::info!("{place}: the card \"{name}\" is ready");
        let serve = async {
            while let Some((idle, order)) = lend(&in_service, &card, engine, &mut orders).await? {
                if order.start.send(()).is_err() {
                    engine = idle;
                    continue;
                }
                let loaded = order.renewal.load(idle.into_applet()).await;
                if loaded.is_ok() {
                    tracing::info!("{place}: the card \"{name}\" has a new certificate");
                }
                // The reset makes the card forget the PIN.
                let restart = async {
                    let card = claim.reset().await?;
                    let mut engine = self.start_engine(&card).await?;
                    self.note_certificates(&mut engine, &name, &sender).await?;
                    Ok::<_, Setback>((card, engine))
                };
                let restarted = restart.await;
                let _ = order.outcome.send(loaded);
                (card, engine) = restarted?;
            }
            Ok(())
        };
        let outcome = serve.await;
        tracing::info!("{place}: the card \"{name}\" is out of service");
        outcome
    }

    async fn note_certificates(
        &self,
        engine: &mut Engine,
        name: &str,
        orders: &mpsc::Sender<Order>,
    ) -> Result<()> {
        let mut card = None;
        if engine.uses_certificates() {
            let is_wanted = self.pool.options.reads_certificates;
            let chain = if is_wanted { engine.read_chain().await? } else { Vec::new() };
            card = Some(CertifiedCard { name: name.into(), chain, orders: orders.clone() });
        }
        self.pool.certified.note(self.id, card);
        Ok(())
    }
}

/// Has the relay go on without a slot whose first look is slow.
async fn watch_first_look(pool: Arc<Pool>, id: SlotId, slot: Slot) {
    let stall = if pool.options.starts_without_some { SHORT_STALL } else { LONG_STALL };
    let _ = timeout(LONGEST_LOOK, slot.reader().stalled_for(stall)).await;
    if pool.note_slow_look(id) && slot.has_card() {
        tracing::warn!("{}: the card is slow to answer, and is served once it has", label(id));
    }
}

/// Lends the card to one session after the other. It returns when the card has left, or with the idle
/// card's engine when an order has come.
async fn lend(
    in_service: &InService,
    card: &Card,
    mut engine: Engine,
    orders: &mut mpsc::Receiver<Order>,
) -> Result<Option<(Engine, Order)>> {
    let mut order = None;
    loop {
        let (idle, mut returned) = IdleCard::new(in_service.slot, card.clone(), engine);
        in_service.cards.room.offer(Box::new(idle));
        engine = loop {
            tokio::select! {
                biased;
                () = card.removed() => return Ok(None),
                () = taken_back(&mut order) => order = None,
                Some(next) = orders.recv(), if order.is_none() => {
                    order = Some(next);
                    in_service.recall();
                }
                Ok(engine) = &mut returned => break engine,
            }
        };
        // After a session and not before the next, so that no client waits for it.
        if engine.needs_reset() {
            engine.reset().await?;
        }
        if let Some(order) = order.take() {
            return Ok(Some((engine, order)));
        }
    }
}

async fn taken_back(order: &mut Option<Order>) {
    match order {
        Some(order) => order.start.closed().await,
        None => std::future::pending().await,
    }
}
