//! The instructions that belong to the link itself.

use core::mem;
use core::task::Poll;

use super::{Asked, Authenticator, Board, Link, Manner, Notice, Origin, Turn};
use crate::class_cc::{ALONE, SIDE_BY_SIDE};
use crate::device::request::Instruction;
use crate::direct::{Status, class, protocol};
use crate::{KeyIndex, Protocol, auth};

impl<A: Authenticator> Link<A> {
    pub(super) fn handle_instruction(
        &mut self,
        board: &mut impl Board,
        instruction: Instruction<'_>,
    ) {
        let Instruction { origin, class, code, data } = instruction;
        let via = origin.protocol();
        let is_direct = via == Protocol::Direct;
        let status = match (class, code) {
            (class::PROTOCOL, protocol::AUTHENTICATE) => match self.challenge(board, via, data) {
                Ok(challenge) => return self.respond(board, origin, Status::FOLLOWING, &challenge),
                Err(status) => status,
            },
            (class::PROTOCOL, protocol::FOLLOWING) => return self.verify(board, origin, data),
            (class::PROTOCOL, protocol::TIME_EXTENSION_ACK) if is_direct && self.is_busy(via) => {
                return self.take_turn(board);
            }
            (class::PROTOCOL, protocol::CANCEL) if self.is_busy(via) => {
                self.abandon_job(board, via);
                Status::CANCELLED
            }
            (class::CC, SIDE_BY_SIDE)
                if is_direct && self.runs_side_by_side() && self.may_look(via) =>
            {
                return self.handle_class_cc(board, data, Manner::SideBySide);
            }
            _ if self.is_busy(via) => Status::BUSY,
            (class::PROTOCOL, protocol::PING) => Status::DONE,
            _ if !self.may_look(via) => Status::DENIED,
            (class::PROTOCOL, protocol::POLL_EVENT) => Status::DONE,
            (class::PROTOCOL, protocol::CANCEL) => self.cancel_slot_job(board, origin),
            (class::PROTOCOL, protocol::PING_EVENT) => {
                if is_direct {
                    self.raise(board, class, code, &[]);
                }
                Status::DONE
            }
            (class::PROTOCOL, protocol::TIME_EXTENSION_ACK) => Status::BAD_PARAMETERS,
            (class::ECHO, _) => return self.respond(board, origin, Status(code), data),
            (class::CC, _) if is_direct && self.settings.has_class_cc => match code {
                ALONE => return self.handle_class_cc(board, data, Manner::Alone),
                _ => Status::UNKNOWN_INSTRUCTION,
            },
            _ => return self.pass_on(board, instruction),
        };
        self.respond(board, origin, status, &[]);
    }

    fn runs_side_by_side(&self) -> bool {
        self.settings.has_class_cc && self.settings.features.busy_slots > 0
    }

    /// In an Escape, CANCEL is for the command of that Escape's slot.
    fn cancel_slot_job(&mut self, board: &mut impl Board, origin: Origin) -> Status {
        let Origin::Escape { slot, .. } = origin else { return Status::DONE };
        let was_running = self
            .abandon_slot_jobs(board, |job| job.via == Protocol::Ccid && job.command.slot == slot);
        if was_running { Status::CANCELLED } else { Status::DONE }
    }

    fn pass_on(&mut self, board: &mut impl Board, instruction: Instruction<'_>) {
        let (origin, via) = (instruction.origin, instruction.origin.protocol());
        match board.instruction(instruction, self.access(via)) {
            Poll::Ready((status, data)) => self.respond(board, origin, status, &data),
            Poll::Pending => self.begin_job(via, Asked::Instruction(origin)),
        }
    }

    fn challenge(
        &mut self,
        board: &mut impl Board,
        via: Protocol,
        data: &[u8],
    ) -> Result<[u8; 16], Status> {
        self.end_session(board, via);
        let &[mode, index] = data else { return Err(Status::BAD_LENGTH) };
        let (auth::MODE_AES128, Some(index)) = (mode, KeyIndex::from_byte(index)) else {
            return Err(Status::BAD_PARAMETERS);
        };
        let (key, nonce) = (board.key(via, index)?, board.nonce().ok_or(Status::INTERNAL)?);
        Ok(self.authenticator(via).challenge(index, &key, nonce))
    }

    fn verify(&mut self, board: &mut impl Board, origin: Origin, answer: &[u8]) {
        let via = origin.protocol();
        // An answer that comes inside a session ends it, and the board has to hear of that.
        if self.access(via).is_some() {
            self.end_session(board, via);
        }
        match self.authenticator(via).verify(answer) {
            Ok(proof) => {
                // The proof is the last plain frame.
                self.respond(board, origin, Status::DONE, &proof);
                let seals = via == Protocol::Direct || self.settings.seals_ccid;
                self.authenticator(via).start(seals);
                if let Some(index) = self.access(via) {
                    board.notice(via, Notice::Authenticated(index));
                }
            }
            Err(status) => {
                self.end_session(board, via);
                if status == Status::AUTHENTICATION {
                    board.notice(via, Notice::WrongKey);
                }
                self.respond(board, origin, status, &[]);
            }
        }
    }

    /// The host has answered Direct's request for more time.
    fn take_turn(&mut self, board: &mut impl Board) {
        if let Some(job) = &mut self.jobs[Protocol::Direct as usize]
            && let Turn::Hosts { held: Some(reply) } = mem::replace(&mut job.turn, Turn::Ours)
        {
            self.finish(board, Protocol::Direct, reply);
        }
    }
}
