//! The shared slots, as one host's link sees them.

use std::collections::BTreeMap;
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
use super::work::{Outcome, Work, Worker};
use crate::card::channel::ApduChannel;
use crate::link::request::PowerMode;
use crate::service::follower::Follower;
use crate::system::{lock, random};
use crate::{Error, ErrorKind, Result};

const NOT_SUPPORTED: StatusWord = StatusWord(0x6A81);
/// A reset is a power-off and a power-on. A host that cannot say which it means, as over CCID, keeps its
/// slot for this long after a power-off.
const RESET_TIME: Duration = Duration::from_secs(1);

pub(super) struct HostView {
    shared: Arc<Shared>,
    /// By slot.
    followers: Vec<Follower>,
    pub(super) work: Work,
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
    Proved,
    WrongKey,
}

impl HostView {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let followers =
            lock(&shared.slots).iter().map(|shared| Follower::new(shared.slot.clone())).collect();
        Self {
            shared,
            followers,
            work: Work::default(),
            intent: None,
            lapses: BTreeMap::new(),
            frames: Vec::new(),
            attempts: Vec::new(),
            apdus: 0,
        }
    }

    /// A slot that is new, or whose card has moved since the host was last told. Its claim ends here.
    pub(super) fn next_moved(&mut self) -> Option<u8> {
        if let Some(moved) = self.followers.iter().position(Follower::catch_up) {
            return Some(moved as u8);
        }
        let next = self.followers.len();
        let new_slot = lock(&self.shared.slots).get(next)?.slot.clone();
        self.followers.push(Follower::new(new_slot));
        Some(next as u8)
    }

    /// A card's answer as the link wants it.
    pub(super) fn finish_card(&mut self, slot: u8, answer: Result<Vec<u8>>) -> CardAnswer {
        answer.map_err(|error| {
            tracing::info!("slot {slot}: {error}");
            let code = ccid_error(&error);
            if code == error::ICC_MUTE {
                self.followers[usize::from(slot)].let_go();
            }
            code
        })
    }

    /// Ends the claims of a host that has powered a card off, and has not powered it again in time.
    pub(super) fn end_lapsed_claims(&mut self) {
        let now = Instant::now();
        self.lapses.retain(|&slot, &mut lapse| {
            if lapse <= now {
                self.followers[usize::from(slot)].let_go();
            }
            lapse > now
        });
    }

    fn power_off(&mut self, slot: u8, follower: Follower) -> BoxFuture<'static, Result<Vec<u8>>> {
        let intent = self.intent.take();
        if intent.is_none() {
            self.lapses.insert(slot, Instant::now() + RESET_TIME);
        }
        async move {
            // If this fails, the link goes on trying by itself.
            let _ = match intent {
                Some(Intent::Release) => follower.release().await,
                Some(Intent::Keep) | None => follower.power_off().await,
            };
            Ok(Vec::new())
        }
        .boxed()
    }

    /// The host says what it means by the power-off that follows, if the card has power.
    fn note_intent(&mut self, slot: u8, intent: Intent) {
        let Some(follower) = self.followers.get(usize::from(slot)) else { return };
        self.lapses.remove(&slot);
        match (follower.card(), intent) {
            (Some(_), _) => self.intent = Some(intent),
            (None, Intent::Release) => follower.let_go(),
            (None, Intent::Keep) => {}
        }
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
        _ => error::ICC_MUTE,
    }
}

impl Slots for HostView {
    fn slot_count(&self) -> u8 {
        self.followers.len().max(1) as u8
    }

    /// Another host's card shows as one with no power, so that this host cannot cut it.
    fn card(&self, slot: u8) -> Icc {
        match self.followers.get(usize::from(slot)) {
            Some(follower) if follower.card().is_some() => Icc::Active,
            Some(follower) if follower.insertion().is_some() => Icc::Inactive,
            _ => Icc::Absent,
        }
    }

    fn use_card(&mut self, via: Protocol, slot: u8, action: CardAction<'_>) -> Poll<CardAnswer> {
        let follower = self.followers[usize::from(slot)].clone();
        let work = match (action, follower.card()) {
            (CardAction::PowerOn, _) => {
                self.lapses.remove(&slot);
                async move { Ok(follower.power_on(PowerMode::Reset).await?.atr().into()) }.boxed()
            }
            (_, None) => return Poll::Ready(Err(error::ICC_MUTE)),
            (CardAction::PowerOff, _) => self.power_off(slot, follower),
            (CardAction::Transmit(apdu), Some(mut card)) if passes_apdu(apdu) => {
                let apdu = Wiped::from(apdu.to_vec());
                self.apdus += 1;
                async move { Ok(card.transmit(&apdu).await?.into_bytes()) }.boxed()
            }
            (CardAction::Transmit(_), _) => return Poll::Ready(Ok(NOT_SUPPORTED.bytes().into())),
        };
        let work = work.map(move |answer| Outcome::Card(slot, answer));
        self.work.begin(Worker::Card(slot), via, work.boxed());
        Poll::Pending
    }
}

impl Board for HostView {
    fn nonce(&mut self) -> Option<[u8; 16]> {
        random().ok()
    }

    /// There is one key, and proving it as the admin's gives no more rights.
    fn key(&mut self, _: Protocol, _: KeyIndex) -> Result<Key, Status> {
        self.attempts.push(Attempt::Challenged);
        Ok(self.shared.options.key.clone())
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
                let Some(reader) = self.shared.readers.first() else {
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
            Notice::Authenticated(_) => self.attempts.push(Attempt::Proved),
            Notice::WrongKey => self.attempts.push(Attempt::WrongKey),
            Notice::Abandoned => self.work.abandon(Worker::reader(via)),
            Notice::SlotAbandoned(slot) => self.work.abandon(Worker::Card(slot)),
            Notice::SlotKept(slot) => self.note_intent(slot, Intent::Keep),
            Notice::SlotReleased(slot) => self.note_intent(slot, Intent::Release),
            Notice::Returned(ticket) => self.shared.tickets.redeem(&ticket),
            Notice::SessionEnded => self.followers.iter().for_each(Follower::let_go),
            _ => {}
        }
    }
}
