//! Gives a session's commands. Several jobs can use it at once, each in its own
//! [lane](super::lanes). Their frames go through a channel to the connection.

use std::sync::{Arc, Mutex, MutexGuard};

use cardbridge_runtime::Instant;
use secure_msg::ccid::{self, kind};
use secure_msg::class_cc::Features;
use secure_msg::direct::{self, Status, class, protocol};
use secure_msg::{KeyIndex, Protocol, Wiped};
use tokio::sync::{mpsc, oneshot};

use super::in_flight::{Awaits, Exchange, Mailbox, Outgoing, malformed};
use super::info::Protection;
use super::patience::{Patience, Timing, WaitsFor};
use super::publisher::Publisher;
use super::request::closed;
use crate::deadline::in_time;
use crate::system::lock;
use crate::transport::interface::Capabilities;
use crate::{ErrorKind, Result};

pub(super) struct Commands {
    pub(super) mailbox: Arc<Mutex<Mailbox>>,
    /// It needs no bound of its own, since a lane has one command at a time.
    pub(super) outgoing: mpsc::UnboundedSender<Outgoing>,
    pub(super) publisher: Publisher,
    pub(super) capabilities: Capabilities,
    pub(super) timing: Timing,
    pub(super) key: Option<KeyIndex>,
    /// What carries the reader's own instructions.
    pub(super) control: Protocol,
    /// What carries the commands for slots.
    pub(super) slots: Protocol,
    /// By protocol.
    pub(super) protections: [Protection; 2],
    pub(super) features: Features,
    pub(super) only_slot: Option<u8>,
}

impl Commands {
    pub(super) fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        lock(&self.mailbox)
    }

    /// Whether the slots' commands go side by side in class `CC`.
    pub(super) fn is_side_by_side(&self) -> bool {
        self.slots == Protocol::Direct && self.features.busy_slots > 0
    }

    /// How many slots may have a command in flight.
    pub(super) fn busy_slots(&self) -> usize {
        let announced = match self.slots {
            Protocol::Direct => self.features.busy_slots,
            _ => self.capabilities.busy_slots,
        };
        announced.max(1).into()
    }

    /// Runs an instruction for a caller, unless it is one that only the link may send.
    pub(super) async fn callers_instruction(
        &self,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        use protocol::{AUTHENTICATE, CHANGE_KEY, FOLLOWING, TIME_EXTENSION_ACK};
        let capabilities = &self.capabilities;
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

    /// Runs one of the reader's own instructions, over Direct or in a CCID Escape.
    pub(super) async fn instruction(
        &self,
        via: Protocol,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        if via == Protocol::Direct {
            return self.direct(WaitsFor::Reader, class, code, data).await;
        }
        let payload = Wiped::from([&[class, code], data].concat());
        let command = self.next_ccid(kind::ESCAPE, 0, &payload);
        let frame = self.ccid(&command).await?;
        let reply = ccid::Message::parse(&frame).map_err(malformed)?;
        match reply.data {
            [status, data @ ..] => Ok((Status(*status), data.to_vec())),
            [] if self.capabilities.ordinary => Err(ErrorKind::Unsupported.with(format!(
                "the PC/SC driver passes no instruction on: {}",
                self.capabilities.escape_advice
            ))),
            [] => Err(ErrorKind::Unsupported.with("the reader takes no instruction in an Escape")),
        }
    }

    /// Runs a command that has Direct to itself, but for those that go side by side.
    pub(super) async fn direct(
        &self,
        awaited: WaitsFor,
        class: u8,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        self.check_size(Protocol::Direct, 1 + data.len())?;
        let mut patience = self.patience(awaited, data.len());
        let mut sent = Instant::now();
        let mut frame = self.exchange_direct(class, code, data, Awaits::Direct, patience).await?;
        loop {
            let response = direct::Message::parse(&frame).map_err(malformed)?;
            // ECHO returns its instruction byte as the status, whatever it is.
            if Status(response.code) != Status::MORE_TIME || class == class::ECHO {
                return Ok((Status(response.code), response.data.to_vec()));
            }
            patience.handle_sent(sent);
            sent = Instant::now();
            patience.handle_extension(1, sent);
            if patience.deadline() <= sent {
                return Err(patience.expired().after_sending());
            }
            let (class, code) = (class::PROTOCOL, protocol::TIME_EXTENSION_ACK);
            let granted = self.exchange_direct(class, code, &[], Awaits::Direct, patience).await;
            frame = granted.map_err(crate::Error::after_sending)?;
        }
    }

    pub(super) async fn exchange_direct(
        &self,
        class: u8,
        code: u8,
        data: &[u8],
        awaits: Awaits,
        patience: Patience,
    ) -> Result<Wiped> {
        let frame = direct::Message::command(class, code, data).encode().map_err(malformed)?;
        self.exchange(frame.into(), awaits, patience).await
    }

    pub(super) fn next_ccid<'a>(&self, kind: u8, slot: u8, data: &'a [u8]) -> ccid::Message<'a> {
        let mut mailbox = self.mailbox();
        let command = ccid::Message::new(kind, slot, mailbox.sequence, data);
        mailbox.sequence = mailbox.sequence.wrapping_add(1);
        command
    }

    /// Returns the plain frame that answers `command`.
    pub(super) async fn ccid(&self, command: &ccid::Message<'_>) -> Result<Wiped> {
        self.check_size(Protocol::Ccid, command.data.len())?;
        let patience = self.patience(waits_for(command), command.data.len());
        let frame = command.encode().map_err(malformed)?;
        self.exchange(frame.into(), Awaits::Ccid(header_of(command)), patience).await
    }

    pub(super) fn patience(&self, awaited: WaitsFor, len: usize) -> Patience {
        Patience::new(self.timing, awaited, len, Instant::now())
    }

    async fn exchange(&self, frame: Wiped, awaits: Awaits, patience: Patience) -> Result<Wiped> {
        if let Some(error) = &self.mailbox().broken {
            return Err(error.clone());
        }
        let (answer, answered) = oneshot::channel();
        let command = Outgoing { plain: frame, exchange: Exchange { awaits, patience, answer } };
        self.outgoing.send(command).map_err(|_| closed())?;
        answered.await.unwrap_or_else(|_| Err(closed().after_sending()))
    }

    /// The most payload in a command.
    pub(super) fn max_payload(&self, via: Protocol) -> usize {
        let limit = via.max_payload(self.is_sealed(via));
        match (via, self.capabilities.max_ccid_message) {
            (Protocol::Ccid, Some(message)) => limit.min(message.saturating_sub(via.header_len())),
            _ => limit,
        }
    }

    fn is_sealed(&self, via: Protocol) -> bool {
        self.protections[via as usize] == Protection::Sealed
    }

    fn check_size(&self, via: Protocol, len: usize) -> Result<()> {
        let limit = self.max_payload(via);
        if len > limit {
            let message = format!("a command of {len} bytes is over the link's limit of {limit}");
            return Err(ErrorKind::TooLong.with(message));
        }
        Ok(())
    }

    /// A lost event shows only when the next one fails, so this asks for one.
    pub(super) async fn prove_event_chain(&self) -> Result<()> {
        if !self.is_sealed(Protocol::Direct) {
            return Ok(());
        }
        let (waiter, event) = oneshot::channel();
        self.mailbox().event_waiter = Some(waiter);
        let (status, _) =
            self.direct(WaitsFor::Reader, class::PROTOCOL, protocol::PING_EVENT, &[]).await?;
        if status != Status::DONE {
            return Ok(());
        }
        match in_time(self.timing.reader, event).await {
            Some(heard) => heard.unwrap_or_else(|_| Err(closed())),
            None if self.mailbox().saw_stale_event => {
                Err(ErrorKind::Integrity
                    .with("a Direct event failed its check; the session is over"))
            }
            None => {
                Err(ErrorKind::Timeout.with("an event that the reader was asked for did not come"))
            }
        }
    }

    pub(super) async fn keep_alive(&self) -> Result<()> {
        if self.is_sealed(Protocol::Direct) {
            self.prove_event_chain().await?;
        } else if self.control == Protocol::Direct {
            self.direct(WaitsFor::Reader, class::PROTOCOL, protocol::PING, &[]).await?;
        }
        // CCID's notifications have no chain, so a lost one would never show.
        if self.slots == Protocol::Ccid {
            self.mailbox().notifications.ask_about_every_slot(&self.publisher);
        }
        Ok(())
    }
}

pub(super) fn waits_for(command: &ccid::Message<'_>) -> WaitsFor {
    if command.kind == kind::XFR_BLOCK { WaitsFor::Card } else { WaitsFor::Reader }
}

/// What a response repeats of its command.
pub(super) fn header_of(command: &ccid::Message<'_>) -> ccid::Message<'static> {
    ccid::Message::new(command.kind, command.slot, command.sequence, &[])
}
