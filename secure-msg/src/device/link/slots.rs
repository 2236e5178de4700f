//! The commands for slots, which CCID and Direct's class `CC` share.

use alloc::vec::Vec;
use core::task::{Poll, ready};

use super::{
    Asked, Authenticator, Board, CC, Job, Link, Notice, PROTOCOLS, Reply, SlotJob, Strangers,
};
use crate::ccid::{self, Icc, Outcome, SlotChange, error, kind};
use crate::class_cc::{ASKS_FOR_FACTS, ASKS_FOR_FEATURES, KEEPS_SLOT, ONLY_IF_FREE};
use crate::device::board::{CardAction, CardAnswer};
use crate::direct::{CC_OVERHEAD, Status, class};
use crate::{Endpoint, Protocol};

/// `abProtocolDataStructure` for T=1 with the default values. At APDU level nothing depends on it.
const T1_PARAMETERS: [u8; 7] = [0x11, 0x10, 0x00, 0x4D, 0x00, 0xFE, 0x00];

/// Whether a slot's command has its protocol to itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    Alone,
    SideBySide,
}

impl<A: Authenticator> Link<A> {
    /// Sends the answer that was pending for this slot's card.
    pub fn finish_card(&mut self, board: &mut impl Board, slot: u8, answer: CardAnswer) {
        if let Some(at) = self.slot_jobs.iter().position(|job| job.command.slot == slot) {
            let SlotJob { via, command } = self.slot_jobs.swap_remove(at);
            self.answer_for_card(board, via, &command, answer);
        } else if let Some(via) = self.lone_user_of(slot) {
            self.finish(board, via, Reply::Card(answer));
        }
    }

    /// A card has come, left or been swapped. The host is told, and a command for that slot fails.
    pub fn handle_card_moved(&mut self, board: &mut impl Board, slot: u8) {
        let state = |number| SlotChange::new(board.card(number) != Icc::Absent, number == slot);
        let message = SlotChange::encode(&(0..board.slot_count()).map(state).collect::<Vec<_>>());
        if self.settings.has_class_cc {
            self.raise(board, class::CC, 0, &message);
        }
        if self.settings.notifies_ccid && self.may_look(Protocol::Ccid) {
            board.send(Protocol::Ccid, Endpoint::Event, message);
        }
        if let Some(via) = self.lone_user_of(slot) {
            board.notice(via, Notice::Abandoned);
        }
        if let Some(via) = self.user_of(slot) {
            board.notice(via, Notice::SlotAbandoned(slot));
            self.finish_card(board, slot, Err(error::ICC_MUTE));
        }
    }

    /// The protocol whose command a slot's card is working on.
    pub fn user_of(&self, slot: u8) -> Option<Protocol> {
        let beside_others = self.slot_jobs.iter().find(|job| job.command.slot == slot);
        beside_others.map(|job| job.via).or_else(|| self.lone_user_of(slot))
    }

    fn lone_user_of(&self, slot: u8) -> Option<Protocol> {
        let uses = |job: &Job| matches!(job.asked, Asked::Card(command) if command.slot == slot);
        PROTOCOLS.into_iter().find(|&via| self.jobs[via as usize].as_ref().is_some_and(uses))
    }

    pub(super) fn handle_class_cc(&mut self, board: &mut impl Board, data: &[u8], manner: Manner) {
        match Protocol::Ccid
            .check_frame(Endpoint::Command, data)
            .and_then(|()| ccid::Message::parse(data))
        {
            Ok(command) => self.handle_slot_command(board, Protocol::Direct, &command, manner),
            Err(_) => self.respond(board, CC, Status::BAD_DATA, &[]),
        }
    }

    pub(super) fn handle_slot_command(
        &mut self,
        board: &mut impl Board,
        via: Protocol,
        command: &ccid::Message<'_>,
        manner: Manner,
    ) {
        match self.run_slot_command(board, via, command, manner) {
            Poll::Ready(Err(error::DENIED))
                if (via, manner) == (Protocol::Direct, Manner::Alone) =>
            {
                self.respond(board, CC, Status::DENIED, &[])
            }
            Poll::Ready(answer) => self.answer_for_card(board, via, command, answer),
            Poll::Pending => {
                let header = ccid::Message::new(command.kind, command.slot, command.sequence, &[]);
                match manner {
                    Manner::Alone => self.begin_job(via, Asked::Card(header)),
                    Manner::SideBySide => self.slot_jobs.push(SlotJob { via, command: header }),
                }
            }
        }
    }

    fn run_slot_command(
        &self,
        board: &mut impl Board,
        via: Protocol,
        command: &ccid::Message<'_>,
        manner: Manner,
    ) -> Poll<CardAnswer> {
        let may_use = self.access(via).is_some() || self.settings.strangers == Strangers::UseCards;
        let icc = self.shown_card(board, via, command.slot);
        let is_class_cc = via == Protocol::Direct;
        let asks_for_facts = is_class_cc && command.parameters[0] & ASKS_FOR_FACTS != 0;
        let shortest = if self.settings.takes_native_commands { 1 } else { 4 };
        Poll::Ready(match command.kind {
            _ if !self.may_look(via) => Err(error::DENIED),
            _ if command.slot >= board.slot_count() => Err(error::BAD_SLOT),
            _ if !self.has_room(via, command.slot, manner) => Err(error::SLOT_BUSY),
            kind::GET_SLOT_STATUS if !asks_for_facts => Ok(self.announce(board, via, command)),
            kind::SET_PARAMETERS
                if is_class_cc
                    && may_use
                    && icc == Icc::Active
                    && self.user_of(command.slot).is_none() =>
            {
                ready!(board.choose_protocol(via, command.slot, command.parameters[0]));
                Ok(T1_PARAMETERS.into())
            }
            kind::GET_PARAMETERS | kind::SET_PARAMETERS | kind::RESET_PARAMETERS => {
                Ok(T1_PARAMETERS.into())
            }
            kind::POWER_ON | kind::POWER_OFF | kind::XFR_BLOCK if !may_use => Err(error::DENIED),
            _ if self.user_of(command.slot).is_some() => Err(error::SLOT_BUSY),
            kind::GET_SLOT_STATUS if may_use => return board.describe_slot(via, command.slot),
            kind::GET_SLOT_STATUS => Ok(Vec::new()),
            kind::POWER_OFF => {
                if (via, manner) == (Protocol::Direct, Manner::SideBySide) {
                    let keeps = command.parameters[0] & KEEPS_SLOT != 0;
                    let notice = if keeps { Notice::SlotKept } else { Notice::SlotReleased };
                    board.notice(via, notice(command.slot));
                }
                if icc == Icc::Active {
                    return board.use_card(via, command.slot, CardAction::PowerOff);
                }
                Ok(Vec::new())
            }
            kind::POWER_ON if icc != Icc::Absent => {
                if is_class_cc && command.parameters[1] & ONLY_IF_FREE != 0 {
                    board.notice(via, Notice::SlotWantedIfFree(command.slot));
                }
                return board.use_card(via, command.slot, CardAction::PowerOn);
            }
            // Every APDU fits one message, and a block must not run as if it were all.
            kind::XFR_BLOCK if command.parameters[1..] != [0, 0] => Err(error::BAD_LEVEL),
            kind::XFR_BLOCK if command.data.len() < shortest => Err(error::BAD_LENGTH),
            kind::XFR_BLOCK if icc == Icc::Active => {
                return board.use_card(via, command.slot, CardAction::Transmit(command.data));
            }
            kind::POWER_ON | kind::XFR_BLOCK => Err(error::ICC_MUTE),
            _ => Err(error::NOT_SUPPORTED),
        })
    }

    fn has_room(&self, via: Protocol, slot: u8, manner: Manner) -> bool {
        if self.user_of(slot) == Some(via) {
            return false;
        }
        match manner {
            Manner::Alone => !self.is_busy(via),
            Manner::SideBySide => {
                let running = self.slot_jobs.iter().filter(|job| job.via == via).count();
                running < self.settings.features.busy_slots.into()
            }
        }
    }

    /// The data of the answer to a GetSlotStatus. There is none unless the host asks in class `CC`.
    fn announce(
        &self,
        board: &mut impl Board,
        via: Protocol,
        command: &ccid::Message<'_>,
    ) -> Vec<u8> {
        if via != Protocol::Direct || command.parameters[0] & ASKS_FOR_FEATURES == 0 {
            return Vec::new();
        }
        if let Ok(ticket) = command.data.try_into() {
            board.notice(via, Notice::Returned(ticket));
        }
        self.settings.features.encode()
    }

    /// To a host that may not look, every slot is empty.
    fn shown_card(&self, board: &impl Board, via: Protocol, slot: u8) -> Icc {
        if self.may_look(via) && slot < board.slot_count() { board.card(slot) } else { Icc::Absent }
    }

    pub(super) fn answer_for_card(
        &mut self,
        board: &mut impl Board,
        via: Protocol,
        command: &ccid::Message<'_>,
        answer: CardAnswer,
    ) {
        let wrapping = if via == Protocol::Direct { CC_OVERHEAD } else { 0 };
        match answer {
            Ok(data) if data.len() + wrapping <= self.max_payload(via) => {
                self.reply(board, via, command, Outcome::Done, &data)
            }
            Ok(_) => self.reply(board, via, command, Outcome::Failed(error::OVERRUN), &[]),
            Err(code) => self.reply(board, via, command, Outcome::Failed(code), &[]),
        }
    }

    pub(super) fn reply(
        &mut self,
        board: &mut impl Board,
        via: Protocol,
        command: &ccid::Message<'_>,
        outcome: Outcome,
        data: &[u8],
    ) {
        let mut reply = command.reply(self.shown_card(board, via, command.slot), outcome, data);
        // `bProtocolNum`: T=1.
        reply.parameters[2] = u8::from(reply.kind == kind::PARAMETERS);
        let Ok(reply) = reply.encode() else { return };
        match via {
            Protocol::Direct => self.respond(board, CC, Status::DONE, &reply),
            Protocol::Ccid => self.emit(board, via, Endpoint::Response, reply),
        }
    }
}
