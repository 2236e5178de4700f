//! The reader's slot and its instructions. Put your own card interface in place of the echo card.

use alloc::vec::Vec;
use core::mem;
use core::task::Poll;

use secure_msg::apdu::{Command, StatusWord};
use secure_msg::atr::Atr;
use secure_msg::ccid::{Icc, error};
use secure_msg::device::{Board, CardAction, CardAnswer, Instruction, Notice, Slots};
use secure_msg::direct::{Status, class, control, item};
use secure_msg::stream::encode_frame;
use secure_msg::{Endpoint, Key, KeyIndex, Protocol};

use crate::hardware::Hardware;

/// An instruction of this example's own, in class CONTROL: `00` pulls the card out, and `01` puts it in.
const MOVE_CARD: u8 = 0xF1;
/// Start byte, endpoint, checksum, and the header that a CCID event gets on a line.
const FRAMING: usize = 12;

pub(crate) struct Reader<H> {
    pub(crate) hardware: H,
    card: Icc,
    has_moved: bool,
}

impl<H: Hardware> Reader<H> {
    pub(crate) fn new(hardware: H) -> Self {
        Self { hardware, card: Icc::Inactive, has_moved: false }
    }

    pub(crate) fn take_movement(&mut self) -> bool {
        mem::take(&mut self.has_moved)
    }
}

impl<H> Slots for Reader<H> {
    fn slot_count(&self) -> u8 {
        1
    }

    fn card(&self, _: u8) -> Icc {
        self.card
    }

    fn use_card(&mut self, _: Protocol, _: u8, action: CardAction<'_>) -> Poll<CardAnswer> {
        self.card = if action == CardAction::PowerOff { Icc::Inactive } else { Icc::Active };
        Poll::Ready(match action {
            CardAction::PowerOn => Atr::build(true, b"echo").map_err(|_| error::ICC_MUTE),
            CardAction::PowerOff => Ok(Vec::new()),
            CardAction::Transmit(apdu) => Ok(match Command::parse(apdu) {
                Ok(command) => [command.data, &StatusWord::OK.bytes()].concat(),
                Err(_) => StatusWord::WRONG_LENGTH.bytes().into(),
            }),
        })
    }
}

impl<H: Hardware> Board for Reader<H> {
    fn nonce(&mut self) -> Option<[u8; 16]> {
        self.hardware.random()
    }

    fn key(&mut self, _: Protocol, index: KeyIndex) -> Result<Key, Status> {
        Ok(self.hardware.key(index))
    }

    fn send(&mut self, via: Protocol, endpoint: Endpoint, frame: Vec<u8>) {
        let mut packet = Vec::with_capacity(frame.len() + FRAMING);
        encode_frame(via, endpoint, &frame, &mut packet);
        self.hardware.write(&packet);
    }

    fn instruction(
        &mut self,
        asked: Instruction<'_>,
        _: Option<KeyIndex>,
    ) -> Poll<(Status, Vec<u8>)> {
        let answer = match (asked.class, asked.code, asked.data) {
            (class::CONTROL, control::GET_DATA, [item::SLOT_COUNT]) => {
                Ok([self.slot_count()].into())
            }
            (class::CONTROL, control::GET_DATA, &[item]) => {
                self.hardware.item(item).ok_or(Status::BAD_PARAMETERS)
            }
            (class::CONTROL, MOVE_CARD, &[is_in @ (0 | 1)]) => {
                self.card = if is_in == 1 { Icc::Inactive } else { Icc::Absent };
                self.has_moved = true;
                Ok(Vec::new())
            }
            (class::CONTROL | class::PROTOCOL, ..) => Err(Status::UNKNOWN_INSTRUCTION),
            _ => Err(Status::UNKNOWN_CLASS),
        };
        Poll::Ready(match answer {
            Ok(data) => (Status::DONE, data),
            Err(status) => (status, Vec::new()),
        })
    }

    fn notice(&mut self, _: Protocol, notice: Notice) {
        if notice == Notice::SessionEnded && self.card == Icc::Active {
            self.card = Icc::Inactive;
        }
    }
}
