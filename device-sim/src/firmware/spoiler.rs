//! Puts a false status in place of a true answer, before the answer is sealed.

use std::sync::{Arc, Mutex, PoisonError};

use secure_msg::Protocol;
use secure_msg::ccid::{self, Outcome, kind};
use secure_msg::device::{Origin, Request};
use secure_msg::direct::{self, Status, class, protocol};

use crate::faults::{FalseAnswer, Lie, Subject, Timing};

pub(super) struct Spoiler {
    via: Protocol,
    /// Both protocols count commands together.
    faults: Arc<Mutex<Vec<FalseAnswer>>>,
    pending: Option<Pending>,
}

/// The running command, and what it is to be answered with.
struct Pending {
    lie: Lie,
    origin: Option<Origin>,
    slot_command: Option<ccid::Message<'static>>,
}

impl Spoiler {
    pub(super) fn new(via: Protocol, faults: Arc<Mutex<Vec<FalseAnswer>>>) -> Self {
        Self { via, faults, pending: None }
    }

    /// Counts a plain command. In place of one that is not to run, it returns a harmless one.
    pub(super) fn handle_command(&mut self, plain: Vec<u8>) -> Vec<u8> {
        let Some(request) = Request::parse(self.via, &plain) else { return plain };
        let origin = match request {
            Request::Reader(asked)
                if (asked.class, asked.code) == (class::PROTOCOL, protocol::TIME_EXTENSION_ACK) =>
            {
                return plain;
            }
            Request::Reader(asked) => Some(asked.origin),
            _ => None,
        };
        let header = |command: ccid::Message<'_>| {
            ccid::Message::new(command.kind, command.slot, command.sequence, &[])
        };
        let slot_command = request.slot_command().map(header);
        // Every fault counts the command, also when an earlier one strikes.
        let mut faults = self.faults.lock().unwrap_or_else(PoisonError::into_inner);
        let strikes: Vec<_> =
            faults.iter_mut().filter_map(|fault| fault.strike(subject_of(&request))).collect();
        self.pending = strikes.first().map(|&(lie, _)| Pending { lie, origin, slot_command });
        match strikes.first() {
            Some((_, Timing::InsteadOfRunning)) => {
                self.slot_status(slot_command.map_or(0, |command| command.slot))
            }
            _ => plain,
        }
    }

    /// Returns a plain response as it is to leave.
    pub(super) fn handle_response(&mut self, plain: Vec<u8>) -> Vec<u8> {
        if asks_for_time(self.via, &plain) {
            return plain;
        }
        let Some(Pending { lie, origin, slot_command }) = self.pending.take() else {
            return plain;
        };
        let (outcome, data) = match lie {
            Lie::Status(status) => {
                return origin.map_or(plain, |origin| origin.response(status, &[]));
            }
            Lie::CcidError(code) => (Outcome::Failed(code), Vec::new()),
            Lie::StatusWord(word) => (Outcome::Done, word.bytes().into()),
        };
        // Over Direct, the CCID message comes after a header and a status.
        let start =
            if self.via == Protocol::Direct { Protocol::Direct.header_len() + 1 } else { 0 };
        let (Some(command), Ok(truth)) = (slot_command, ccid::Message::parse(&plain[start..]))
        else {
            return plain;
        };
        let reply = command.reply(truth.icc(), outcome, &data).encode().unwrap_or_default();
        match origin {
            Some(origin) => origin.response(Status::DONE, &reply),
            None => reply,
        }
    }

    fn slot_status(&self, slot: u8) -> Vec<u8> {
        let command =
            ccid::Message::new(kind::GET_SLOT_STATUS, slot, 0, &[]).encode().unwrap_or_default();
        match self.via {
            Protocol::Direct => {
                direct::Message::command(class::CC, 0, &command).encode().unwrap_or_default()
            }
            _ => command,
        }
    }
}

fn asks_for_time(via: Protocol, response: &[u8]) -> bool {
    match via {
        Protocol::Direct => direct::Message::parse(response)
            .is_ok_and(|message| Status(message.code) == Status::MORE_TIME),
        _ => ccid::Message::parse(response)
            .is_ok_and(|message| message.outcome() == Outcome::MoreTime),
    }
}

fn subject_of(request: &Request<'_>) -> Subject {
    let slot_command = request.slot_command();
    let apdu = slot_command.filter(|command| command.kind == kind::XFR_BLOCK);
    Subject {
        has_status: matches!(request, Request::Reader(_)),
        kind: slot_command.map(|command| command.kind),
        instruction: apdu.and_then(|command| command.data.get(1).copied()),
    }
}
