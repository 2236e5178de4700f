//! The card's output, and how RECV and SEND hand it over.

use std::collections::VecDeque;

use secure_msg::apdu::{Response, StatusWord};
use secure_msg::tls_se::MAX_OUTPUT;

use super::engine::Flight;

pub(super) struct Outbox {
    pub(super) t0: bool,
    parts: VecDeque<Vec<u8>>,
    last_status: StatusWord,
}

impl Outbox {
    pub(super) fn for_t0() -> Self {
        Self { t0: true, ..Self::for_t1() }
    }

    pub(super) fn for_t1() -> Self {
        Self { t0: false, parts: VecDeque::new(), last_status: StatusWord::OK }
    }

    pub(super) fn clear(&mut self) {
        self.parts.clear();
    }

    /// Takes the output of a RECV, and returns that RECV's answer.
    pub(super) fn fill(&mut self, flight: Flight, last_status: StatusWord) -> Response {
        let parts = flight.iter().flat_map(|message| message.chunks(MAX_OUTPUT));
        self.parts = parts.map(<[u8]>::to_vec).collect();
        self.last_status = last_status;
        match self.parts.front() {
            None => last_status.into(),
            Some(part) if self.t0 => StatusWord::new(0x61, part.len() as u8).into(),
            // The applet gives no part of a long message on the RECV itself.
            Some(part) if flight[0].len() > MAX_OUTPUT => announce(part).into(),
            Some(_) => self.next_part(),
        }
    }

    pub(super) fn send(&mut self, le: Option<usize>) -> Response {
        match self.parts.front() {
            None => StatusWord::OK.into(),
            Some(part) if le != Some(part.len()) => StatusWord::new(0x6C, part.len() as u8).into(),
            Some(_) => self.next_part(),
        }
    }

    fn next_part(&mut self) -> Response {
        let part = self.parts.pop_front().unwrap_or_default();
        Response::new(part, self.parts.front().map_or(self.last_status, |next| announce(next)))
    }
}

fn announce(part: &[u8]) -> StatusWord {
    StatusWord::new(0x9F, part.len() as u8)
}
