//! The thread that makes one reader's PC/SC calls.

use std::ffi::CString;
use std::sync::mpsc as blocking;
use std::time::Duration;

use secure_msg::apdu::Command;
use secure_msg::ccid::{Icc, Message, Outcome, SlotChange, error, kind};
use secure_msg::direct::Status;
use secure_msg::{Endpoint, Protocol, Wiped};
use tokio::sync::mpsc;
use zeroize::Zeroizing;

use super::codes::Code;
use super::ffi::{Card, Context, Presence, Share};
use super::search::{ESCAPE, choose, text};
use crate::transport::interface::Fragment;
use crate::{ErrorKind, Result};

/// How often the card's presence is looked at.
const TICK: Duration = Duration::from_millis(200);

pub(super) struct Worker {
    context: Context,
    name: CString,
    presence: Presence,
    /// Whether a card has moved since the link was last told.
    has_card_moved: bool,
    card: Option<Card>,
}

impl Worker {
    pub(super) fn find(wanted: &str) -> Result<Self> {
        let context = Context::establish()?;
        let name = choose(&context, wanted)?;
        Ok(Self {
            presence: context.presence(&name).map_err(Code::into_error)?,
            context,
            name,
            has_card_moved: false,
            card: None,
        })
    }

    pub(super) fn name(&self) -> String {
        text(&self.name)
    }

    pub(super) fn run(
        mut self,
        commands: &blocking::Receiver<Zeroizing<Vec<u8>>>,
        sink: &mpsc::Sender<Result<Fragment>>,
    ) {
        let send = |endpoint, bytes| {
            sink.blocking_send(Ok(Fragment::new(Protocol::Ccid, endpoint, bytes)))
        };
        loop {
            let response = match commands.recv_timeout(TICK) {
                Ok(command) => self.answer(&command).map(Some),
                Err(blocking::RecvTimeoutError::Timeout) => {
                    self.look().map(|()| None).map_err(Code::into_error)
                }
                Err(blocking::RecvTimeoutError::Disconnected) => return,
            };
            if self.has_card_moved {
                self.has_card_moved = false;
                let present = self.icc() != Icc::Absent;
                let changed = true;
                let _ =
                    send(Endpoint::Event, SlotChange::encode(&[SlotChange::new(present, changed)]));
            }
            match response {
                Ok(Some(frame)) => drop(send(Endpoint::Response, frame)),
                Ok(None) => {}
                Err(error) => {
                    let _ = sink.blocking_send(Err(error));
                    return;
                }
            }
        }
    }

    fn look(&mut self) -> Result<(), Code> {
        match self.context.presence(&self.name)? {
            Presence::Gone => return Err(Code::READER_UNAVAILABLE),
            now if now == self.presence => {}
            now => {
                self.presence = now;
                self.has_card_moved = true;
                self.card = None;
            }
        }
        Ok(())
    }

    fn icc(&self) -> Icc {
        match (&self.card, self.presence) {
            (Some(_), _) => Icc::Active,
            (None, Presence::There { has_card: true, .. }) => Icc::Inactive,
            _ => Icc::Absent,
        }
    }

    fn answer(&mut self, frame: &[u8]) -> Result<Vec<u8>> {
        let broken =
            |cause: secure_msg::Error| ErrorKind::Protocol.with(cause.to_string()).caused_by(cause);
        let command = Message::parse(frame).map_err(broken)?;
        let result = match (command.kind, &self.card) {
            (kind::GET_SLOT_STATUS, _) => self.look().map(|()| Vec::new()),
            (kind::ESCAPE, _) => self.escape(command.data),
            (kind::POWER_ON, _) => self.power_on(),
            (kind::POWER_OFF, _) => {
                self.card = None;
                Ok(Vec::new())
            }
            (kind::XFR_BLOCK, Some(card)) if card.is_t0() => {
                card.transmit(without_le(command.data))
            }
            (kind::XFR_BLOCK, Some(card)) => card.transmit(command.data),
            _ => Err(Code::UNPOWERED_CARD),
        };
        let (outcome, data) = match result {
            Ok(data) => (Outcome::Done, data),
            Err(Code::SHARING_VIOLATION) => (Outcome::Failed(error::SLOT_BUSY), Vec::new()),
            Err(code) if code.ends_session() => return Err(code.into_error()),
            Err(Code(number)) => {
                tracing::debug!("PC/SC: the error {number:08X}");
                self.card = None;
                self.look().map_err(Code::into_error)?;
                (Outcome::Failed(error::ICC_MUTE), Vec::new())
            }
        };
        command.reply(self.icc(), outcome, &Wiped::from(data)).encode().map_err(broken)
    }

    /// Runs an instruction by SCardControl, which needs no card.
    fn escape(&self, instruction: &[u8]) -> Result<Vec<u8>, Code> {
        let answer = match &self.card {
            Some(card) => card.control(ESCAPE, instruction),
            None => self
                .context
                .connect(&self.name, Share::Direct)
                .and_then(|reader| reader.control(ESCAPE, instruction)),
        };
        match answer {
            Err(code) if code.ends_session() => Err(code),
            Err(Code::SHARING_VIOLATION) => Ok(vec![Status::BUSY.0]),
            // A driver that passes nothing on is no reason to let go of the card.
            answer => Ok(answer.unwrap_or_default()),
        }
    }

    /// Another program's APDU in the middle of a session would end it, so the card is held alone.
    fn power_on(&mut self) -> Result<Vec<u8>, Code> {
        self.card = None;
        self.look()?;
        let mut card = match self.context.connect(&self.name, Share::Exclusive) {
            // Browsers and the like keep a shared handle for as long as they run. A transaction keeps
            // them out instead.
            Err(Code::SHARING_VIOLATION) => {
                let card = self.context.connect(&self.name, Share::Shared)?;
                card.begin_transaction()?;
                card
            }
            exclusive => exclusive?,
        };
        // The card has kept its power, and with it the last program's PIN.
        let atr = card.reset()?;
        self.card = Some(card);
        Ok(atr)
    }
}

/// T=0 has no place for both data and Le, and pcsc-lite leaves that to its caller. The card announces
/// its answer with `61xx` instead.
fn without_le(apdu: &[u8]) -> &[u8] {
    match Command::parse(apdu) {
        Ok(Command { data: [_, ..], le: Some(_), extended: false, .. }) => &apdu[..apdu.len() - 1],
        _ => apdu,
    }
}
