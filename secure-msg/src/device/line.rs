//! A link on a byte stream, in the serial framing.

use alloc::vec::Vec;

use super::authenticator::Authenticator;
use super::board::Board;
use super::link::Link;
use crate::direct::Status;
use crate::line_control::{Control, request, status};
use crate::stream::{Decoder, Packet};
use crate::{Endpoint, Error, Protocol, Wiped};

/// Finds a host's frames in a byte stream, and answers CCID's control requests.
///
/// The board writes each of its frames with [`encode_frame`](crate::stream::encode_frame).
pub struct Line {
    decoder: Decoder,
    /// How much of a frame that is too long has still to pass.
    to_discard: usize,
}

impl Line {
    /// It holds at most `limit` bytes of a packet, beyond those of one call. A longer one is refused.
    pub fn new(limit: usize) -> Self {
        let mut line = Self { decoder: Decoder::default(), to_discard: 0 };
        line.set_limit(limit);
        line
    }

    /// Changes the limit.
    pub fn set_limit(&mut self, limit: usize) {
        self.decoder.set_limit(limit);
    }

    /// Takes the next bytes of the stream. Call [`step`](Self::step) afterwards, until it gives `None`.
    pub fn handle_bytes(&mut self, bytes: &[u8]) {
        let discarded = self.to_discard.min(bytes.len());
        self.to_discard -= discarded;
        self.decoder.handle_bytes(&bytes[discarded..]);
    }

    /// Gives the link the next packet, if one is whole. Returns bytes to write as they are, often none.
    pub fn step(
        &mut self,
        link: &mut Link<impl Authenticator>,
        board: &mut impl Board,
    ) -> Option<Vec<u8>> {
        match self.decoder.poll_packet() {
            Ok(None) => return None,
            Ok(Some(Packet::ControlRequest(frame))) => return Some(answer_control(link, &frame)),
            // The link judges whether a frame is marked as a command.
            Ok(Some(
                Packet::Frame(via @ Protocol::Direct, _, frame)
                | Packet::Frame(via, Endpoint::Command, frame),
            )) => {
                link.handle_command(board, via, &Wiped::from(frame));
            }
            Ok(Some(_)) => link.refuse(board, Protocol::Ccid, &[], Status::PROTOCOL),
            Err(garbled) => {
                let held = self.decoder.held();
                let is_too_long = matches!(garbled.cause, Error::TooLong { .. });
                let start = held.get(garbled.protocol as usize + 1..).unwrap_or_default();
                link.refuse(
                    board,
                    garbled.protocol,
                    start,
                    if is_too_long { Status::OVERFLOW } else { Status::PROTOCOL },
                );
                self.to_discard = garbled.len.saturating_sub(held.len());
                self.decoder.skip(garbled.len);
            }
        }
        Some(Vec::new())
    }

    /// Whether a packet has begun and not ended.
    pub fn is_in_packet(&self) -> bool {
        self.to_discard > 0 || !self.decoder.is_empty()
    }

    /// The line has been [quiet](crate::stream::QUIET) for a while. A packet that has begun was noise,
    /// or its host has stopped. Call [`step`](Self::step) afterwards.
    pub fn handle_quiet(&mut self, link: &mut Link<impl Authenticator>, board: &mut impl Board) {
        self.to_discard = 0;
        if !self.decoder.is_empty() && !self.decoder.resynchronise() {
            link.refuse(board, self.decoder.protocol_begun(), &[], Status::PROTOCOL);
            self.decoder.skip(usize::MAX);
        }
    }
}

fn answer_control(link: &mut Link<impl Authenticator>, frame: &[u8]) -> Vec<u8> {
    let answer = match Control::parse(frame) {
        Some(asked @ Control { request: request::STATUS, .. }) => asked.answer(status::OK, &[]),
        Some(asked @ Control { request: request::SET_CONFIGURATION, .. }) => {
            let is_started = asked.value != [0, 0];
            link.settings.notifies_ccid = is_started && asked.status & 1 != 0;
            asked.answer(if is_started { status::STARTED } else { status::OK }, &[])
        }
        _ => Control::error_report(status::UNKNOWN_REQUEST),
    };
    let mut bytes = Vec::new();
    Packet::ControlReply(answer.encode()).encode(&mut bytes);
    bytes
}
