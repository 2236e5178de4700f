//! What a reader supplies to its link.

use alloc::vec::Vec;
use core::task::Poll;

use super::request::Instruction;
use crate::ccid::Icc;
use crate::class_cc::Ticket;
use crate::direct::Status;
use crate::{Endpoint, Key, KeyIndex, Protocol};

/// An ATR, a response APDU, or nothing after a power-off; or else a CCID [error](crate::ccid::error).
pub type CardAnswer = Result<Vec<u8>, u8>;

/// A reader's slots, as one host sees them.
pub trait Slots {
    /// How many there are.
    fn slot_count(&self) -> u8;

    /// Whether a slot has a card, and whether that has power. `slot` is below the count.
    fn card(&self, slot: u8) -> Icc;

    /// Acts on a card that is in. Only a card that has power gets an APDU or a power-off.
    fn use_card(&mut self, via: Protocol, slot: u8, action: CardAction<'_>) -> Poll<CardAnswer>;
}

/// What a host asks of a card.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CardAction<'a> {
    /// Power it, or reset it.
    PowerOn,
    /// Cut its power.
    PowerOff,
    /// Run this APDU. It has at least 4 bytes, or 1 with
    /// [`takes_native_commands`](super::Settings::takes_native_commands).
    Transmit(&'a [u8]),
}

/// The rest of a reader: its keys, its random generator, its way out, and its own instructions.
pub trait Board: Slots {
    /// Sixteen bytes that nobody can foresee. Without them, no host is authenticated.
    fn nonce(&mut self) -> Option<[u8; 16]>;

    /// The key that a host wants to prove, or the status that refuses the attempt.
    fn key(&mut self, via: Protocol, index: KeyIndex) -> Result<Key, Status>;

    /// Sends a whole frame. Each endpoint's frames must leave in this order.
    fn send(&mut self, via: Protocol, endpoint: Endpoint, frame: Vec<u8>);

    /// Runs an instruction that is not the link's own, such as class CONTROL or CHANGE_KEY. `access` is
    /// the key that the host has proved.
    fn instruction(
        &mut self,
        instruction: Instruction<'_>,
        access: Option<KeyIndex>,
    ) -> Poll<(Status, Vec<u8>)>;

    /// A slot's [`SlotFacts`](crate::class_cc::SlotFacts), encoded. An answer that is pending is given
    /// as that of the slot's card.
    fn describe_slot(&mut self, _via: Protocol, _slot: u8) -> Poll<CardAnswer> {
        Poll::Ready(Ok(Vec::new()))
    }

    /// The host wants T=`number` for a card that it has just powered. It learns the outcome from the
    /// slot's facts. An answer that is pending is given as that of the slot's card, with no data.
    fn choose_protocol(&mut self, _via: Protocol, _slot: u8, _number: u8) -> Poll<()> {
        Poll::Ready(())
    }

    /// Something has happened on a protocol.
    fn notice(&mut self, _via: Protocol, _notice: Notice) {}
}

/// What a [`Board`] is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The host has proved this key.
    Authenticated(KeyIndex),
    /// Its answer to the challenge was made with another key.
    WrongKey,
    /// Its session is over. Cut the power of its cards, or the next host finds their PINs presented.
    SessionEnded,
    /// Nobody waits for the pending answer any more. This is not about commands that run side by side.
    Abandoned,
    /// Nobody waits for the pending answer of this slot's card any more.
    SlotAbandoned(u8),
    /// The host is about to have this slot's card powered off, and says that it is still its user.
    SlotKept(u8),
    /// The host is done with this slot. If the card has power, a power-off follows.
    SlotReleased(u8),
    /// The host is about to have this slot's card powered, and wants it only if no other host has it.
    SlotWantedIfFree(u8),
    /// The host has come back, and its earlier connection, which had this ticket, is to be ended.
    Returned(Ticket),
}
