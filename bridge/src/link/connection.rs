//! One session with a reader. It owns the transport and the chains: it sends what the session's
//! [`Commands`] have queued, hands each response to its command, and takes in the events.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge_runtime::{Instant, Sleep, sleep};
use futures_util::FutureExt;
use secure_msg::class_cc::Features;
use secure_msg::direct::{self, Status, class};
use secure_msg::{Endpoint, KeyIndex, Protocol, Wiped};
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use super::channel::Channel;
use super::commands::Commands;
use super::event::Event;
use super::in_flight::{InFlight, Mailbox, Outgoing, Stray, malformed};
use super::info::Protection;
use super::notifications::Trust;
use super::patience::Timing;
use super::publisher::Publisher;
use super::settings::LinkSettings;
use crate::deadline::{hear_the_system, is_late};
use crate::retry::KeyOutcome;
use crate::system::{LONGEST_WAIT, lock};
use crate::transport::interface::Fragment;
use crate::transport::wire::Wire;
use crate::{Error, ErrorKind, Result};

/// How many frames are taken in ahead of a command. The bound keeps a flood from starving it.
const MAX_CAUGHT_UP: usize = 512;
/// How long the rest of a frame may be silent once a deadline has come.
const FRAME_GAP: Duration = Duration::from_secs(2);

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
    timing: Timing,
    stall_time: Duration,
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
    /// What the reader has announced in class `CC`.
    pub(super) features: Features,
    /// The slot that the caller wants, if it wants no other and the reader may have it.
    pub(super) only_slot: Option<u8>,
    /// What stood in the way of this session's start, if another approach may get past it.
    pub(super) obstacle: Option<Obstacle>,
    /// Whether the slots of this session have been published.
    is_up: bool,
    mailbox: Arc<Mutex<Mailbox>>,
    /// The two ends of the queue of commands, which are sealed in its order.
    outgoing: mpsc::UnboundedSender<Outgoing>,
    queued: mpsc::UnboundedReceiver<Outgoing>,
    in_flight: InFlight,
    has_heard_since_sending: bool,
    /// It rings at the first deadline, or sooner. It is not set back for each answer, which would slow
    /// the commands down.
    alarm: Pin<Box<Sleep>>,
    /// How far a frame had come when a deadline last gave way to it.
    read_at_deadline: Option<u64>,
}

/// What a connection has waited for.
pub(super) enum Step {
    Command(Outgoing),
    Frame(Result<Fragment>),
    Alarm,
}

impl Connection {
    pub(super) fn new(wire: Wire, settings: &LinkSettings, publisher: Publisher) -> Self {
        let has_key = settings.key.is_some() && !wire.capabilities.ordinary;
        let count = wire.capabilities.slot_count;
        let (outgoing, queued) = mpsc::unbounded_channel();
        Self {
            only_slot: settings.only_slot.filter(|&slot| count.is_none_or(|count| slot < count)),
            wire,
            publisher,
            timing: Timing {
                reader: settings.transport.timeout,
                card: settings.card_time,
                stall: None,
                has_signs_of_life: false,
            },
            stall_time: settings.stall_time,
            key: has_key.then_some(settings.key_index),
            key_outcome: KeyOutcome::NothingNew,
            channels: [None, None],
            seals_ccid: true,
            control: Protocol::Direct,
            slots: Protocol::Direct,
            features: Features::default(),
            obstacle: None,
            is_up: false,
            mailbox: Arc::default(),
            outgoing,
            queued,
            in_flight: InFlight::default(),
            has_heard_since_sending: true,
            alarm: Box::pin(sleep(LONGEST_WAIT)),
            read_at_deadline: None,
        }
    }

    /// The session's slots have been published. From now on it rides out a network's stall, which at its
    /// start would only delay the news that no reader is there.
    pub(super) fn come_up(&mut self) {
        self.is_up = true;
        if self.wire.capabilities.may_stall {
            self.wire.timeout = self.stall_time;
            self.timing.reader = self.stall_time;
            self.timing.stall = Some(self.stall_time);
            self.timing.has_signs_of_life = self.features.busy_slots > 0;
        }
    }

    /// The way to give commands, as the session stands now.
    pub(super) fn commands(&self) -> Commands {
        Commands {
            mailbox: self.mailbox.clone(),
            outgoing: self.outgoing.clone(),
            publisher: self.publisher.clone(),
            capabilities: self.wire.capabilities.clone(),
            timing: self.timing,
            key: self.key,
            control: self.control,
            slots: self.slots,
            protections: [Protocol::Direct, Protocol::Ccid].map(|via| self.protection(via)),
            features: self.features,
            only_slot: self.only_slot,
        }
    }

    /// Drives the connection until `work` is done. After an error the caller may try another protocol.
    pub(super) fn run<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        // An async function would keep room for `work` twice, and so would each of its callers.
        self.drive(Box::pin(work))
    }

    async fn drive<T>(&mut self, mut work: impl Future<Output = Result<T>> + Unpin) -> Result<T> {
        let error = loop {
            if let Err(error) = self.flush().await {
                break error;
            }
            let step = tokio::select! {
                biased;
                done = &mut work => return done,
                step = self.next_step() => step,
            };
            if let Err(error) = self.handle(step).await {
                break error;
            }
        };
        self.fail_all(&error);
        let done = work.await;
        lock(&self.mailbox).broken = None;
        done.and(Err(error))
    }

    /// Runs one of the reader's own instructions, while a session is being started.
    pub(super) async fn instruction(
        &mut self,
        via: Protocol,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        self.run(self.commands().instruction(via, class, code, data)).await
    }

    /// Seals and sends the queued commands. Call it before a frame is taken in, so that no command
    /// leaves after a notification that would have stopped it.
    pub(super) async fn flush(&mut self) -> Result<()> {
        while let Ok(command) = self.queued.try_recv() {
            self.send(command).await?;
        }
        Ok(())
    }

    async fn send(&mut self, command: Outgoing) -> Result<()> {
        let Outgoing { plain, mut exchange } = command;
        // The write wakes the reader, which has told of no card that came or left while it slept.
        if self.wire.is_asleep() {
            lock(&self.mailbox).notifications.ask_about_every_slot(&self.publisher);
        }
        let via = exchange.awaits.protocol();
        let frame = match self.channel(via).and_then(|channel| channel.seal(&plain)) {
            Ok(frame) => Wiped::from(frame),
            Err(error) => {
                let _ = exchange.answer.send(Err(error.clone()));
                return Err(error);
            }
        };
        let sent = self.wire.send(via, &frame).await;
        exchange.patience.handle_sent(Instant::now());
        let deadline = exchange.patience.deadline();
        if deadline < self.alarm.deadline() {
            self.alarm.as_mut().reset(deadline);
        }
        self.in_flight.push(exchange);
        self.has_heard_since_sending = false;
        sent
    }

    /// Cancel safe.
    pub(super) async fn next_step(&mut self) -> Step {
        tokio::select! {
            biased;
            Some(command) = self.queued.recv() => Step::Command(command),
            () = &mut self.alarm => Step::Alarm,
            frame = self.wire.receive() => Step::Frame(frame),
        }
    }

    /// An error ends the session.
    pub(super) async fn handle(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Command(command) => self.send(command).await,
            Step::Frame(frame) => self.handle_frame(frame?),
            Step::Alarm => self.check_deadlines().await,
        }
    }

    /// Takes in the frames that have arrived already, so that no command overtakes a notification.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        for _ in 0..MAX_CAUGHT_UP {
            let Some(frame) = unconstrained(self.wire.receive()).now_or_never() else { break };
            self.handle_frame(frame?)?;
        }
        Ok(())
    }

    /// Whether a command is out, and nothing has come since. It has its own deadline then, and if it
    /// was lost, a keep-alive would only fail as a bad frame.
    pub(super) fn waits_in_silence(&self) -> bool {
        !self.in_flight.is_empty() && !self.has_heard_since_sending
    }

    /// Fails every command, and each says whether it had left.
    pub(super) fn fail_all(&mut self, error: &Error) {
        self.in_flight.fail_all(error);
        let unsent = error.clone().before_sending();
        while let Ok(command) = self.queued.try_recv() {
            let _ = command.exchange.answer.send(Err(unsent.clone()));
        }
        let mut mailbox = lock(&self.mailbox);
        if let Some(waiter) = mailbox.event_waiter.take() {
            let _ = waiter.send(Err(unsent.clone()));
        }
        mailbox.broken = Some(unsent);
    }

    async fn check_deadlines(&mut self) -> Result<()> {
        let rang_for = self.alarm.deadline();
        if !self.in_flight.is_empty() {
            hear_the_system().await;
            self.catch_up()?;
        }
        let now = Instant::now();
        if is_late(rang_for, now) {
            self.in_flight.forgive_absence(now);
        }
        let is_due = |in_flight: &InFlight| {
            in_flight.most_urgent().filter(|patience| patience.deadline() <= now).copied()
        };
        let read = self.wire.bytes_read_in_frame();
        if is_due(&self.in_flight).is_some() && read.is_some() && read != self.read_at_deadline {
            self.read_at_deadline = read;
            self.in_flight.wait_on(now + FRAME_GAP);
        }
        if let Some(patience) = is_due(&self.in_flight) {
            return Err(patience.expired());
        }
        self.set_alarm();
        Ok(())
    }

    fn set_alarm(&mut self) {
        let first = self.in_flight.most_urgent().map(|patience| patience.deadline());
        self.alarm.as_mut().reset(first.unwrap_or_else(|| Instant::now() + LONGEST_WAIT));
    }

    fn handle_frame(&mut self, frame: Fragment) -> Result<()> {
        let Fragment { protocol, endpoint, bytes } = frame;
        let bytes = Wiped::from(bytes);
        self.has_heard_since_sending = true;
        if self.wire.is_asleep() {
            self.publisher.power_was_cut();
        }
        if let Some(channel) = &mut self.channels[protocol as usize] {
            match (protocol, endpoint) {
                (Protocol::Direct, Endpoint::Event) => self.handle_event(&bytes)?,
                (_, Endpoint::Event) => {
                    channel.observe(endpoint, &bytes, Some(&bytes));
                    self.handle_slot_change(&bytes, Trust::Unproven);
                }
                _ => {
                    if let Some(plain) = channel.open(endpoint, &bytes)? {
                        return self.handle_response(protocol, plain.into());
                    }
                }
            }
        }
        // It ignores the command, so the chain is out of step.
        if self.wire.is_asleep() && !self.in_flight.is_empty() {
            return Err(ErrorKind::Disconnected.with("the reader fell asleep during a command"));
        }
        Ok(())
    }

    fn handle_response(&mut self, via: Protocol, plain: Wiped) -> Result<()> {
        let what = match self.in_flight.handle_response(via, plain)? {
            Some(Stray::Unasked) => "a response came unasked",
            Some(Stray::Mismatched) => "a response has the wrong type, slot or sequence number",
            None => {
                // Signs of life can bring a deadline forward.
                let first = self.in_flight.most_urgent().map(|patience| patience.deadline());
                if first.is_some_and(|first| first < self.alarm.deadline()) {
                    self.set_alarm();
                }
                return Ok(());
            }
        };
        // Plain CCID numbers its commands, so a late reply does no harm. A sealed one is never late.
        if via == Protocol::Ccid && self.protection(via) != Protection::Sealed {
            tracing::debug!("passed over: {what}");
            return Ok(());
        }
        Err(ErrorKind::Protocol.with(format!("{what}; the session is over")))
    }

    pub(super) fn handle_event(&mut self, wire: &[u8]) -> Result<()> {
        let channel = self.channel(Protocol::Direct)?;
        let opened = channel.open(Endpoint::Event, wire)?;
        let saw_stale_event = channel.saw_stale_event();
        lock(&self.mailbox).saw_stale_event = saw_stale_event;
        let Some(plain) = opened else { return Ok(()) };
        let direct::Message { class, code, data, .. } =
            direct::Message::parse(&plain).map_err(malformed)?;
        if let Some(waiter) = lock(&self.mailbox).event_waiter.take() {
            let _ = waiter.send(Ok(()));
        }
        match (class, code) {
            (class::PROTOCOL, _) => {}
            (class::CC, 0) => self.handle_slot_change(data, Trust::Sealed),
            _ => self.publisher.announce(Event::Reader { class, code, data: data.to_vec() }),
        }
        Ok(())
    }

    fn handle_slot_change(&mut self, message: &[u8], trust: Trust) {
        let notifications = &mut lock(&self.mailbox).notifications;
        if self.is_up {
            notifications.handle(message, trust, &self.publisher);
        } else {
            notifications.handle_early(message);
        }
    }

    pub(super) fn protection(&self, via: Protocol) -> Protection {
        self.channels[via as usize].as_ref().map_or(Protection::Plain, Channel::protection)
    }

    pub(super) fn channel(&mut self, via: Protocol) -> Result<&mut Channel> {
        let closed = || ErrorKind::Unsupported.with(format!("{via} is not open"));
        self.channels[via as usize].as_mut().ok_or_else(closed)
    }

    pub(super) async fn close(self) {
        // The keys go first: closing a transport can take a while.
        drop(self.channels);
        self.wire.close().await;
    }
}
