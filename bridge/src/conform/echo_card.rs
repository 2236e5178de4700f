//! A card that returns each command's data and `9000`, and what the way to it refuses.

use std::fmt;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::atr::Atr;
use secure_msg::ccid::{Outcome, error};
use secure_msg::direct::Status;
use secure_msg::exchange::{Dialect, Exchange};

use super::difference::{self, bytes};
use super::probe::Probe;
use super::slots::{Reply, SlotError};
use super::stop::{Result, Stop};
use crate::link::slot_answer::SlotAnswer;

/// For commands with data, or with neither data nor Le.
const ECHO: [u8; 4] = [0x80, 0x01, 0, 0];
/// For case 2. Under T=0 only the instruction tells a card which way the data goes.
const READ_BINARY: [u8; 4] = [0x00, 0xB0, 0, 0];
/// A CCID error below 80 is the offset of the field that the reader does not take.
const BAD_DATA: u8 = 0x0A;

/// A card that has power.
pub(super) struct EchoCard {
    slot: u8,
    /// The longest APDU, as far as the protocol, the descriptor and the slot's facts state it.
    pub(super) max_apdu: usize,
    /// Whether the card has shown T=0, which has no room for more than 255 bytes of data.
    pub(super) is_t0: bool,
}

/// How an APDU writes its lengths.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Short,
    Extended,
}

/// A way of saying that an APDU is too long.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TooLong {
    /// It was not sent, since it is longer than [`EchoCard::max_apdu`].
    Stated(usize),
    Status(Status),
    SlotError(u8),
    /// `6700`, which may be the reader's, or the card's answer to a damaged command.
    WrongLength,
}

impl fmt::Display for TooLong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Stated(limit) => write!(f, "over the stated limit of {limit} bytes for an APDU"),
            Self::Status(status) => write!(f, "refused with the status {status}"),
            Self::SlotError(code) => write!(f, "refused with {}", SlotError(code)),
            Self::WrongLength => f.write_str("answered with 6700"),
        }
    }
}

/// What has come of an APDU.
pub(super) enum Fate {
    /// The whole response, with its status word if it has one.
    Answered(Vec<u8>),
    Refused(TooLong),
}

impl Form {
    /// What comes before the data.
    pub(super) fn header_len(self) -> usize {
        if self == Self::Short { 5 } else { 7 }
    }

    pub(super) fn command(self, data: &[u8], le: Option<usize>) -> Command<'_> {
        let header = if data.is_empty() && le.is_some() { READ_BINARY } else { ECHO };
        let mut command = Command::new(header, data);
        command.le = le;
        command.extended = self == Self::Extended;
        command
    }
}

impl EchoCard {
    pub(super) async fn power(probe: &mut Probe<'_>, slot: u8) -> Result<Self> {
        let atr = probe.power_on(slot).await?;
        let facts = probe.slot_facts(slot).await?;
        let stated = facts.max_apdu.map_or(usize::MAX, |len| len as usize);
        Ok(Self {
            slot,
            max_apdu: probe.max_apdu().await?.min(stated),
            is_t0: facts.protocol == Some(0) || Atr::parse(&atr).is_ok_and(|atr| !atr.offers_t1),
        })
    }

    /// Insists on the echo, unless the command is refused as too long.
    pub(super) async fn echo(
        &mut self,
        probe: &mut Probe<'_>,
        command: Command<'_>,
    ) -> Result<Option<TooLong>> {
        let fate = self.transmit(probe, &command.encode()?, command.extended).await;
        match fate.map_err(|stop| stop.about(name_of(&command)))? {
            Fate::Refused(refusal) => Ok(Some(refusal)),
            Fate::Answered(response) => match difference::describe(command.data, &response) {
                Some(mistake) => Err(Stop::Differs(format!("{mistake} ({})", name_of(&command)))),
                None => Ok(None),
            },
        }
    }

    /// For a command so short that every reader must take it.
    pub(super) async fn require_echo(
        &mut self,
        probe: &mut Probe<'_>,
        command: Command<'_>,
    ) -> Result {
        match self.echo(probe, command).await? {
            Some(refusal) => Err(Stop::Differs(format!("{} is {refusal}", name_of(&command)))),
            None => Ok(()),
        }
    }

    /// Sends an APDU, and fetches what `61xx` announces. After a refusal the card has power again.
    pub(super) async fn transmit(
        &mut self,
        probe: &mut Probe<'_>,
        apdu: &[u8],
        is_extended: bool,
    ) -> Result<Fate> {
        if apdu.len() > self.max_apdu {
            return Ok(Fate::Refused(TooLong::Stated(self.max_apdu)));
        }
        let mut exchange = Exchange::new(Dialect::Iso, apdu);
        let refusal = loop {
            let part = match probe.transfer(self.slot, exchange.command()).await? {
                Reply::Refused(status @ (Status::OVERFLOW | Status::BAD_LENGTH)) => {
                    break TooLong::Status(status);
                }
                Reply::Refused(status) => {
                    return Err(Stop::Differs(format!("XfrBlock gets the status {status}")));
                }
                Reply::Slot(SlotAnswer { outcome: Outcome::Failed(code), .. }) => {
                    if self.means_too_long(code, is_extended) {
                        break TooLong::SlotError(code);
                    }
                    return Err(Stop::Differs(format!("XfrBlock fails with {}", SlotError(code))));
                }
                Reply::Slot(answer) => answer.data,
            };
            let Ok(response) = Response::parse(part.clone()) else {
                return Ok(Fate::Answered(part));
            };
            match exchange.handle_response(response)? {
                Some(whole) if whole == StatusWord::WRONG_LENGTH.into() => {
                    return Ok(Fate::Refused(TooLong::WrongLength));
                }
                Some(whole) => return Ok(Fate::Answered(whole.into_bytes())),
                None => self.is_t0 |= exchange.is_fetching(),
            }
        };
        if matches!(refusal, TooLong::Status(_)) {
            probe.authenticate().await?;
        }
        probe.power_on(self.slot).await?;
        Ok(Fate::Refused(refusal))
    }

    fn means_too_long(&self, code: u8, is_extended: bool) -> bool {
        match code {
            error::BAD_LENGTH | error::OVERRUN => true,
            error::NOT_SUPPORTED | BAD_DATA => is_extended,
            // No error is laid down for an APDU that T=0 cannot carry.
            _ => is_extended && self.is_t0,
        }
    }
}

/// Data in which each byte depends on its place, and on `len`, so that an earlier answer shows too.
pub(super) fn test_data(len: usize) -> Vec<u8> {
    let byte_at = |at: usize| {
        let mixed = ((len << 16 | at) as u32).wrapping_mul(0x9E37_79B1);
        match ((mixed ^ mixed >> 15).wrapping_mul(0x85EB_CA6B) >> 24) as u8 {
            // At the end of a response that is cut, these would be taken for a status to act on.
            status @ (0x61 | 0x6C) => !status,
            byte => byte,
        }
    };
    (0..len).map(byte_at).collect()
}

/// As in "case 4S with 16 bytes of data and Le 256".
pub(super) fn name_of(command: &Command<'_>) -> String {
    let form = if command.extended { 'E' } else { 'S' };
    let data = bytes(command.data.len());
    match (command.data, command.le) {
        ([], None) => "case 1".into(),
        ([], Some(le)) => format!("case 2{form} with Le {le}"),
        (_, None) => format!("case 3{form} with {data} of data"),
        (_, Some(le)) => format!("case 4{form} with {data} of data and Le {le}"),
    }
}
