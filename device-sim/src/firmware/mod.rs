//! The reader's firmware: `secure-msg`'s link on a simulated board, with no I/O or clock.
//!
//! Call any `handle_*`, then [`Firmware::poll_output`] until it gives `None`.

mod board;
pub(crate) mod bugs;
mod card_bugs;
mod control;
mod output;
mod quirks;
mod side_by_side_bugs;
mod spoiler;

use std::sync::{Arc, Mutex};

use secure_msg::Protocol;
use secure_msg::device::{self, Link, Settings, Strangers};
use secure_msg::direct::Status;

use board::SimulatedBoard;
pub use control::Effect;
pub use output::Frame;
pub(crate) use output::{Actor, Output};
use quirks::QuirkyAuthenticator;
use spoiler::Spoiler;

use crate::cards::Reply;
use crate::faults::FalseAnswer;
use crate::habits::{Habits, Sessions};
use crate::profile::Profile;
use crate::witness::Witness;
use crate::{Bus, Config};

pub(crate) const PROTOCOLS: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];

pub(crate) struct Firmware {
    link: Link<QuirkyAuthenticator>,
    board: SimulatedBoard,
    cuts_power: bool,
    pub(crate) habits: Habits,
    pub(crate) bus: Bus,
}

impl Firmware {
    pub(crate) fn new(
        config: Config,
        faults: Vec<FalseAnswer>,
        present: impl Iterator<Item = bool>,
        slot_names: Vec<String>,
    ) -> Self {
        let mut habits = Habits::new(&config.habits);
        habits.powers_cards |= config.auto_power;
        let mut settings = Settings::default();
        settings.has_class_cc = !config.stock && config.model.is_none();
        settings.strangers = if config.open { Strangers::UseCards } else { Strangers::Look };
        settings.takes_native_commands = habits.passes_native_commands;
        let faults = Arc::new(Mutex::new(faults));
        let authenticator = |via| {
            QuirkyAuthenticator::new(via, config.bug, habits, Spoiler::new(via, faults.clone()))
        };
        Self {
            link: Link::with_authenticators(settings, authenticator),
            board: SimulatedBoard::new(&config, habits, present, slot_names),
            cuts_power: config.cuts_power,
            habits,
            bus: Bus::InProcess,
        }
    }

    /// Only the authenticators see a frame both as it travels and plain, so they tell the witness.
    pub(crate) fn set_witness(&mut self, witness: &Witness) {
        for via in PROTOCOLS {
            self.link.authenticator(via).witness = witness.clone();
        }
    }

    /// Effects come last, so that a restart does not cut off its own answer.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.board
            .outputs
            .pop_front()
            .or_else(|| self.board.effects.pop_front().map(Output::Effect))
    }

    pub(crate) fn profile(&self) -> Profile {
        self.board.panel.profile
    }

    pub(crate) fn handle_attach(&mut self, bus: Bus) {
        self.bus = bus;
        self.link.settings.features.busy_slots = self.busy_slots();
        self.link.settings.seals_ccid =
            bus != Bus::Usb && !(self.habits.has_plain_ccid && bus.is_stream());
        self.handle_notify(!bus.is_stream());
    }

    pub(crate) fn handle_notify(&mut self, on: bool) {
        self.link.settings.notifies_ccid = on && self.profile().has_ccid;
    }

    /// The registers count from here on. Returns the slots' old numbers, in their new order.
    pub(crate) fn handle_restart(&mut self) -> Vec<usize> {
        self.board.restart()
    }

    /// USB's reset ends the sessions, and leaves the cards as they are.
    pub(crate) fn handle_bus_reset(&mut self) {
        PROTOCOLS.into_iter().for_each(|via| self.link.end_session(&mut self.board, via));
    }

    pub(crate) fn handle_detach(&mut self) {
        self.link.handle_disconnect(&mut self.board);
        self.board.outputs.retain(|output| matches!(output, Output::PowerCut(_)));
        if self.cuts_power {
            self.cut_all_power();
        }
    }

    pub(crate) fn handle_garbled(&mut self, via: Protocol) {
        if self.profile().offers(self.bus, via) {
            self.link.authenticator(via).expect_refusal();
            self.link.refuse(&mut self.board, via, &[], Status::PROTOCOL);
        }
    }

    /// Takes one whole frame from the command endpoint.
    pub(crate) fn handle_command(&mut self, via: Protocol, wire: &[u8]) {
        if !self.profile().offers(self.bus, via) {
            return;
        }
        let had_session = self.link.access(via).is_some();
        self.link.handle_command(&mut self.board, via, wire);
        if self.habits.sessions == Sessions::Last && !had_session && self.link.access(via).is_some()
        {
            let other = if via == Protocol::Direct { Protocol::Ccid } else { Protocol::Direct };
            self.link.end_session(&mut self.board, other);
        }
    }

    /// Sends an event over Direct.
    pub(crate) fn raise(&mut self, class: u8, kind: u8, data: &[u8]) {
        self.link.raise(&mut self.board, class, kind, data);
    }

    /// Asks for more time for each card that is still working.
    pub(crate) fn handle_tick(&mut self) {
        if self.asks_for_time() {
            self.link.handle_tick(&mut self.board);
        }
    }

    pub(crate) fn handle_reply(&mut self, actor: Actor, reply: Reply) {
        let via = match actor {
            Actor::Card(slot) => {
                let answer = self.board.finish_card(slot, reply);
                return self.link.finish_card(&mut self.board, slot, answer);
            }
            Actor::OwnForDirect => Protocol::Direct,
            Actor::OwnForCcid => Protocol::Ccid,
        };
        // The reader's own answer to an APDU has no status byte, so its first byte goes there.
        let reply = match reply.as_deref() {
            Some([first, rest @ ..]) => device::Reply::Instruction(Status(*first), rest.into()),
            _ => device::Reply::Instruction(Status::FAILED, Vec::new()),
        };
        self.link.finish(&mut self.board, via, reply);
    }

    /// How many slots may work at once, or 0 if the reader announces nothing. To announce it is to
    /// promise signs of life.
    pub(crate) fn busy_slots(&self) -> u8 {
        let can_announce = self.link.settings.has_class_cc && !self.habits.takes_one_at_a_time;
        if can_announce && self.asks_for_time() { self.board.slots.len() as u8 } else { 0 }
    }

    fn asks_for_time(&self) -> bool {
        !self.habits.never_asks_for_time && self.profile().asks_for_time
    }

    pub(crate) fn handle_presence(&mut self, slot: u8, present: bool) {
        match self.board.slots.get_mut(usize::from(slot)) {
            Some(state) if state.present != present => {
                state.present = present;
                state.atr = None;
            }
            _ => return,
        }
        self.link.handle_card_moved(&mut self.board, slot);
    }

    pub(crate) fn presence(&self) -> impl Iterator<Item = bool> {
        self.board.slots.iter().map(|slot| slot.present)
    }

    pub(crate) fn power(&self) -> impl Iterator<Item = bool> {
        self.board.slots.iter().map(|slot| slot.atr.is_some())
    }

    pub(crate) fn cut_all_power(&mut self) {
        for (number, slot) in (0..).zip(&mut self.board.slots) {
            if slot.atr.is_some() {
                slot.atr = None;
                self.board.outputs.push_back(Output::PowerCut(number));
            }
        }
    }

    /// Whether the reader would now power this slot's card by itself.
    pub(crate) fn wants_to_power(&self, slot: u8) -> bool {
        let state = &self.board.slots[usize::from(slot)];
        self.habits.powers_cards
            && state.present
            && state.atr.is_none()
            && self.link.user_of(slot).is_none()
    }

    pub(crate) fn handle_powered(&mut self, slot: u8, atr: Reply) {
        self.board.slots[usize::from(slot)].atr = atr;
    }
}
