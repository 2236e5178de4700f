//! A probe's commands for slots, over CCID or in Direct's class `CC`.

use std::fmt;
use std::time::Duration;

use cardbridge_runtime::Instant;
use secure_msg::Protocol;
use secure_msg::ccid::{self, Icc, Outcome, block, error, kind};
use secure_msg::class_cc::{ALONE, ASKS_FOR_FACTS, SlotFacts};
use secure_msg::direct::{CC_OVERHEAD, Status, class, control, item, protocol};

use super::frames::Answer;
use super::probe::Probe;
use super::stop::{Result, Stop};
use crate::link::slot_answer::{BadBlock, SlotAnswer};

/// So many slots are tried on a reader that does not tell how many it has.
const GUESSED_SLOTS: u8 = 16;
/// A card has this many timeouts for its work, since some readers never ask for more time.
const CARD_TIMEOUTS: u32 = 5;
/// A byte goes to a card at 9600 baud and comes back, and does the same over BLE at 20 bytes in 30 ms.
const BYTE_TIME: Duration = Duration::from_millis(6);
/// Requests for more time stretch a command to at most this many times its own limit.
const MAX_EXTENSION: u32 = 24;

pub(super) enum Reply {
    Slot(SlotAnswer),
    /// The reader has refused the frame with this status. That may have ended the session.
    Refused(Status),
}

/// A CCID `bError`, shown with its meaning.
pub(super) struct SlotError(pub(super) u8);

impl fmt::Display for SlotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.0 {
            error::NOT_SUPPORTED => " (not supported)",
            error::BAD_LENGTH => " (bad length)",
            error::BAD_SLOT => " (no such slot)",
            error::SLOT_BUSY => " (slot busy)",
            error::OVERRUN => " (overrun)",
            error::ICC_MUTE => " (the card is mute)",
            _ => "",
        };
        write!(f, "the CCID error {:02X}{meaning}", self.0)
    }
}

impl Probe<'_> {
    /// Starts a session, and returns each slot's state.
    pub(super) async fn slot_states(&mut self) -> Result<Vec<Icc>> {
        self.authenticate().await?;
        self.require_class_cc().await?;
        let mut states = Vec::new();
        for slot in 0..self.slot_count().await? {
            let answer = self.slot_command(kind::GET_SLOT_STATUS, slot).await?;
            if answer.outcome == Outcome::Failed(error::BAD_SLOT) {
                break;
            }
            states.push(answer.icc);
        }
        self.cards.first_states.get_or_insert_with(|| states.clone());
        Ok(states)
    }

    async fn require_class_cc(&mut self) -> Result {
        if self.protocol != Protocol::Direct {
            return Ok(());
        }
        let command = ccid::Message::new(kind::GET_SLOT_STATUS, 0, 0, &[]);
        let answer = self.ask(class::CC, ALONE, &command.encode()?).await?;
        let is_slot_status =
            ccid::Message::parse(&answer.data).is_ok_and(|reply| reply.kind == kind::SLOT_STATUS);
        if answer.status == Status::DONE && is_slot_status {
            return Ok(());
        }
        Err(Stop::Skip("the reader has no class CC".into()))
    }

    async fn slot_count(&mut self) -> Result<u8> {
        if let Some(count) = self.wire().await?.capabilities.slot_count {
            return Ok(count);
        }
        let answer = self.ask(class::CONTROL, control::GET_DATA, &[item::SLOT_COUNT]).await?;
        Ok(match (answer.status, &answer.data[..]) {
            (Status::DONE, &[count]) => count,
            _ => GUESSED_SLOTS,
        })
    }

    /// Powers a card from cold, and returns its ATR.
    pub(super) async fn power_on(&mut self, slot: u8) -> Result<Vec<u8>> {
        self.slot_command(kind::POWER_OFF, slot).await?;
        let answer = self.slot_command(kind::POWER_ON, slot).await?;
        match answer.outcome {
            Outcome::Failed(error::SLOT_BUSY) => {
                Err(Stop::Skip("another host or program has the card".into()))
            }
            Outcome::Failed(code) => Err(Stop::Differs(format!(
                "the card is not powered: PowerOn fails with {}",
                SlotError(code)
            ))),
            _ if answer.data.is_empty() => Err(Stop::Differs("PowerOn gives no ATR".into())),
            _ => Ok(answer.data),
        }
    }

    /// A reader that does not know the question tells nothing.
    pub(super) async fn slot_facts(&mut self, slot: u8) -> Result<SlotFacts> {
        if self.protocol != Protocol::Direct {
            return Ok(SlotFacts::default());
        }
        let mut command = ccid::Message::new(kind::GET_SLOT_STATUS, slot, 0, &[]);
        command.parameters[0] = ASKS_FOR_FACTS;
        Ok(match self.run_for_slot(command).await? {
            Reply::Slot(answer) => SlotFacts::parse(&answer.data),
            Reply::Refused(_) => SlotFacts::default(),
        })
    }

    /// The longest APDU that the protocol's frames and the reader's descriptor allow.
    pub(super) async fn max_apdu(&mut self) -> Result<usize> {
        let payload = self.protocol.max_payload(self.sealer.is_some());
        if self.protocol == Protocol::Direct {
            return Ok(payload - CC_OVERHEAD);
        }
        let message = self.wire().await?.capabilities.max_ccid_message.unwrap_or(usize::MAX);
        Ok(payload.min(message.saturating_sub(Protocol::Ccid.header_len())))
    }

    /// A command with no data, which no reader has cause to refuse as a frame.
    pub(super) async fn slot_command(&mut self, kind: u8, slot: u8) -> Result<SlotAnswer> {
        let name = match kind {
            kind::POWER_ON => "PowerOn",
            kind::POWER_OFF => "PowerOff",
            _ => "GetSlotStatus",
        };
        let reply = self.run_for_slot(ccid::Message::new(kind, slot, 0, &[])).await;
        match reply.map_err(|stop| stop.about(name))? {
            Reply::Slot(answer) => Ok(answer),
            Reply::Refused(status) => {
                Err(Stop::Differs(format!("{name} is refused with the status {status}")))
            }
        }
    }

    /// Sends one APDU. A reader may give the response in blocks (CCID 1.1, 6.2.1).
    pub(super) async fn transfer(&mut self, slot: u8, apdu: &[u8]) -> Result<Reply> {
        self.cards.apdus_tried += 1;
        let command = ccid::Message::new(kind::XFR_BLOCK, slot, 0, apdu);
        let mut whole = match self.run_for_slot(command).await? {
            Reply::Slot(answer) if answer.block == block::FIRST => answer,
            Reply::Slot(answer) if answer.block != block::WHOLE => {
                return Err(explain(BadBlock::OutOfTurn(answer.block)));
            }
            reply => return Ok(reply),
        };
        while whole.block != block::LAST {
            let mut command = ccid::Message::new(kind::XFR_BLOCK, slot, 0, &[]);
            command.parameters[1] = block::NEXT;
            let next = match self.run_for_slot(command).await? {
                Reply::Slot(answer) if answer.outcome == Outcome::Done => answer,
                failure => return Ok(failure),
            };
            whole.append(next).map_err(explain)?;
        }
        Ok(Reply::Slot(whole))
    }

    /// Numbers a command, sends it, and grants the reader's requests for more time.
    async fn run_for_slot(&mut self, mut command: ccid::Message<'_>) -> Result<Reply> {
        command.sequence = self.next_sequence();
        let frame = match self.protocol {
            Protocol::Direct => self.command(class::CC, ALONE, &command.encode()?)?,
            _ => command.encode()?,
        };
        let wait = self.options.link.transport.timeout * CARD_TIMEOUTS
            + BYTE_TIME * command.data.len() as u32;
        let start = Instant::now();
        let mut answer = self.exchange_within(&frame, wait).await?;
        loop {
            let progress = self.progress_of(&command, &answer)?;
            answer = match progress {
                Progress::Ended(reply) => return Ok(reply),
                _ if start.elapsed() > wait * MAX_EXTENSION => {
                    let time = wait * MAX_EXTENSION;
                    return Err(Stop::Broken(format!("it asks for more time for over {time:?}")));
                }
                Progress::AwaitsGrant => {
                    let grant = self.command(class::PROTOCOL, protocol::TIME_EXTENSION_ACK, &[])?;
                    self.exchange_within(&grant, wait).await?
                }
                Progress::Working => self.owed_answer(wait).await?,
            };
        }
    }

    fn progress_of(&self, command: &ccid::Message<'_>, answer: &Answer) -> Result<Progress> {
        let message = match (self.protocol, answer.status) {
            (Protocol::Direct, Status::DONE) => &answer.data,
            (Protocol::Direct, Status::MORE_TIME) => return Ok(Progress::AwaitsGrant),
            (Protocol::Direct, status) => return Ok(Progress::Ended(Reply::Refused(status))),
            _ => &answer.plain,
        };
        let reply = ccid::Message::parse(message)?;
        if reply.kind == kind::ESCAPE_REPLY {
            return Ok(Progress::Ended(Reply::Refused(answer.status)));
        }
        if !reply.answers(command) {
            return Err(Stop::Broken(format!(
                "the response has the type {:02X}, slot {} and sequence number {}, which do not \
                 answer the type {:02X}, slot {} and number {}",
                reply.kind,
                reply.slot,
                reply.sequence,
                command.kind,
                command.slot,
                command.sequence
            )));
        }
        Ok(match reply.outcome() {
            Outcome::MoreTime => Progress::Working,
            _ => Progress::Ended(Reply::Slot(SlotAnswer::of(&reply))),
        })
    }
}

/// What one response says of a slot's command.
enum Progress {
    Ended(Reply),
    /// Direct's request for more time, which the host must answer.
    AwaitsGrant,
    /// CCID's, after which another response follows.
    Working,
}

fn explain(fault: BadBlock) -> Stop {
    Stop::Broken(match fault {
        BadBlock::OutOfTurn(block) => {
            format!("a response has the chain parameter {block:02X} out of turn")
        }
        BadBlock::Endless => "the blocks of a response have no end".into(),
    })
}
