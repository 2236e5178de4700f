//! The shared slots, as one host's link sees them.

use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use secure_msg::apdu::StatusWord;
use secure_msg::ccid::{Icc, error};
use secure_msg::device::{Board, CardAction, CardAnswer, Instruction, Notice, Reply, Slots};
use secure_msg::direct::{Status, class, control, item};
use secure_msg::{Endpoint, Key, KeyIndex, Protocol, Wiped};

use super::handle::Shared;
use super::policy::{passes_apdu, passes_control};
use crate::card::channel::ApduChannel;
use crate::link::request::PowerMode;
use crate::service::follower::Follower;
use crate::system::{lock, random};
use crate::{Error, ErrorKind, Result};

const NOT_SUPPORTED: StatusWord = StatusWord(0x6A81);

pub(super) struct HostView {
    shared: Arc<Shared>,
    /// By slot.
    followers: Vec<Follower>,
    /// By protocol.
    pub(super) work: [Option<BoxFuture<'static, Outcome>>; 2],
    pub(super) frames: Vec<(Protocol, Endpoint, Vec<u8>)>,
    /// The steps of authentications, for the host's task to act on.
    pub(super) attempts: Vec<Attempt>,
    pub(super) apdus: u64,
}

pub(super) enum Outcome {
    /// An ATR, a response, or nothing after a power-off.
    Card(u8, Result<Vec<u8>>),
    Instructed(Status, Vec<u8>),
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
            work: [None, None],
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

    pub(super) fn finish(&mut self, outcome: Outcome) -> Reply {
        match outcome {
            Outcome::Instructed(status, data) => Reply::Instruction(status, data),
            Outcome::Card(_, Ok(data)) => Reply::Card(Ok(data)),
            Outcome::Card(slot, Err(error)) => {
                tracing::info!("slot {slot}: {error}");
                let code = ccid_error(&error);
                if code == error::ICC_MUTE {
                    self.followers[usize::from(slot)].let_go();
                }
                Reply::Card(Err(code))
            }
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
                async move { Ok(follower.power_on(PowerMode::Reset).await?.atr().into()) }.boxed()
            }
            (_, None) => return Poll::Ready(Err(error::ICC_MUTE)),
            (CardAction::PowerOff, _) => async move {
                // If this fails, the link goes on trying by itself.
                let _ = follower.release().await;
                Ok(Vec::new())
            }
            .boxed(),
            (CardAction::Transmit(apdu), Some(mut card)) if passes_apdu(apdu) => {
                let apdu = Wiped::from(apdu.to_vec());
                self.apdus += 1;
                async move { Ok(card.transmit(&apdu).await?.into_bytes()) }.boxed()
            }
            (CardAction::Transmit(_), _) => return Poll::Ready(Ok(NOT_SUPPORTED.bytes().into())),
        };
        self.work[via as usize] = Some(work.map(move |answer| Outcome::Card(slot, answer)).boxed());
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
                let passed_on = async move {
                    match reader.instruction(class, code, &data).await {
                        Ok((status, data)) => Outcome::Instructed(Status(status), data),
                        Err(error) if error.kind() == ErrorKind::Unsupported => {
                            Outcome::Instructed(Status::UNKNOWN_INSTRUCTION, Vec::new())
                        }
                        Err(_) => Outcome::Instructed(Status::FAILED, Vec::new()),
                    }
                };
                self.work[asked.origin.protocol() as usize] = Some(passed_on.boxed());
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
            Notice::Abandoned => self.work[via as usize] = None,
            Notice::SessionEnded => self.followers.iter().for_each(Follower::let_go),
            _ => {}
        }
    }
}
