//! All of a relay's cards, from which each session gets one.

use std::sync::Arc;
use std::time::Duration;

use cardbridge_runtime::timeout;
use tokio::sync::watch;

use super::certified::CertifiedCards;
use super::lease::Lease;
use super::named::{IdleCard, InService, NamedCards, SlotId};
use super::routes::{Routes, is_out};
use crate::relay::options::{RelayOptions, Role};
use crate::relay::report::{Name, Refusal};
use crate::relay::tls::alert::Failure;
use crate::service::origin::Origin;
use crate::service::stop::Stop;
use crate::service::waiting_room::{NoTurn, QueueLimit};
use crate::{Error, ErrorKind, Result};

/// How long a session waits when no card of its name is in, as while a reader restarts.
const RETURN_TIME: Duration = Duration::from_secs(3);
/// How long it waits for a card that is there, and has yet to give its first answers.
const FIRST_LOOK_TIME: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(300);

pub(crate) struct Pool {
    pub(crate) options: Arc<RelayOptions>,
    pub(crate) certified: CertifiedCards,
    routes: watch::Sender<Routes>,
    /// For the sessions that want a card, of any name.
    queue_limit: QueueLimit,
}

impl Pool {
    pub(crate) fn new(options: Arc<RelayOptions>) -> Self {
        let queue_limit = QueueLimit::new(options.max_waiting, MAX_WAIT);
        let mut routes = Routes::default();
        routes.is_for_client = options.role == Role::Client;
        routes.missing_readers.extend(0..options.expected_readers);
        routes.fix_default(&options);
        Self {
            options,
            certified: CertifiedCards::default(),
            routes: watch::Sender::new(routes),
            queue_limit,
        }
    }

    /// The relay has these slots from now on, and each is about to have its first look.
    pub(crate) fn begin_first_looks(&self, reader: usize, slots: impl Iterator<Item = u8>) {
        self.routes.send_modify(|routes| {
            routes.missing_readers.remove(&reader);
            slots.for_each(|slot| routes.first_looks.handle_begun((reader, slot)));
        });
    }

    /// Sessions that ask for this name are to wait for the slot's first look, and get no other card.
    pub(crate) fn expect_name(&self, slot: SlotId, name: &str) {
        self.routes.send_modify(|routes| routes.first_looks.handle_name(slot, name));
    }

    /// Returns whether that slot's first look was still going on.
    pub(crate) fn note_slow_look(&self, slot: SlotId) -> bool {
        self.routes.send_if_modified(|routes| {
            let was_running = routes.first_looks.handle_slow(slot);
            routes.fix_default(&self.options);
            was_running
        })
    }

    pub(crate) fn end_first_look(&self, slot: SlotId, misfit: Option<Error>) {
        self.routes.send_modify(|routes| {
            routes.first_looks.handle_ended(slot, misfit);
            routes.fix_default(&self.options);
        });
    }

    pub(crate) async fn wait_for_first_looks(&self, reader: usize) {
        self.wait_until(|routes| !routes.first_looks.is_running_in(reader)).await;
    }

    pub(crate) fn begin_start(&self) {
        self.routes.send_modify(|routes| routes.first_looks.handle_start());
    }

    /// Waits for the first looks, but not for slow ones if there is a card to serve. If the relay
    /// `needs_a_slot` and no card fits, it returns the first one's error.
    pub(crate) async fn finish_start(&self, needs_a_slot: bool) -> Result<()> {
        self.wait_until(|routes| {
            let has_only_slow_cards =
                routes.is_empty() && routes.first_looks.first_slow().is_some();
            let needs_slow_card =
                needs_a_slot && (has_only_slow_cards || routes.awaits_card_for(None));
            !routes.first_looks.is_any_running() && !needs_slow_card
        })
        .await;
        let mut misfit = None;
        self.routes.send_modify(|routes| {
            misfit = routes.first_looks.finish_start(needs_a_slot);
        });
        misfit.map_or(Ok(()), Err)
    }

    async fn wait_until(&self, holds: impl Fn(&Routes) -> bool) {
        let _ = self.routes.subscribe().wait_for(holds).await;
    }

    /// Clients that ask for no name get the card in this slot.
    pub(crate) fn set_default_slot(&self, slot: SlotId) {
        self.routes.send_modify(|routes| routes.set_default_slot(slot));
    }

    pub(crate) fn names(&self) -> Vec<Name> {
        let describe = |cards: &Arc<NamedCards>| Name {
            name: cards.name.clone(),
            cards: cards.cards(),
            waiting: cards.room.waiting(),
        };
        self.routes.borrow().names().into_iter().map(describe).collect()
    }

    /// Whether a session that asks for `wanted` would get a card, sooner or later.
    pub(crate) fn has_card_for(&self, wanted: Option<&str>) -> bool {
        self.name_for(wanted).is_some()
    }

    /// The name of the card that such a session would get.
    pub(crate) fn name_for(&self, wanted: Option<&str>) -> Option<String> {
        let cards = self.routes.borrow().route(wanted).ok()?;
        (cards.cards() > 0).then(|| cards.name.clone())
    }

    pub(crate) async fn wait_for_default_card(&self) {
        let is_ready = |routes: &Routes| {
            routes.is_settled_for(None) && routes.route(None).is_ok_and(|cards| cards.cards() > 0)
        };
        self.wait_until(is_ready).await;
    }

    pub(crate) fn note_slot_kind(&self, slot: SlotId, is_sam: bool) {
        self.routes.send_modify(|routes| {
            if is_sam {
                routes.sams.insert(slot);
            } else {
                routes.sams.remove(&slot);
            }
        });
    }

    pub(crate) fn put_in_service(&self, slot: SlotId, name: &str) -> InService {
        let mut in_service = None;
        self.routes.send_modify(|routes| {
            in_service = Some(InService::new(routes.add(slot, name), slot));
            routes.fix_default(&self.options);
        });
        in_service.expect("the closure has run")
    }

    pub(crate) async fn lease(
        &self,
        wanted: Option<&str>,
        origin: Origin,
        stop: Stop,
    ) -> Result<Lease, Failure> {
        let _ = timeout(RETURN_TIME, self.wait_until(|routes| routes.is_settled_for(wanted))).await;
        let _ = timeout(FIRST_LOOK_TIME, self.wait_until(|routes| !routes.awaits_card_for(wanted)))
            .await;
        let cards = self.routes.borrow().route(wanted)?;
        let card = self.take_card(&cards, origin).await?;
        Ok(Lease::new(card, cards, self.options.clone(), stop))
    }

    async fn take_card(&self, cards: &NamedCards, origin: Origin) -> Result<IdleCard, Failure> {
        let turn = tokio::select! {
            biased;
            turn = cards.room.take(origin, &self.queue_limit) => turn,
            () = cards.absent_for(RETURN_TIME) => return Err(is_out(&cards.name)),
        };
        let limit = self.options.max_waiting;
        let (error, refusal) = match turn {
            Ok(card) => return Ok(*card),
            Err(NoTurn::Full) => {
                let message = format!("the queue for a card is full, at its limit of {limit}");
                (ErrorKind::Busy.with(message), Refusal::QueueFull)
            }
            Err(NoTurn::TimedOut) => {
                let message = format!("no card came free within {MAX_WAIT:?}");
                (ErrorKind::Timeout.with(message), Refusal::QueueTimeout)
            }
        };
        Err(Failure::from(error).counted_as(refusal))
    }
}
