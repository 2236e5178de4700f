//! One host's link: commands in, responses and events out.

mod instructions;
mod slots;

use alloc::vec::Vec;

use self::slots::Manner;
use super::authenticator::{Authenticator, SoundAuthenticator};
use super::board::{Board, CardAnswer, Notice};
use super::request::{Origin, Request};
use crate::ccid::{self, Outcome, kind};
use crate::class_cc::Features;
use crate::direct::{self, Status, class};
use crate::{Endpoint, KeyIndex, Protocol, Wiped};

const PROTOCOLS: [Protocol; 2] = [Protocol::Direct, Protocol::Ccid];
const CC: Origin = Origin::Direct { class: class::CC };

/// The reader's end of the link to one host, with a session for each protocol.
pub struct Link<A = SoundAuthenticator> {
    /// They may be changed between two commands.
    pub settings: Settings,
    authenticators: [A; 2],
    /// By protocol: the one command that does not run side by side.
    jobs: [Option<Job>; 2],
    slot_jobs: Vec<SlotJob>,
    /// A host that speaks CCID alone on a shared line must not be sent Direct events.
    has_heard_direct: bool,
}

/// What a [`Link`] offers. The default seals everything, and tells an unauthenticated host nothing.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Settings {
    /// Direct carries slots, in class `CC`.
    pub has_class_cc: bool,
    /// CCID is sealed after an authentication. On USB it must not be.
    pub seals_ccid: bool,
    /// CCID's slot changes are sent. On a byte stream the host turns them on.
    pub notifies_ccid: bool,
    /// What a host may do before it has authenticated.
    pub strangers: Strangers,
    /// What class `CC` announces. With more than one busy slot, CCID takes as many commands at once, and
    /// a USB descriptor should say so in `bMaxCCIDBusySlots`.
    pub features: Features,
    /// Commands of 1 to 3 bytes reach the card. They are no APDUs, but a DESFire card has such.
    pub takes_native_commands: bool,
}

/// What a host may do before it has authenticated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strangers {
    /// Ping, and authenticate.
    Authenticate,
    /// Also give instructions, and learn which slots hold a card.
    Look,
    /// Also use the cards.
    UseCards,
}

/// The answer that was pending.
#[non_exhaustive]
pub enum Reply {
    /// To [`Slots::use_card`](super::Slots::use_card).
    Card(CardAnswer),
    /// To [`Board::instruction`].
    Instruction(Status, Vec<u8>),
}

/// A command that the board is working on.
struct Job {
    asked: Asked,
    turn: Turn,
}

/// A command that a card is working on, side by side with others.
struct SlotJob {
    via: Protocol,
    command: ccid::Message<'static>,
}

#[derive(Clone, Copy)]
enum Asked {
    Card(ccid::Message<'static>),
    Instruction(Origin),
}

/// Direct is half duplex: after STA `F0` nothing may follow until the host has answered it.
enum Turn {
    Ours,
    Hosts { held: Option<Reply> },
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            has_class_cc: true,
            seals_ccid: true,
            notifies_ccid: false,
            strangers: Strangers::Authenticate,
            features: Features::default(),
            takes_native_commands: false,
        }
    }
}

impl Link {
    /// Starts with no session.
    pub fn new(settings: Settings) -> Self {
        Self::with_authenticators(settings, SoundAuthenticator::new)
    }
}

impl<A: Authenticator> Link<A> {
    /// For a test tool: each protocol's frames pass what `make` returns for it.
    pub fn with_authenticators(settings: Settings, make: impl FnMut(Protocol) -> A) -> Self {
        Self {
            settings,
            authenticators: PROTOCOLS.map(make),
            jobs: [None, None],
            slot_jobs: Vec::new(),
            has_heard_direct: false,
        }
    }

    /// A protocol's authenticator.
    pub fn authenticator(&mut self, via: Protocol) -> &mut A {
        &mut self.authenticators[via as usize]
    }

    /// The key that the host has proved on a protocol.
    pub fn access(&self, via: Protocol) -> Option<KeyIndex> {
        self.authenticators[via as usize].access()
    }

    /// Takes one whole frame from the command endpoint.
    pub fn handle_command(&mut self, board: &mut impl Board, via: Protocol, wire: &[u8]) {
        self.has_heard_direct |= via == Protocol::Direct;
        let plain = match self.authenticator(via).admit(wire) {
            Ok(plain) => Wiped::from(plain),
            Err(status) => return self.refuse(board, via, wire, status),
        };
        match Request::parse(via, &plain) {
            Some(Request::Reader(instruction)) => self.handle_instruction(board, instruction),
            Some(Request::Slot(command)) => {
                let is_side_by_side = self.settings.features.busy_slots > 1;
                let manner = if is_side_by_side { Manner::SideBySide } else { Manner::Alone };
                self.handle_slot_command(board, via, &command, manner)
            }
            None => self.refuse(board, via, wire, Status::PROTOCOL),
        }
    }

    /// Ends the session for a frame that cannot be taken, and says so in plain. `start` is as much of
    /// that frame as is known.
    pub fn refuse(&mut self, board: &mut impl Board, via: Protocol, start: &[u8], status: Status) {
        self.end_session(board, via);
        self.respond(board, Origin::of_refused(via, start), status, &[]);
    }

    /// Wipes a protocol's keys, and gives up its pending answers.
    pub fn end_session(&mut self, board: &mut impl Board, via: Protocol) {
        let had_session = self.access(via).is_some();
        self.authenticator(via).forget();
        self.abandon_job(board, via);
        self.abandon_slot_jobs(board, |job| job.via == via);
        if had_session {
            board.notice(via, Notice::SessionEnded);
        }
    }

    /// The host has gone.
    pub fn handle_disconnect(&mut self, board: &mut impl Board) {
        PROTOCOLS.into_iter().for_each(|via| self.end_session(board, via));
        self.has_heard_direct = false;
    }

    /// Sends the answer that was pending on a protocol.
    pub fn finish(&mut self, board: &mut impl Board, via: Protocol, reply: Reply) {
        let Some(job) = &mut self.jobs[via as usize] else { return };
        if let Turn::Hosts { held } = &mut job.turn {
            *held = Some(reply);
            return;
        }
        let asked = job.asked;
        self.jobs[via as usize] = None;
        match (asked, reply) {
            (Asked::Card(command), Reply::Card(answer)) => {
                self.answer_for_card(board, via, &command, answer)
            }
            (
                Asked::Instruction(Origin::Escape { slot, sequence }),
                Reply::Instruction(status, data),
            ) => {
                let escape = ccid::Message::new(kind::ESCAPE, slot, sequence, &[]);
                self.answer_for_card(board, via, &escape, Ok([&[status.0], &data[..]].concat()));
            }
            (Asked::Instruction(origin), Reply::Instruction(status, data)) => {
                self.respond(board, origin, status, &data)
            }
            _ => self.refuse(board, via, &[], Status::INTERNAL),
        }
    }

    /// Asks the host for more time for each pending answer.
    pub fn handle_tick(&mut self, board: &mut impl Board) {
        for at in 0..self.slot_jobs.len() {
            let SlotJob { via, command } = self.slot_jobs[at];
            self.reply(board, via, &command, Outcome::MoreTime, &[]);
        }
        for via in PROTOCOLS {
            let Some(Job { asked, turn: turn @ Turn::Ours }) = &mut self.jobs[via as usize] else {
                continue;
            };
            if via == Protocol::Direct {
                *turn = Turn::Hosts { held: None };
            }
            match *asked {
                Asked::Instruction(Origin::Escape { slot, sequence }) => {
                    let escape = ccid::Message::new(kind::ESCAPE, slot, sequence, &[]);
                    self.reply(board, via, &escape, Outcome::MoreTime, &[]);
                }
                Asked::Instruction(origin) => self.respond(board, origin, Status::MORE_TIME, &[]),
                Asked::Card(_) if via == Protocol::Direct => {
                    self.respond(board, CC, Status::MORE_TIME, &[])
                }
                Asked::Card(command) => self.reply(board, via, &command, Outcome::MoreTime, &[]),
            }
        }
    }

    /// Sends an event over Direct, if the host may hear it.
    pub fn raise(&mut self, board: &mut impl Board, class: u8, kind: u8, data: &[u8]) {
        if self.has_heard_direct
            && self.may_look(Protocol::Direct)
            && let Ok(event) = direct::Message::event(class, kind, data).encode()
        {
            self.emit(board, Protocol::Direct, Endpoint::Event, event);
        }
    }

    fn may_look(&self, via: Protocol) -> bool {
        self.access(via).is_some() || self.settings.strangers != Strangers::Authenticate
    }

    fn is_busy(&self, via: Protocol) -> bool {
        self.jobs[via as usize].is_some()
    }

    fn begin_job(&mut self, via: Protocol, asked: Asked) {
        self.jobs[via as usize] = Some(Job { asked, turn: Turn::Ours });
    }

    fn abandon_job(&mut self, board: &mut impl Board, via: Protocol) {
        let Some(job) = self.jobs[via as usize].take() else { return };
        board.notice(via, Notice::Abandoned);
        if let Asked::Card(command) = job.asked {
            board.notice(via, Notice::SlotAbandoned(command.slot));
        }
    }

    /// Returns whether there was any.
    fn abandon_slot_jobs(
        &mut self,
        board: &mut impl Board,
        is_over: impl Fn(&SlotJob) -> bool,
    ) -> bool {
        let before = self.slot_jobs.len();
        for job in self.slot_jobs.iter().filter(|job| is_over(job)) {
            board.notice(job.via, Notice::SlotAbandoned(job.command.slot));
        }
        self.slot_jobs.retain(|job| !is_over(job));
        self.slot_jobs.len() < before
    }

    fn max_payload(&self, via: Protocol) -> usize {
        via.max_payload(self.authenticators[via as usize].is_sealing())
    }

    fn respond(&mut self, board: &mut impl Board, origin: Origin, status: Status, data: &[u8]) {
        let via = origin.protocol();
        let plain = if data.len() < self.max_payload(via) {
            origin.response(status, data)
        } else {
            origin.response(Status::OVERFLOW, &[])
        };
        self.emit(board, via, Endpoint::Response, plain);
    }

    fn emit(&mut self, board: &mut impl Board, via: Protocol, endpoint: Endpoint, plain: Vec<u8>) {
        if let Some(frame) = self.authenticator(via).emit(endpoint, plain) {
            board.send(via, endpoint, frame);
        }
    }
}
