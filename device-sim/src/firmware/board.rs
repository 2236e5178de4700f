//! The simulated reader, as its link sees it: keys, slots and instructions.

use std::collections::{BTreeMap, VecDeque};
use std::task::Poll;

use secure_msg::apdu::Command;
use secure_msg::ccid::{Icc, error};
use secure_msg::contactless::READER_CLASS;
use secure_msg::device::{Board, CardAction, CardAnswer, Instruction, Notice, Origin, Slots};
use secure_msg::direct::{Status, class, control, protocol};
use secure_msg::{Endpoint, Key, KeyIndex, Protocol, Wiped, auth};

use super::control::{Effect, Panel};
use super::output::{Actor, Frame, Output};
use crate::Config;
use crate::cards::{Action, Reply, interpreter};
use crate::habits::{Habits, Sessions};
use crate::model::SlotKind;

pub(super) struct SimulatedBoard {
    keys: [Key; 2],
    nonce: fn() -> [u8; 16],
    habits: Habits,
    /// By key: how many wrong answers have come in a row.
    wrong_answers: [u8; 2],
    /// The key of the last challenge.
    challenged: KeyIndex,
    /// By protocol.
    has_session: [bool; 2],
    /// By slot: what its card is working on.
    work: BTreeMap<u8, Work>,
    pub(super) slots: Vec<SlotState>,
    pub(super) panel: Panel,
    pub(super) outputs: VecDeque<Output>,
    pub(super) effects: VecDeque<Effect>,
}

pub(super) struct SlotState {
    pub(super) present: bool,
    /// The ATR, while the card has power.
    pub(super) atr: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Work {
    PowerOn,
    PowerOff,
    Apdu,
}

impl SimulatedBoard {
    pub(super) fn new(
        config: &Config,
        habits: Habits,
        present: impl Iterator<Item = bool>,
        slot_names: Vec<String>,
    ) -> Self {
        Self {
            keys: [config.user_key.clone(), config.admin_key.clone()],
            nonce: config.nonce,
            habits,
            wrong_answers: [0, 0],
            challenged: KeyIndex::User,
            has_session: [false; 2],
            work: BTreeMap::new(),
            slots: present.map(|present| SlotState { present, atr: None }).collect(),
            panel: Panel::new(config, slot_names),
            outputs: VecDeque::new(),
            effects: VecDeque::new(),
        }
    }

    /// Puts the slots in the order that the register gives. Returns their old numbers.
    pub(super) fn restart(&mut self) -> Vec<usize> {
        self.panel.restart();
        self.wrong_answers = [0, 0];
        let names = &mut self.panel.slot_names;
        let register = self.panel.profile.slot_order;
        let mut order: Vec<_> = (0..names.len()).collect();
        order.sort_by_key(|&old| SlotKind::of(&names[old]).rank(register));
        *names = order.iter().map(|&old| names[old].clone()).collect();
        self.slots = order
            .iter()
            .map(|&old| SlotState { present: self.slots[old].present, atr: None })
            .collect();
        order
    }

    /// Takes in a card's answer, and returns it as the link wants it.
    pub(super) fn finish_card(&mut self, slot: u8, reply: Reply) -> CardAnswer {
        let state = &mut self.slots[usize::from(slot)];
        let reply = if state.present { reply } else { None };
        match self.work.remove(&slot) {
            Some(Work::PowerOn) => state.atr.clone_from(&reply),
            Some(Work::Apdu) if reply.is_some() => {}
            _ => state.atr = None,
        }
        reply.ok_or(error::ICC_MUTE)
    }

    fn change_key(&mut self, data: &[u8], access: Option<KeyIndex>) -> Status {
        if access != Some(KeyIndex::Admin) {
            return Status::DENIED;
        }
        let [mode, index, key @ ..] = data else { return Status::BAD_LENGTH };
        let Some(key) = Key::from_slice(key) else { return Status::BAD_LENGTH };
        let (auth::MODE_AES128, Some(index)) = (*mode, KeyIndex::from_byte(*index)) else {
            return Status::BAD_PARAMETERS;
        };
        self.keys[index as usize] = key;
        self.effects.push_back(Effect::KeyChanged(index));
        Status::DONE
    }

    fn control(
        &mut self,
        instruction: Instruction<'_>,
        access: Option<KeyIndex>,
    ) -> Poll<(Status, Vec<u8>)> {
        // Without a number, the name is that of the slot that the Escape was sent to.
        let data = match (instruction.code, instruction.data, instruction.origin) {
            (control::SLOT_NAME, [], Origin::Escape { slot, .. }) => &[slot],
            _ => instruction.data,
        };
        let (data, effect) = match self.panel.run(instruction.code, data, access) {
            Ok(done) => done,
            Err(status) => return Poll::Ready((status, Vec::new())),
        };
        // The vendor's firmware restarts without an answer.
        let is_silent = effect == Some(Effect::Restart) && self.panel.profile.model.is_some();
        self.effects.extend(effect);
        if is_silent { Poll::Pending } else { Poll::Ready((Status::DONE, data)) }
    }

    /// An APDU of class `FF` in an Escape. It needs no card.
    fn interpret(&mut self, slot: u8, instruction: Instruction<'_>) -> Poll<(Status, Vec<u8>)> {
        let apdu = Wiped::from([&[READER_CLASS, instruction.code], instruction.data].concat());
        let status = match Command::parse(&apdu)
            .ok()
            .and_then(|command| interpreter::interpret(&command, None))
        {
            None => Status::UNKNOWN_INSTRUCTION,
            Some(_) if slot >= self.slot_count() => Status::BAD_PARAMETERS,
            Some((response, delay)) => {
                self.outputs.push_back(Output::Own {
                    protocol: Protocol::Ccid,
                    reply: Some(response.into_bytes()),
                    delay,
                });
                return Poll::Pending;
            }
        };
        Poll::Ready((status, Vec::new()))
    }
}

impl Slots for SimulatedBoard {
    fn slot_count(&self) -> u8 {
        self.slots.len() as u8
    }

    fn card(&self, slot: u8) -> Icc {
        match self.slots[usize::from(slot)] {
            SlotState { atr: Some(_), .. } => Icc::Active,
            SlotState { present: true, .. } => Icc::Inactive,
            _ => Icc::Absent,
        }
    }

    fn use_card(&mut self, _: Protocol, slot: u8, action: CardAction<'_>) -> Poll<CardAnswer> {
        let (work, action) = match (action, &self.slots[usize::from(slot)].atr) {
            (CardAction::PowerOn, Some(atr)) if self.habits.powers_cards => {
                return Poll::Ready(Ok(atr.clone()));
            }
            (CardAction::PowerOn, Some(_)) if self.habits.lacks_warm_reset => {
                return Poll::Ready(Err(error::NOT_SUPPORTED));
            }
            (CardAction::PowerOn, _) => (Work::PowerOn, Action::PowerOn),
            (CardAction::PowerOff, _) => (Work::PowerOff, Action::PowerOff),
            (CardAction::Transmit(apdu), _) => (Work::Apdu, Action::Transmit(apdu.to_vec().into())),
        };
        self.work.insert(slot, work);
        self.outputs.push_back(Output::Card { slot, action });
        Poll::Pending
    }
}

impl Board for SimulatedBoard {
    fn nonce(&mut self) -> Option<[u8; 16]> {
        Some((self.nonce)())
    }

    fn key(&mut self, _: Protocol, index: KeyIndex) -> Result<Key, Status> {
        if self.panel.profile.locks(index, self.wrong_answers[index as usize]) {
            return Err(Status::LOCKED);
        }
        // The session of the protocol that asks has just been ended.
        if self.habits.sessions == Sessions::First && self.has_session.contains(&true) {
            return Err(Status::DENIED);
        }
        self.challenged = index;
        Ok(self.keys[index as usize].clone())
    }

    fn send(&mut self, protocol: Protocol, endpoint: Endpoint, bytes: Vec<u8>) {
        self.outputs.push_back(Output::Frame(Frame { protocol, endpoint, bytes }));
    }

    fn instruction(
        &mut self,
        instruction: Instruction<'_>,
        access: Option<KeyIndex>,
    ) -> Poll<(Status, Vec<u8>)> {
        let status = match (instruction.class, instruction.code, instruction.origin) {
            (class::PROTOCOL, protocol::CHANGE_KEY, _) => self.change_key(instruction.data, access),
            (class::PROTOCOL, ..) => Status::UNKNOWN_INSTRUCTION,
            (class::CONTROL, ..) => return self.control(instruction, access),
            (READER_CLASS, _, Origin::Escape { slot, .. }) => {
                return self.interpret(slot, instruction);
            }
            _ => self.habits.unknown_class.unwrap_or(Status::UNKNOWN_CLASS),
        };
        Poll::Ready((status, Vec::new()))
    }

    fn notice(&mut self, via: Protocol, notice: Notice) {
        let wrong_answers = &mut self.wrong_answers[self.challenged as usize];
        match notice {
            Notice::Authenticated(_) => {
                self.has_session[via as usize] = true;
                *wrong_answers = 0;
            }
            Notice::WrongKey => {
                *wrong_answers = wrong_answers.saturating_add(1);
                self.outputs.push_back(Output::WrongKey);
            }
            Notice::SessionEnded => self.has_session[via as usize] = false,
            Notice::Abandoned => {
                self.outputs.push_back(Output::Abandon(Actor::own(via)));
            }
            Notice::SlotAbandoned(slot) => {
                self.outputs.push_back(Output::Abandon(Actor::Card(slot)));
                // A change of power that nobody sees through leaves the card off.
                if let Some(Work::PowerOn | Work::PowerOff) = self.work.remove(&slot) {
                    self.slots[usize::from(slot)].atr = None;
                    self.outputs.push_back(Output::PowerCut(slot));
                }
            }
            _ => {}
        }
    }
}
