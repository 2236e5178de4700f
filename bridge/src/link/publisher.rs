//! The link task's side of the shared state: every change to it, and the events that follow.

use std::collections::BTreeMap;
use std::sync::{Arc, Once};

use secure_msg::Protocol;
use secure_msg::ccid::Icc;
use secure_msg::class_cc::Features;
use tokio::sync::{broadcast, watch};

use super::event::Event;
use super::info::{LinkInfo, Protection};
use super::request::closed;
use super::state::{ClaimStage, ClaimState, Id, Power, SlotState, State};
use crate::error::Cause;
use crate::transport::interface::Capabilities;
use crate::{Error, ErrorKind, Remedy, Result};

/// A subscriber that falls further behind is told what it missed.
const EVENT_QUEUE: usize = 256;

#[derive(Clone)]
pub(super) struct Publisher {
    state: watch::Sender<State>,
    events: broadcast::Sender<Event>,
    kept_power_warning: Arc<Once>,
}

impl Publisher {
    pub(super) fn new() -> (Self, watch::Receiver<State>, broadcast::Receiver<Event>) {
        let info = LinkInfo {
            key: None,
            control: (Protocol::Direct, Protection::Plain),
            slots: Err(closed()),
            allows_plain: false,
            only_slot: None,
            capabilities: Capabilities::default(),
            features: Features::default(),
        };
        let state = State {
            info,
            slots: Vec::new(),
            claims: BTreeMap::new(),
            down: None,
            reconnections: 0,
        };
        let (state, watcher) = watch::channel(state);
        let (events, subscriber) = broadcast::channel(EVENT_QUEUE);
        (Self { state, events, kept_power_warning: Arc::new(Once::new()) }, watcher, subscriber)
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.state.borrow())
    }

    pub(super) fn announce(&self, event: Event) {
        let _ = self.events.send(event);
    }

    pub(super) fn warn_once_of_kept_power(&self) {
        self.kept_power_warning.call_once(|| {
            tracing::warn!("the reader does not cut a card's power, so cards are reset instead");
        });
    }

    /// A session has begun, and these are its slots.
    pub(super) fn came_up(&self, info: LinkInfo, cards: &[Icc]) {
        let (before, was_down) = self.read(|state| (state.slots.clone(), state.down.is_some()));
        let carry_over = |(number, &icc): (usize, &Icc)| {
            let old = before.get(number).cloned().unwrap_or_default();
            let is_present = icc != Icc::Absent;
            SlotState {
                insertion: is_present.then(Id::unique),
                proven_removals: old.proven_removals + u64::from(!is_present),
                is_said_out: false,
                is_kept: false,
                power: match (icc, old.power) {
                    (Icc::Active, Power::Abandoned) => Power::Abandoned,
                    (Icc::Active, _) => Power::Inherited,
                    _ => Power::Off,
                },
            }
        };
        let slots = cards.iter().enumerate().map(carry_over).collect();
        self.state.send_modify(|state| {
            state.info = info;
            state.slots = slots;
            state.down = None;
            state.reconnections += u64::from(was_down);
        });
        if !was_down {
            return;
        }
        self.announce(Event::Reconnected);
        for (slot, (old, &icc)) in (0..=u8::MAX).zip(before.iter().zip(cards)) {
            match (old.insertion.is_some(), icc != Icc::Absent) {
                (false, true) => self.announce(Event::CardInserted { slot }),
                (true, false) => self.announce(Event::CardRemoved { slot }),
                _ => {}
            }
        }
    }

    /// The reader has one more slot than it had.
    pub(super) fn add_slot(&self) {
        self.state.send_modify(|state| state.slots.push(SlotState::default()));
    }

    pub(super) fn went_down(&self, cause: &Error) {
        self.state.send_modify(|state| {
            state.down = Some(cause.clone());
            for slot in &mut state.slots {
                slot.abandon_card();
                slot.is_kept = false;
            }
        });
    }

    /// `None` for a slot that the reader lacks, or that the link leaves out.
    pub(super) fn is_present(&self, slot: u8) -> Option<bool> {
        self.read(|state| {
            let known =
                state.slots.get(usize::from(slot)).filter(|_| state.info.follows_slot(slot))?;
            Some(known.insertion.is_some())
        })
    }

    /// The reader vouches that the slot is empty.
    pub(super) fn card_is_out(&self, slot: u8) {
        if self.is_present(slot) == Some(true) {
            self.change(slot, |state| {
                state.abandon_card();
                state.insertion = None;
                state.is_said_out = false;
                state.proven_removals += 1;
            });
            self.announce(Event::CardRemoved { slot });
        }
    }

    /// The reader vouches that the slot holds a card.
    pub(super) fn card_is_in(&self, slot: u8) {
        if self.is_present(slot) == Some(false) {
            self.change(slot, |state| state.insertion = Some(Id::unique()));
            self.announce(Event::CardInserted { slot });
        }
    }

    /// The card may have left or lost its power, so from now on it counts as another.
    pub(super) fn doubt_card(&self, slot: u8) {
        self.change(slot, |state| {
            state.abandon_card();
            state.insertion = state.insertion.map(|_| Id::unique());
        });
    }

    pub(super) fn set_said_out(&self, slot: u8, is_said_out: bool) {
        self.change(slot, |state| state.is_said_out = is_said_out && state.insertion.is_some());
    }

    /// The reader has fallen asleep, which cuts every card's power.
    pub(super) fn power_was_cut(&self) {
        for slot in (0..=u8::MAX).take(self.read(|state| state.slots.len())) {
            if matches!(self.power(slot), Power::On(_)) {
                self.doubt_card(slot);
            }
            self.set_power(slot, Power::Off);
        }
    }

    /// Takes in what a successful answer says of its slot.
    pub(super) fn set_status(&self, slot: u8, icc: Icc) {
        match icc {
            Icc::Absent => self.card_is_out(slot),
            _ => self.card_is_in(slot),
        }
        match (icc, self.power(slot)) {
            (Icc::Active, Power::Off) => self.set_power(slot, Power::Inherited),
            (Icc::Active, _) | (_, Power::Off) => {}
            (_, Power::On(_)) => {
                self.doubt_card(slot);
                self.set_power(slot, Power::Off);
            }
            (_, Power::Inherited | Power::Abandoned) => self.set_power(slot, Power::Off),
        }
    }

    pub(super) fn power(&self, slot: u8) -> Power {
        self.read(|state| Some(state.slots.get(usize::from(slot))?.power.clone()))
            .unwrap_or_default()
    }

    pub(super) fn set_power(&self, slot: u8, power: Power) {
        self.change(slot, |state| state.power = power);
    }

    pub(super) fn abandon_card(&self, slot: u8) {
        self.change(slot, SlotState::abandon_card);
    }

    pub(super) fn set_kept(&self, slot: u8, is_kept: bool) {
        // No handle waits for this.
        self.state.send_if_modified(|state| {
            if let Some(slot) = state.slots.get_mut(usize::from(slot)) {
                slot.is_kept = is_kept;
            }
            false
        });
    }

    /// The slots that hold a card which is owed a power-off, or that the reader keeps for no user.
    pub(super) fn abandoned_slots(&self) -> Vec<u8> {
        self.read(|state| {
            let is_owed = |(number, slot): &(u8, &SlotState)| {
                let is_kept_in_vain = slot.is_kept && !state.claims.contains_key(number);
                slot.insertion.is_some() && (slot.power == Power::Abandoned || is_kept_in_vain)
            };
            (0..=u8::MAX).zip(&state.slots).filter(is_owed).map(|(number, _)| number).collect()
        })
    }

    pub(super) fn is_claimed_by(&self, slot: u8, claim: Id) -> bool {
        self.read(|state| state.claims.get(&slot).is_some_and(|held| held.id == claim))
    }

    /// Fails if the slot is claimed by anyone but `caller`.
    pub(super) fn check_claim(&self, slot: u8, caller: Option<Id>) -> Result<()> {
        let holder = self.read(|state| state.claims.get(&slot).map(|claim| claim.id));
        if holder.is_none() || holder == caller {
            return Ok(());
        }
        let message =
            format!("slot {slot} is claimed by another user of this reader, such as a relay");
        Err(ErrorKind::Busy
            .with(message)
            .with_cause(Cause::SlotClaimed)
            .with_remedy(Remedy::EndOtherClaim))
    }

    pub(super) fn take_claim(&self, slot: u8, claim: ClaimState) -> Result<()> {
        self.check_claim(slot, Some(claim.id))?;
        self.state.send_modify(|state| _ = state.claims.insert(slot, claim));
        let is_of_another =
            matches!(self.power(slot), Power::On(card) if card.claim != Some(claim.id));
        if claim.stage == ClaimStage::Firm && is_of_another {
            self.abandon_card(slot);
        }
        Ok(())
    }

    /// Does nothing for a claim that has ended already, or was never granted.
    pub(super) fn end_claim(&self, slot: u8, claim: Id) {
        if matches!(self.power(slot), Power::On(card) if card.claim == Some(claim)) {
            self.abandon_card(slot);
        }
        self.state.send_if_modified(|state| {
            let is_held = state.claims.get(&slot).is_some_and(|held| held.id == claim);
            if is_held {
                state.claims.remove(&slot);
            }
            is_held
        });
    }

    fn change(&self, slot: u8, change: impl FnOnce(&mut SlotState)) {
        self.state.send_modify(|state| {
            if let Some(slot) = state.slots.get_mut(usize::from(slot)) {
                change(slot);
            }
        });
    }
}
