//! One session with a reader: a command out, its response back, and events in between.

use std::time::Duration;

use futures_util::FutureExt;
use secure_msg::ccid::{self, Outcome, kind};
use secure_msg::direct::{self, Status, class, protocol};
use secure_msg::{Endpoint, KeyIndex, Protocol, Wiped};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, timeout_at};

use super::channel::Channel;
use super::event::Event;
use super::info::Protection;
use super::notifications::{Notifications, Question, Trust};
use super::publisher::Publisher;
use super::settings::LinkSettings;
use crate::retry::KeyOutcome;
use crate::transport::wire::Wire;
use crate::{Error, ErrorKind, Result};

/// Time extensions stretch a command to at most this many timeouts.
const MAX_EXTENSION: u32 = 24;
/// How many frames are taken in ahead of a command. The bound keeps a flood from starving it.
const MAX_CAUGHT_UP: usize = 64;

/// A habit of some readers that the usual start of a session fails on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// It gives no challenge, as it is still in an earlier host's session.
    KeptSession,
    /// It has a session on only one protocol at a time.
    OneSession,
    /// It has not understood the first sealed CCID command.
    SealedCcid,
}

pub(super) struct Connection {
    pub(super) wire: Wire,
    pub(super) publisher: Publisher,
    pub(super) timeout: Duration,
    /// How long a card may work without asking for more time.
    card_time: Duration,
    /// The key that this session proves.
    pub(super) key: Option<KeyIndex>,
    pub(super) key_outcome: KeyOutcome,
    /// By protocol, where that one is in use.
    pub(super) channels: [Option<Channel>; 2],
    /// Whether CCID is to be sealed once it is authenticated.
    pub(super) seals_ccid: bool,
    /// What carries the reader's own instructions.
    pub(super) control: Protocol,
    /// What carries the commands for slots.
    pub(super) slots: Protocol,
    /// The slot that the caller wants, if it wants no other and the reader may have it.
    pub(super) only_slot: Option<u8>,
    pub(super) notifications: Notifications,
    /// What stood in the way of this session's start, if another approach may get past it.
    pub(super) obstacle: Option<Obstacle>,
    /// Whether the slots of this session have been published.
    pub(super) is_up: bool,
    pub(super) good_events: u64,
    sequence: u8,
}

impl Connection {
    pub(super) fn new(wire: Wire, settings: &LinkSettings, publisher: Publisher) -> Self {
        let has_key = settings.key.is_some() && !wire.capabilities.ordinary;
        let count = wire.capabilities.slot_count;
        Self {
            only_slot: settings.only_slot.filter(|&slot| count.is_none_or(|count| slot < count)),
            wire,
            publisher,
            timeout: settings.transport.timeout,
            card_time: settings.card_time,
            key: has_key.then_some(settings.key_index),
            key_outcome: KeyOutcome::NothingNew,
            channels: [None, None],
            seals_ccid: true,
            control: Protocol::Direct,
            slots: Protocol::Direct,
            notifications: Notifications::default(),
            obstacle: None,
            is_up: false,
            good_events: 0,
            sequence: u8::MAX,
        }
    }

    /// Runs an instruction for a caller, unless it is one that only the link may send.
    pub(super) async fn callers_instruction(
        &mut self,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        use protocol::{AUTHENTICATE, CHANGE_KEY, FOLLOWING, TIME_EXTENSION_ACK};
        let capabilities = &self.wire.capabilities;
        if capabilities.ordinary && !capabilities.passes_instructions {
            return Err(
                ErrorKind::Unsupported.with("an ordinary reader takes no SpringCore instruction")
            );
        }
        match (class, code) {
            (class::PROTOCOL, AUTHENTICATE | FOLLOWING | TIME_EXTENSION_ACK) | (class::CC, _) => {
                return Err(ErrorKind::Usage.with("that instruction belongs to the link itself"));
            }
            (class::PROTOCOL, CHANGE_KEY) if capabilities.ordinary => {
                return Err(ErrorKind::Unsupported.with(
                    "a key is not sent through PC/SC, where nothing is authenticated or sealed",
                ));
            }
            (class::PROTOCOL, CHANGE_KEY) => {
                self.publisher
                    .read(|now| now.info.check_ciphered("the key", now.info.control.1))?;
            }
            _ => {}
        }
        self.instruction(self.control, class, code, data).await
    }

    /// Takes in the frames that have arrived already, so that no command overtakes a notification.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        for _ in 0..MAX_CAUGHT_UP {
            match unconstrained(self.listen()).now_or_never() {
                Some(heard) => heard?,
                None => break,
            }
        }
        Ok(())
    }

    /// Takes in one frame while no command is out. Cancel safe.
    pub(super) async fn listen(&mut self) -> Result<()> {
        match self.receive().await? {
            Some((protocol, _)) => self.pass_over(protocol, "a response came unasked"),
            None => Ok(()),
        }
    }

    /// Runs one of the reader's own instructions, over Direct or in a CCID Escape.
    pub(super) async fn instruction(
        &mut self,
        via: Protocol,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        if via == Protocol::Direct {
            return self.direct(class, code, data).await;
        }
        let payload = Wiped::from([&[class, code], data].concat());
        let command = self.next_ccid(kind::ESCAPE, 0, &payload);
        let frame = self.ccid(&command).await?;
        let reply = ccid::Message::parse(&frame).map_err(malformed)?;
        match reply.data {
            [status, data @ ..] => Ok((Status(*status), data.to_vec())),
            [] if self.wire.capabilities.ordinary => Err(ErrorKind::Unsupported.with(
                "the PC/SC driver passes no instruction on: for libccid, set ifdDriverOptions to \
                 0x0001 in its Info.plist, and restart pcscd",
            )),
            [] => Err(ErrorKind::Unsupported.with("the reader takes no instruction in an Escape")),
        }
    }

    pub(super) async fn direct(
        &mut self,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        let via = Protocol::Direct;
        self.check_size(via, 1 + data.len())?;
        let mut command = direct::Message::command(class, code, data);
        let time = self.time_for(data.first().copied().filter(|_| class == class::CC));
        let last_moment = Instant::now() + self.timeout * MAX_EXTENSION;
        loop {
            self.send(via, &Wiped::from(command.encode().map_err(malformed)?)).await?;
            let frame = self.response(via, time, Instant::now() + time, last_moment).await?;
            let response = direct::Message::parse(&frame).map_err(malformed)?;
            // ECHO returns its instruction byte as the status, whatever it is.
            if Status(response.code) != Status::MORE_TIME || class == class::ECHO {
                return Ok((Status(response.code), response.data.to_vec()));
            }
            command = direct::Message::command(class::PROTOCOL, protocol::TIME_EXTENSION_ACK, &[]);
        }
    }

    pub(super) fn next_ccid<'a>(
        &mut self,
        kind: u8,
        slot: u8,
        data: &'a [u8],
    ) -> ccid::Message<'a> {
        self.sequence = self.sequence.wrapping_add(1);
        ccid::Message::new(kind, slot, self.sequence, data)
    }

    /// Returns the plain frame that answers `command`.
    pub(super) async fn ccid(&mut self, command: &ccid::Message<'_>) -> Result<Vec<u8>> {
        let via = Protocol::Ccid;
        self.check_size(via, command.data.len())?;
        self.send(via, &Wiped::from(command.encode().map_err(malformed)?)).await?;
        let time = self.time_for(Some(command.kind));
        let mut deadline = Instant::now() + time;
        let last_moment = Instant::now() + self.timeout * MAX_EXTENSION;
        loop {
            let frame = self.response(via, time, deadline, last_moment).await?;
            let reply = ccid::Message::parse(&frame).map_err(malformed)?;
            if !reply.answers(command) {
                let what = "a response has the wrong type, slot or sequence number";
                self.pass_over(via, what).map_err(Error::after_sending)?;
            } else if reply.outcome() == Outcome::MoreTime {
                // `bError` says how many waiting times the card wants (CCID 1.1, 6.2.6).
                let times = u32::from(reply.parameters[1]).clamp(1, MAX_EXTENSION);
                deadline = Instant::now() + time.max(self.timeout * times);
            } else {
                return Ok(frame);
            }
        }
    }

    /// `kind` is that of a CCID command.
    fn time_for(&self, kind: Option<u8>) -> Duration {
        if kind == Some(kind::XFR_BLOCK) { self.card_time } else { self.timeout }
    }

    /// The most payload in a command.
    pub(super) fn max_payload(&self, via: Protocol) -> usize {
        let sealed = self.protection(via) == Protection::Sealed;
        let message = self.wire.capabilities.max_ccid_message.filter(|_| via == Protocol::Ccid);
        let taken = message.map_or(usize::MAX, |message| message.saturating_sub(via.header_len()));
        via.max_payload(sealed).min(taken)
    }

    fn check_size(&self, via: Protocol, len: usize) -> Result<()> {
        let limit = self.max_payload(via);
        if len > limit {
            let message = format!("a command of {len} bytes is over the link's limit of {limit}");
            return Err(ErrorKind::TooLong.with(message));
        }
        Ok(())
    }

    pub(super) fn protection(&self, via: Protocol) -> Protection {
        self.channels[via as usize].as_ref().map_or(Protection::Plain, Channel::protection)
    }

    pub(super) fn channel(&mut self, via: Protocol) -> Result<&mut Channel> {
        let closed = || ErrorKind::Unsupported.with(format!("{via} is not open"));
        self.channels[via as usize].as_mut().ok_or_else(closed)
    }

    async fn send(&mut self, via: Protocol, plain: &[u8]) -> Result<()> {
        // The write wakes the reader, which has told of no card that came or left while it slept.
        if self.wire.is_asleep() {
            self.ask_about_every_slot();
        }
        let frame = Wiped::from(self.channel(via)?.seal(plain)?);
        self.wire.send(via, &frame).await.map_err(Error::after_sending)
    }

    /// `next` is when `time` is up, and `last` is when no time extension counts any more.
    async fn response(
        &mut self,
        via: Protocol,
        time: Duration,
        next: Instant,
        last: Instant,
    ) -> Result<Vec<u8>> {
        let deadline = next.min(last);
        while Instant::now() < deadline {
            let Ok(received) = timeout_at(deadline, self.receive()).await else { break };
            match received.map_err(Error::after_sending)? {
                Some((protocol, frame)) if protocol == via => return Ok(frame),
                Some((other, _)) => {
                    self.pass_over(other, "a response came unasked")
                        .map_err(Error::after_sending)?;
                }
                // It ignores the command, so the chain is out of step.
                None if self.wire.is_asleep() => {
                    return Err(ErrorKind::Disconnected
                        .with("the reader fell asleep during a command")
                        .after_sending());
                }
                None => {}
            }
        }
        let message = if next > last && time < self.timeout * MAX_EXTENSION {
            format!("the reader asked for more time for over {:?}", self.timeout * MAX_EXTENSION)
        } else {
            format!("the reader did not answer within {time:?}")
        };
        Err(ErrorKind::Timeout.with(message).after_sending())
    }

    /// Takes in one frame, and returns it plain if it is a response.
    async fn receive(&mut self) -> Result<Option<(Protocol, Vec<u8>)>> {
        let frame = self.wire.receive().await?;
        if self.wire.is_asleep() {
            self.publisher.power_was_cut();
        }
        let Some(channel) = &mut self.channels[frame.protocol as usize] else { return Ok(None) };
        match (frame.protocol, frame.endpoint) {
            (Protocol::Direct, Endpoint::Event) => self.handle_event(&frame.bytes)?,
            (_, Endpoint::Event) => {
                channel.observe(frame.endpoint, &frame.bytes, Some(&frame.bytes));
                self.handle_slot_change(&frame.bytes, Trust::Unproven);
            }
            (protocol, endpoint) => {
                return Ok(channel.open(endpoint, &frame.bytes)?.map(|plain| (protocol, plain)));
            }
        }
        Ok(None)
    }

    pub(super) fn handle_event(&mut self, wire: &[u8]) -> Result<()> {
        let Some(plain) = self.channel(Protocol::Direct)?.open(Endpoint::Event, wire)? else {
            return Ok(());
        };
        let direct::Message { class, code, data, .. } =
            direct::Message::parse(&plain).map_err(malformed)?;
        self.good_events += 1;
        match (class, code) {
            (class::PROTOCOL, _) => {}
            (class::CC, 0) => self.handle_slot_change(data, Trust::Sealed),
            _ => self.publisher.announce(Event::Reader { class, code, data: data.to_vec() }),
        }
        Ok(())
    }

    pub(super) fn ask_about_every_slot(&mut self) {
        let count = self.publisher.read(|state| state.slots.len());
        (0..=u8::MAX).take(count).for_each(|slot| self.notifications.ask(slot, Question::Routine));
    }

    fn handle_slot_change(&mut self, message: &[u8], trust: Trust) {
        if self.is_up {
            self.notifications.handle(message, trust, &self.publisher);
        } else {
            self.notifications.handle_early(message);
        }
    }

    /// Plain CCID numbers its commands, so a late reply does no harm. Anywhere else there is no
    /// telling which command the next response belongs to.
    fn pass_over(&mut self, via: Protocol, what: &str) -> Result<()> {
        let is_harmless = via == Protocol::Ccid && self.protection(via) != Protection::Sealed;
        if !is_harmless {
            return Err(ErrorKind::Protocol.with(format!("{what}; the session is over")));
        }
        tracing::debug!("passed over: {what}");
        Ok(())
    }

    pub(super) async fn close(self) {
        // The keys go first: closing a transport can take a while.
        drop(self.channels);
        self.wire.close().await;
    }
}

pub(super) fn malformed(cause: secure_msg::Error) -> Error {
    ErrorKind::Protocol.because("the reader's frame is malformed", cause).after_sending()
}
