//! A host that does as it is told, right or wrong, and reports what it sees.
//!
//! This is its state and its connection. `authenticating`, `exchanges`, `frames` and `slots` add what it does.

use std::collections::VecDeque;
use std::time::Duration;

use secure_msg::ccid::{self, Icc, kind};
use secure_msg::mistakes::Sealer;
use secure_msg::{Key, Protocol, direct};

use super::stop::Result;
use crate::ErrorKind;
use crate::reader::options::Options;
use crate::transport::interface::Connector;
use crate::transport::wire::Wire;

/// What a probe has seen of the cards.
#[derive(Default)]
pub(super) struct CardNotes {
    /// Each slot's state, before the probe powered any card on or off.
    pub(super) first_states: Option<Vec<Icc>>,
    /// The slots whose cards echo, once they have been looked for.
    pub(super) echo_slots: Option<Vec<u8>>,
    pub(super) apdus_tried: usize,
}

pub(super) struct Probe<'a> {
    pub(super) connector: &'a dyn Connector,
    pub(super) options: &'a Options,
    pub(super) protocol: Protocol,
    pub(super) key: Key,
    pub(super) wire: Option<Wire>,
    pub(super) sealer: Option<Sealer>,
    pub(super) events: VecDeque<Vec<u8>>,
    /// As it travelled.
    pub(super) last_command_len: usize,
    pub(super) last_response: Vec<u8>,
    pub(super) steps: [u64; 3],
    sequence: u8,
    pub(super) slowest: Duration,
    pub(super) is_impatient: bool,
    /// False once the reader has shown that it leaves CCID plain on this line.
    pub(super) seals_ccid: bool,
    pub(super) cards: CardNotes,
}

impl<'a> Probe<'a> {
    pub(super) fn new(
        connector: &'a dyn Connector,
        options: &'a Options,
        protocol: Protocol,
        key: Key,
    ) -> Self {
        Self {
            connector,
            options,
            protocol,
            key,
            wire: None,
            sealer: None,
            events: VecDeque::new(),
            last_command_len: 0,
            last_response: Vec::new(),
            steps: [0; 3],
            sequence: 0,
            slowest: Duration::ZERO,
            is_impatient: false,
            seals_ccid: true,
            cards: CardNotes::default(),
        }
    }

    pub(super) async fn disconnect(&mut self) {
        self.sealer = None;
        if let Some(wire) = self.wire.take() {
            wire.close().await;
        }
    }

    /// On USB a reader's sessions outlast the connection.
    pub(super) async fn end_sessions(&mut self) {
        if let Some(wire) = &mut self.wire {
            wire.reset().await;
        }
        self.disconnect().await;
    }

    pub(super) async fn wire(&mut self) -> Result<&mut Wire> {
        let wire = match self.wire.take() {
            Some(wire) => wire,
            None => {
                let mut wire = Wire::connect(self.connector, &self.options.link.transport).await?;
                wire.open(self.protocol).await?;
                wire
            }
        };
        Ok(self.wire.insert(wire))
    }

    pub(super) fn next_sequence(&mut self) -> u8 {
        self.sequence = self.sequence.wrapping_add(1) % 0x80;
        self.sequence
    }

    /// One of the reader's instructions, as a plain frame.
    pub(super) fn command(&mut self, class: u8, code: u8, data: &[u8]) -> crate::Result<Vec<u8>> {
        let sequence = self.next_sequence();
        match self.protocol {
            Protocol::Direct => direct::Message::command(class, code, data).encode(),
            _ => ccid::Message::new(kind::ESCAPE, 0, sequence, &[&[class, code], data].concat())
                .encode(),
        }
        .map_err(|cause| ErrorKind::TooLong.with(cause.to_string()).caused_by(cause))
    }
}
