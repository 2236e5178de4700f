//! The shared slots, as one host's link sees them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use secure_msg::apdu::StatusWord;
use secure_msg::ccid::{Icc, error};
use secure_msg::device::{Board, CardAction, CardAnswer, Instruction, Notice, Slots};
use secure_msg::direct::{Status, class, control, item};
use secure_msg::{Endpoint, Key, KeyIndex, Protocol, Wiped};
use tokio::time::Instant;

use super::handle::Shared;
use super::policy::{passes_apdu, passes_control};
use super::seat::Seat;
use super::work::{Outcome, Work, Worker};
use crate::link::request::PowerMode;
use crate::system::{lock, random};
use crate::{Error, ErrorKind, Result};

const NOT_SUPPORTED: StatusWord = StatusWord(0x6A81);
/// A reset is a power-off and a power-on. A host that cannot say which it means, as over CCID, keeps its
/// slot for this long after a power-off.
const RESET_TIME: Duration = Duration::from_secs(1);

pub(super) struct HostView {
    shared: Arc<Shared>,
    /// The host, as the log calls it.
    pub(super) host: String,
    pub(super) work: Work,
    /// By slot.
    seats: Vec<Arc<Seat>>,
    /// How the host wants the card of the power-on that is being handled.
    power_mode: PowerMode,
    /// The instructions of class `FF` whose refusal has been logged.
    refused_instructions: BTreeSet<Option<u8>>,
    /// What the host means by the power-off that is being handled, if it has said so.
    intent: Option<Intent>,
    /// By slot: when the claim on a card that has been powered off ends.
    lapses: BTreeMap<u8, Instant>,
    pub(super) frames: Vec<(Protocol, Endpoint, Vec<u8>)>,
    /// The steps of authentications, for the host's task to act on.
    pub(super) attempts: Vec<Attempt>,
    pub(super) apdus: u64,
}

#[derive(Clone, Copy)]
enum Intent {
    Keep,
    Release,
}

pub(super) enum Attempt {
    Challenged,
    Proved(Protocol),
    WrongKey,
}

impl HostView {
    pub(super) fn new(shared: Arc<Shared>, host: String) -> Self {
        let seats = (0..=u8::MAX)
            .zip(lock(&shared.slots).iter())
            .map(|(number, slot)| Seat::new(number, slot))
            .collect();
        Self {
            shared,
            host,
            work: Work::default(),
            seats,
            power_mode: PowerMode::Reset,
            refused_instructions: BTreeSet::new(),
            intent: None,
            lapses: BTreeMap::new(),
            frames: Vec::new(),
            attempts: Vec::new(),
            apdus: 0,
        }
    }

    /// A slot that is new, or whose card has moved since the host was last told. Its claim ends here.
    pub(super) fn next_moved(&mut self) -> Option<u8> {
        if let Some(moved) = self.seats.iter().position(|seat| seat.catch_up()) {
            return Some(moved as u8);
        }
        let next = self.seats.len();
        self.seats.push(Seat::new(next as u8, lock(&self.shared.slots).get(next)?));
        Some(next as u8)
    }

    /// The timeout that has broken the link to this slot's reader, if one has.
    pub(super) fn timeout_of(&self, slot: u8) -> Option<Error> {
        let presence = self.seats[usize::from(slot)].follower.slot().presence();
        presence.err().filter(|error| error.kind() == ErrorKind::Timeout)
    }

    /// A card's answer as the link wants it.
    pub(super) fn finish_card(&mut self, slot: u8, answer: Result<Vec<u8>>) -> CardAnswer {
        let seat = &self.seats[usize::from(slot)];
        seat.note_rest();
        answer.map_err(|error| {
            let code = ccid_error(&error);
            // The seat logs a refusal, and only once.
            if code != error::SLOT_BUSY {
                tracing::info!("slot {slot}: {error}");
            }
            if matches!(code, error::ICC_MUTE | error::TIMED_OUT) {
                seat.let_go();
            }
            code
        })
    }

    /// Ends the claims of a host that has powered a card off, and has not powered it again in time.
    pub(super) fn end_lapsed_claims(&mut self) {
        let now = Instant::now();
        self.lapses.retain(|&slot, &mut lapse| {
            if lapse <= now {
                self.seats[usize::from(slot)].let_go();
            }
            lapse > now
        });
    }

    fn power_off(&mut self, slot: u8, seat: Arc<Seat>) -> BoxFuture<'static, Result<Vec<u8>>> {
        let intent = self.intent.take();
        if intent.is_none() {
            self.lapses.insert(slot, Instant::now() + RESET_TIME);
        }
        async move {
            let outcome = match intent {
                Some(Intent::Release) => seat.release().await,
                Some(Intent::Keep) | None => seat.follower.power_off().await,
            };
            seat.note_power_off(outcome);
            Ok(Vec::new())
        }
        .boxed()
    }

    /// The host says what it means by the power-off that follows, if the card has power.
    fn note_intent(&mut self, slot: u8, intent: Intent) {
        let Some(seat) = self.seats.get(usize::from(slot)) else { return };
        self.lapses.remove(&slot);
        match (seat.follower.card(), intent) {
            (Some(_), _) => self.intent = Some(intent),
            (None, Intent::Release) => seat.let_go(),
            (None, Intent::Keep) => {}
        }
    }

    fn refuse_reader_command(&mut self, slot: u8, apdu: &[u8]) -> CardAnswer {
        // What follows the instruction may be a key.
        if self.refused_instructions.insert(apdu.get(1).copied()) {
            tracing::warn!(
                "host {} sent slot {slot} the command {}, which is for the reader itself and is \
                 answered 6A81; the option allow-reader-commands passes such commands on",
                self.host,
                secure_msg::hex::Hex(&apdu[..apdu.len().min(2)]),
            );
        }
        Ok(NOT_SUPPORTED.bytes().into())
    }

    fn slot_name(&self, slot: u8) -> Option<Vec<u8>> {
        let name = lock(&self.shared.slots).get(usize::from(slot))?.name.clone();
        Some(name.into())
    }

    fn item(&self, item: u8) -> Option<Vec<u8>> {
        let identity = self.shared.identity.get().cloned().unwrap_or_default();
        let text = match item {
            item::SLOT_COUNT => return Some(vec![self.slot_count()]),
            item::VENDOR => identity.vendor.as_deref().or(Some("cardbridge")),
            item::PRODUCT => identity.product.as_deref().or(Some("Shared reader")),
            item::SERIAL => identity.serial.as_deref(),
            item::FIRMWARE_NAME => Some("cardbridge share"),
            item::FIRMWARE => Some(env!("CARGO_PKG_VERSION")),
            _ => None,
        };
        text.map(Vec::from)
    }
}

fn ccid_error(error: &Error) -> u8 {
    match (error.kind(), error.ccid_error()) {
        (ErrorKind::Busy, _) => error::SLOT_BUSY,
        (ErrorKind::TooLong, code) => code.unwrap_or(error::BAD_LENGTH),
        (ErrorKind::Timeout, _) => error::TIMED_OUT,
        _ => error::ICC_MUTE,
    }
}

impl Slots for HostView {
    fn slot_count(&self) -> u8 {
        self.seats.len().max(1) as u8
    }

    /// Another host's card shows as one with no power, so that this host cannot cut it.
    fn card(&self, slot: u8) -> Icc {
        match self.seats.get(usize::from(slot)) {
            Some(seat) if seat.is_active() => Icc::Active,
            Some(seat) if seat.follower.insertion().is_some() => Icc::Inactive,
            _ => Icc::Absent,
        }
    }

    fn use_card(&mut self, via: Protocol, slot: u8, action: CardAction<'_>) -> Poll<CardAnswer> {
        let seat = self.seats[usize::from(slot)].clone();
        let passes = |apdu| self.shared.options.allows_reader_commands || passes_apdu(apdu);
        let work = match (action, seat.follower.card()) {
            (CardAction::PowerOn, _) => {
                self.lapses.remove(&slot);
                let mode = std::mem::replace(&mut self.power_mode, PowerMode::Reset);
                let (shared, host) = (self.shared.clone(), self.host.clone());
                async move { seat.power_on(&shared, host, mode).await }.boxed()
            }
            (_, None) => return Poll::Ready(Err(error::ICC_MUTE)),
            (CardAction::PowerOff, _) => self.power_off(slot, seat),
            (CardAction::Transmit(apdu), Some(card)) if passes(apdu) => {
                let apdu = Wiped::from(apdu.to_vec());
                self.apdus += 1;
                async move { card.pass_through(&apdu).await }.boxed()
            }
            (CardAction::Transmit(apdu), _) => {
                return Poll::Ready(self.refuse_reader_command(slot, apdu));
            }
        };
        self.seats[usize::from(slot)].note_work();
        let work = work.map(move |answer| Outcome::Card(slot, answer));
        self.work.begin(Worker::Card(slot), via, work.boxed());
        Poll::Pending
    }
}

impl Board for HostView {
    fn nonce(&mut self) -> Option<[u8; 16]> {
        random().ok()
    }

    /// The authenticator finds the key later, so this one is not used. Proving a key as the admin's gives
    /// no more rights.
    fn key(&mut self, _: Protocol, _: KeyIndex) -> Result<Key, Status> {
        self.attempts.push(Attempt::Challenged);
        random().map(Key::new).map_err(|_| Status::INTERNAL)
    }

    fn choose_protocol(&mut self, via: Protocol, slot: u8, number: u8) -> Poll<()> {
        let Some(card) = self.seats[usize::from(slot)].follower.card() else {
            return Poll::Ready(());
        };
        self.seats[usize::from(slot)].note_work();
        let chosen = async move { card.choose_protocol(number).await.map(|()| Vec::new()) };
        let work = chosen.map(move |answer| Outcome::Card(slot, answer));
        self.work.begin(Worker::Card(slot), via, work.boxed());
        Poll::Pending
    }

    fn describe_slot(&mut self, via: Protocol, slot: u8) -> Poll<CardAnswer> {
        let Some(seat) = self.seats.get(usize::from(slot)).cloned() else {
            return Poll::Ready(Ok(Vec::new()));
        };
        let facts = async move { Outcome::Facts(slot, seat.facts().await) };
        self.work.begin(Worker::Card(slot), via, facts.boxed());
        Poll::Pending
    }

    fn send(&mut self, via: Protocol, endpoint: Endpoint, frame: Vec<u8>) {
        self.frames.push((via, endpoint, frame));
    }

    fn instruction(
        &mut self,
        asked: Instruction<'_>,
        _: Option<KeyIndex>,
    ) -> Poll<(Status, Vec<u8>)> {
        let Instruction { class, code, data, .. } = asked;
        let answer = match (class, code, data) {
            (class::CONTROL, ..) if passes_control(code, data) => {
                let Some(reader) = self.shared.readers.by_number().into_values().next() else {
                    return Poll::Ready((Status::BAD_PARAMETERS, Vec::new()));
                };
                let data = data.to_vec();
                let via = asked.origin.protocol();
                let passed_on = async move {
                    let (status, data) = match reader.instruction(class, code, &data).await {
                        Ok((status, data)) => (Status(status), data),
                        Err(error) if error.kind() == ErrorKind::Unsupported => {
                            (Status::UNKNOWN_INSTRUCTION, Vec::new())
                        }
                        Err(_) => (Status::FAILED, Vec::new()),
                    };
                    Outcome::Instructed(via, status, data)
                };
                self.work.begin(Worker::reader(via), via, passed_on.boxed());
                return Poll::Pending;
            }
            (class::CONTROL, control::GET_DATA, &[item]) => {
                self.item(item).ok_or(Status::BAD_PARAMETERS)
            }
            (class::CONTROL, control::SLOT_NAME, &[slot]) => {
                self.slot_name(slot).ok_or(Status::BAD_PARAMETERS)
            }
            (class::CONTROL | class::PROTOCOL, ..) => Err(Status::UNKNOWN_INSTRUCTION),
            _ => Err(Status::UNKNOWN_CLASS),
        };
        Poll::Ready(match answer {
            Ok(data) => (Status::DONE, data),
            Err(status) => (status, Vec::new()),
        })
    }

    fn notice(&mut self, via: Protocol, notice: Notice) {
        match notice {
            Notice::Authenticated(_) => self.attempts.push(Attempt::Proved(via)),
            Notice::WrongKey => self.attempts.push(Attempt::WrongKey),
            Notice::Abandoned => self.work.abandon(Worker::reader(via)),
            Notice::SlotAbandoned(slot) => {
                self.work.abandon(Worker::Card(slot));
                self.seats.get(usize::from(slot)).inspect(|seat| seat.note_rest());
            }
            Notice::SlotWantedIfFree(_) => self.power_mode = PowerMode::ResetIfFree,
            Notice::SlotKept(slot) => self.note_intent(slot, Intent::Keep),
            Notice::SlotReleased(slot) => self.note_intent(slot, Intent::Release),
            Notice::Returned(ticket) => self.shared.tickets.redeem(&ticket),
            Notice::SessionEnded => self.seats.iter().for_each(|seat| seat.let_go()),
            _ => {}
        }
    }
}
