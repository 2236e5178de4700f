//! The thread that makes one reader's PC/SC calls.

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc as blocking};
use std::time::{Duration, Instant};

use secure_msg::apdu::Command;
use secure_msg::ccid::{Icc, Message, Outcome, SlotChange, error, kind};
use secure_msg::class_cc::{ASKS_FOR_FACTS, SlotFacts};
use secure_msg::direct::Status;
use secure_msg::{Endpoint, Protocol, Wiped};
use tokio::sync::mpsc;
use zeroize::Zeroizing;

use super::apdu_limit;
use super::codes::Code;
use super::ffi::{Card, Context, IS_PCSC_LITE, Presence, Share};
use super::following::Following;
use super::hold::{BUSY_TIME, Hold, WAKING_TIME};
use super::names::text;
use super::search::ESCAPE;
use super::threads::Waiter;
use crate::text::without_reader_numbers;
use crate::transport::interface::Fragment;
use crate::{ErrorKind, Result};

/// How often the card's presence is looked at.
const TICK: Duration = Duration::from_millis(200);
/// How long a card that we have given up is left alone, so that a program that waits gets its turn.
const OTHERS_TURN: Duration = Duration::from_secs(1);
/// How long a question about the reader waits for another program's transaction.
const QUESTION_TIME: Duration = Duration::from_millis(500);

pub(super) struct Worker {
    /// It comes first, so that the card is reset before anything else is let go.
    hold: Option<Hold>,
    context: Context,
    following: Arc<Following>,
    name: CString,
    presence: Presence,
    /// Whether a card has moved since the link was last told.
    has_card_moved: bool,
    yield_after: Option<Duration>,
    others_turn_ends: Instant,
    waiter: Waiter,
    apdu_limit: ApduLimit,
}

enum ApduLimit {
    Unasked,
    Told(Option<u32>),
}

/// The worker's ends of its transport.
pub(super) struct Channels {
    pub(super) commands: blocking::Receiver<Zeroizing<Vec<u8>>>,
    pub(super) sink: mpsc::Sender<Result<Fragment>>,
    pub(super) is_closed: Arc<AtomicBool>,
}

impl Channels {
    /// Whether the link has given up. A command that it has left behind must not run.
    fn is_abandoned(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed) || self.sink.is_closed()
    }

    fn send(&self, endpoint: Endpoint, bytes: Vec<u8>) {
        let _ = self.sink.blocking_send(Ok(Fragment::new(Protocol::Ccid, endpoint, bytes)));
    }
}

impl Worker {
    /// `None` if the reader is not there.
    pub(super) fn new(
        context: Context,
        following: Arc<Following>,
        yield_after: Option<Duration>,
    ) -> Result<Option<Self>> {
        let listed = context.readers().map_err(Code::into_error)?;
        let Some(name) = following.begin_session(&listed) else { return Ok(None) };
        let mut worker = Self {
            hold: None,
            context,
            following,
            name,
            presence: Presence::Gone,
            has_card_moved: false,
            yield_after,
            others_turn_ends: Instant::now(),
            waiter: Waiter::default(),
            apdu_limit: ApduLimit::Unasked,
        };
        worker.presence = worker.context.presence(&worker.name).map_err(Code::into_error)?;
        Ok((worker.presence != Presence::Gone).then_some(worker))
    }

    pub(super) fn name(&self) -> String {
        text(&self.name)
    }

    pub(super) fn run(mut self, channels: &Channels) {
        loop {
            let response = match channels.commands.recv_timeout(TICK) {
                _ if channels.is_abandoned() => return,
                Ok(command) => self.answer(&command, channels).map(Some),
                Err(blocking::RecvTimeoutError::Timeout) => {
                    self.look_around().map(|()| None).map_err(Code::into_error)
                }
                Err(blocking::RecvTimeoutError::Disconnected) => return,
            };
            self.tell_of_movement(channels);
            match response {
                Ok(Some(frame)) => channels.send(Endpoint::Response, frame),
                Ok(None) => {}
                Err(error) => {
                    let _ = channels.sink.blocking_send(Err(error));
                    return;
                }
            }
            self.give_up_idle_card();
            self.tell_of_movement(channels);
        }
    }

    fn tell_of_movement(&mut self, channels: &Channels) {
        if std::mem::take(&mut self.has_card_moved) {
            let present = self.icc() != Icc::Absent;
            let changed = true;
            channels
                .send(Endpoint::Event, SlotChange::encode(&[SlotChange::new(present, changed)]));
        }
    }

    /// The link is told that the card has moved, so that nobody goes on with a card that was reset.
    fn give_up_idle_card(&mut self) {
        let passed = self.hold.as_ref().and_then(|hold| hold.passed_limit(self.yield_after));
        let Some(limit) = passed else { return };
        // A card that has been swapped is not ours to reset.
        let _ = self.look();
        if self.hold.take().is_none() {
            return;
        }
        self.has_card_moved = true;
        self.others_turn_ends = Instant::now() + OTHERS_TURN;
        let what = format!("the card in {} was idle for {limit:?}, and is reset", self.name());
        if Some(limit) == self.yield_after {
            tracing::info!("{what} and left to other programs");
        } else {
            tracing::warn!(
                "{what}, since another program has it open: end that one to keep the card"
            );
        }
    }

    fn look_around(&mut self) -> Result<(), Code> {
        self.look()?;
        Following::handle_listing(&self.context.readers()?);
        Ok(())
    }

    fn look(&mut self) -> Result<(), Code> {
        match self.context.presence(&self.name)? {
            Presence::Gone => return Err(Code::READER_UNAVAILABLE),
            now if now == self.presence => {}
            now => {
                self.presence = now;
                self.handle_changed_card();
            }
        }
        Ok(())
    }

    fn handle_changed_card(&mut self) {
        self.has_card_moved = true;
        if let Some(hold) = self.hold.take() {
            hold.end_without_reset();
        }
    }

    fn icc(&self) -> Icc {
        match (&self.hold, self.presence) {
            (Some(_), _) => Icc::Active,
            (None, Presence::There { has_card: true, .. }) => Icc::Inactive,
            _ => Icc::Absent,
        }
    }

    fn answer(&mut self, frame: &[u8], channels: &Channels) -> Result<Vec<u8>> {
        let broken =
            |cause: secure_msg::Error| ErrorKind::Protocol.with(cause.to_string()).caused_by(cause);
        let command = Message::parse(frame).map_err(broken)?;
        let result = match (command.kind, &mut self.hold) {
            (kind::GET_SLOT_STATUS, _) if command.parameters[0] & ASKS_FOR_FACTS != 0 => {
                self.facts()
            }
            (kind::GET_SLOT_STATUS, _) => self.look().map(|()| Vec::new()),
            (kind::ESCAPE, _) => self.escape(command.data),
            (kind::POWER_ON, _) => self.power_on(channels),
            (kind::POWER_OFF, _) => self.power_off().map(|()| Vec::new()),
            (kind::SET_PARAMETERS, _) => self.choose_protocol(command.parameters[0]),
            (kind::XFR_BLOCK, Some(hold)) => hold.use_card(|card| transmit(card, command.data)),
            _ => Err(Code::UNPOWERED_CARD),
        };
        let (outcome, data) = match result {
            Ok(data) => (Outcome::Done, data),
            Err(Code::SHARING_VIOLATION) => (Outcome::Failed(error::SLOT_BUSY), Vec::new()),
            Err(code) if code.ends_session() => return Err(code.into_error()),
            Err(code) => {
                tracing::debug!("PC/SC: the error {:08X}", code.0);
                if code.is_card_changed() && self.hold.is_some() {
                    self.handle_changed_card();
                }
                self.power_off().map_err(Code::into_error)?;
                (Outcome::Failed(error::ICC_MUTE), Vec::new())
            }
        };
        command.reply(self.icc(), outcome, &Wiped::from(data)).encode().map_err(broken)
    }

    fn facts(&mut self) -> Result<Vec<u8>, Code> {
        self.look()?;
        let mut facts = SlotFacts::default();
        facts.atr = self.context.atr(&self.name)?;
        facts.max_apdu = self.max_apdu();
        facts.protocol = self.hold.as_ref().and_then(|hold| hold.card().protocol());
        facts.reader_name = Some(without_reader_numbers(&self.name()).into());
        Ok(facts.encode())
    }

    fn max_apdu(&mut self) -> Option<u32> {
        let limit = match (&self.apdu_limit, &self.hold) {
            (ApduLimit::Told(limit), _) => *limit,
            (ApduLimit::Unasked, Some(hold)) => apdu_limit::ask(hold.card()),
            (ApduLimit::Unasked, None) if IS_PCSC_LITE => {
                let (new_context, name) = (self.context.maker(), self.name.clone());
                let ask =
                    move || Ok(apdu_limit::ask(&new_context()?.connect(&name, Share::Direct)?));
                self.waiter.run(Instant::now() + QUESTION_TIME, ask).ok()?
            }
            // Elsewhere a handle to the reader alone may shut other programs out.
            (ApduLimit::Unasked, None) => return None,
        };
        self.apdu_limit = ApduLimit::Told(limit);
        limit
    }

    /// Runs an instruction by SCardControl, which needs no card.
    fn escape(&mut self, instruction: &[u8]) -> Result<Vec<u8>, Code> {
        let answer = match &mut self.hold {
            Some(hold) => hold.use_card(|card| card.control(ESCAPE, instruction)),
            None => {
                let (new_context, name) = (self.context.maker(), self.name.clone());
                let connect = move || new_context()?.connect(&name, Share::Direct);
                let reader = self.waiter.run(Instant::now() + BUSY_TIME, connect);
                reader.and_then(|reader| reader.control(ESCAPE, instruction))
            }
        };
        match answer {
            Err(code) if code.ends_session() => Err(code),
            Err(Code::SHARING_VIOLATION) => Ok(vec![Status::BUSY.0]),
            // A driver that passes nothing on is no reason to let go of the card.
            answer => Ok(answer.unwrap_or_default()),
        }
    }

    fn power_on(&mut self, channels: &Channels) -> Result<Vec<u8>, Code> {
        self.power_off()?;
        let deadline = Instant::now() + BUSY_TIME;
        std::thread::sleep(self.others_turn_ends.saturating_duration_since(Instant::now()));
        let connected = Hold::connect(&self.context, &self.name, &mut self.waiter, deadline);
        let before = self.presence;
        // If the service has stalled, this call stalls too, and the card is not blamed.
        self.look()?;
        let card = connected?;
        if self.presence != before || channels.is_abandoned() {
            return Err(Code::REMOVED_CARD);
        }
        let (hold, atr) = Hold::begin(card, &mut self.waiter)?;
        self.hold = Some(hold);
        Ok(atr)
    }

    fn choose_protocol(&mut self, number: u8) -> Result<Vec<u8>, Code> {
        // A card that has been swapped is not ours to reset.
        self.look()?;
        let hold = self.hold.take().ok_or(Code::UNPOWERED_CARD)?;
        self.hold = Some(hold.with_protocol(number, &mut self.waiter)?);
        Ok(Vec::new())
    }

    fn power_off(&mut self) -> Result<(), Code> {
        // A card that has been swapped is not ours to reset.
        self.look()?;
        let was_transaction = self.hold.take().is_some_and(|hold| hold.is_transaction());
        if was_transaction {
            self.others_turn_ends = Instant::now() + WAKING_TIME;
        }
        Ok(())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if self.hold.is_some() {
            let _ = self.power_off();
        }
        self.following.end_session();
    }
}

fn transmit(card: &Card, apdu: &[u8]) -> Result<Vec<u8>, Code> {
    card.transmit(if card.protocol() == Some(0) { without_le(apdu) } else { apdu })
}

/// T=0 has no place for both data and Le, and pcsc-lite leaves that to its caller. The card announces
/// its answer with `61xx` instead.
fn without_le(apdu: &[u8]) -> &[u8] {
    match Command::parse(apdu) {
        Ok(Command { data: [_, ..], le: Some(_), extended: false, .. }) => &apdu[..apdu.len() - 1],
        _ => apdu,
    }
}

#[test]
fn a_native_command_of_under_four_bytes_is_left_as_it_is() {
    for command in [&[0x60][..], &[0x0A, 0x00], &[0xAA, 0x01, 0x00]] {
        assert_eq!(without_le(command), command);
    }
}
