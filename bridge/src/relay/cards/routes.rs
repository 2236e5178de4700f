//! Which name a session gets. A card that is out never sends its sessions to a card of another name.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::first_looks::FirstLooks;
use super::named::{NamedCards, SlotId};
use crate::relay::options::{RelayOptions, Role};
use crate::relay::report::Refusal;
use crate::relay::tls::alert::{Alert, Failure};
use crate::{ErrorKind, Result};

/// How many names are remembered of cards that others have replaced.
const MAX_FORMER_NAMES: usize = 256;

#[derive(Default)]
pub(crate) struct Routes {
    /// A slot keeps its last card's name until another card is in service there.
    by_slot: BTreeMap<SlotId, Arc<NamedCards>>,
    /// These serve only sessions that ask for their name or their slot.
    pub(crate) sams: BTreeSet<SlotId>,
    former_names: VecDeque<String>,
    default: Option<DefaultRoute>,
    pub(crate) first_looks: FirstLooks,
    /// The readers that are expected, and have not come yet.
    pub(crate) missing_readers: BTreeSet<usize>,
    /// A client's card is its identity, so no later card stands in for one that is slow.
    pub(crate) is_for_client: bool,
}

/// What a session that asks for no name gets.
#[derive(Clone)]
pub(crate) enum DefaultRoute {
    /// For a server: the name of the card in this slot.
    Slot(SlotId),
    /// For a client, whose card is its identity: this name, in any slot.
    Name(String),
}

impl Routes {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_slot.is_empty()
    }

    /// Each name once, in the order of the slots.
    pub(crate) fn names(&self) -> Vec<&Arc<NamedCards>> {
        let mut names: Vec<&Arc<NamedCards>> = Vec::new();
        for cards in self.by_slot.values() {
            if names.iter().all(|known| known.name != cards.name) {
                names.push(cards);
            }
        }
        names
    }

    pub(crate) fn add(&mut self, slot: SlotId, name: &str) -> Arc<NamedCards> {
        let cards = self.named(name).cloned().unwrap_or_else(|| Arc::new(NamedCards::new(name)));
        let replaced = self.by_slot.insert(slot, cards.clone());
        self.former_names.retain(|former| former != name);
        if let Some(replaced) = replaced.filter(|replaced| self.named(&replaced.name).is_none()) {
            self.former_names.truncate(MAX_FORMER_NAMES - 1);
            self.former_names.push_front(replaced.name.clone());
        }
        cards
    }

    /// Fixes the default for good, unless that has been done or the first card is not yet known.
    pub(crate) fn fix_default(&mut self, options: &RelayOptions) {
        if self.default.is_some() || self.first_looks.is_any_running() {
            return;
        }
        let first_missing = self.missing_readers.first().map(|&reader| (reader, 0));
        let first_unknown = first_missing.into_iter().chain(self.first_looks.first_slow()).min();
        let is_chosen = options.role == Role::Server && options.slot.is_some();
        let first_known = match options.slot {
            Some(_) => self.by_slot.keys().next(),
            None => self.first().map(|(slot, _)| slot),
        };
        let may_be_overtaken =
            first_known.zip(first_unknown).is_some_and(|(&known, unknown)| unknown < known);
        if !is_chosen && may_be_overtaken {
            return;
        }
        self.default = match (options.role, options.slot) {
            (Role::Server, Some(slot)) => Some(DefaultRoute::Slot((0, slot))),
            (Role::Client, Some(_)) => self.by_slot.keys().next().copied().map(DefaultRoute::Slot),
            (Role::Server, None) => self.first().map(|(&slot, _)| DefaultRoute::Slot(slot)),
            (Role::Client, None) => {
                self.first().map(|(_, cards)| DefaultRoute::Name(cards.name.clone()))
            }
        };
    }

    pub(crate) fn set_default_slot(&mut self, slot: SlotId) {
        self.default = Some(DefaultRoute::Slot(slot));
    }

    /// Whether a session that asks for `wanted` can be routed now, or had better wait for a card that is
    /// being looked at.
    pub(crate) fn is_settled_for(&self, wanted: Option<&str>) -> bool {
        let is_certain = match wanted {
            Some(wanted) => readings_of(wanted).any(|name| self.named(name).is_some()),
            None => self.default.is_some() && self.route(None).is_ok(),
        };
        is_certain || !(self.is_empty() || self.first_looks.is_any_running())
    }

    /// Whether the card that such a session would get is there, and is still being looked at.
    pub(crate) fn awaits_card_for(&self, wanted: Option<&str>) -> bool {
        let Some(wanted) = wanted else {
            let is_first = |slow| self.by_slot.keys().next().is_none_or(|&known| slow < known);
            let is_open = self.is_for_client && self.default.is_none();
            return is_open && self.first_looks.first_slow().is_some_and(is_first);
        };
        let is_known = |name: &&str| self.named(name).is_some() || self.first_looks.expects(name);
        readings_of(wanted).find(is_known).is_some_and(|name| self.named(name).is_none())
    }

    pub(crate) fn route(&self, wanted: Option<&str>) -> Result<Arc<NamedCards>, Failure> {
        if self.awaits_card_for(wanted) {
            return Err(no_card("the session's card is slow to give its first answer"));
        }
        if self.is_empty() {
            return Err(no_card("no TLS-SE card is in"));
        }
        let cards = match (wanted, &self.default) {
            (Some(wanted), _) => self.route_by_name(wanted)?,
            (None, Some(DefaultRoute::Name(name))) => {
                self.named(name).ok_or_else(|| is_out(name))?
            }
            (None, Some(DefaultRoute::Slot(slot))) => {
                let empty = || no_card(format!("slot {} has no TLS-SE card", slot.1));
                self.by_slot.get(slot).ok_or_else(empty)?
            }
            (None, None) => self.first().ok_or_else(only_sams)?.1,
        };
        Ok(cards.clone())
    }

    fn route_by_name(&self, wanted: &str) -> Result<&Arc<NamedCards>, Failure> {
        for name in readings_of(wanted) {
            if let Some(cards) = self.named(name) {
                return Ok(cards);
            }
            if self.former_names.iter().any(|former| former == name) {
                return Err(is_out(name));
            }
        }
        // Real cards of one make all bear their maker's name, which no client would ask for.
        let mut unnamed = self
            .by_slot
            .iter()
            .filter(|(slot, _)| self.may_be_default(slot))
            .map(|(_, cards)| cards);
        let first = unnamed.next().ok_or_else(only_sams)?;
        if unnamed.all(|cards| cards.name == first.name) {
            return Ok(first);
        }
        Err(Alert::UNRECOGNIZED_NAME
            .with(format!("no card has the name \"{wanted}\""))
            .counted_as(Refusal::UnknownName))
    }

    fn first(&self) -> Option<(&SlotId, &Arc<NamedCards>)> {
        self.by_slot.iter().find(|(slot, _)| !self.sams.contains(slot))
    }

    fn may_be_default(&self, slot: &SlotId) -> bool {
        !self.sams.contains(slot)
            || matches!(self.default, Some(DefaultRoute::Slot(chosen)) if chosen == *slot)
    }

    fn named(&self, name: &str) -> Option<&Arc<NamedCards>> {
        self.by_slot.values().find(|cards| cards.name == name)
    }
}

/// The names of cards that a server name can mean, the best first.
fn readings_of(wanted: &str) -> impl Iterator<Item = &str> {
    [wanted, wanted.split('.').next().unwrap_or(wanted)].into_iter()
}

pub(crate) fn is_out(name: &str) -> Failure {
    no_card(format!("the card \"{name}\" is not in"))
}

fn only_sams() -> Failure {
    no_card("the only TLS-SE card is a SAM, which serves only when it is named")
}

fn no_card(message: impl Into<String>) -> Failure {
    Failure::from(ErrorKind::NoCard.with(message)).counted_as(Refusal::NoCard)
}
