//! How APDUs carry one PDU to the card and one back (section 5).

use alloc::vec::Vec;
use core::mem;

use super::pdu::Pdu;
use crate::apdu::{Response, StatusWord};
use crate::exchange::{Dialect, Exchange};
use crate::{Error, Wiped};

/// The header of the APDU that carries a PDU to the card.
pub const WRITE: [u8; 4] = [0x10, 0xC2, 0xBC, 0x00];
/// The header of the APDU that fetches the card's PDU.
pub const READ: [u8; 4] = [0x10, 0xC0, 0x00, 0x00];

/// The host's side of one step.
///
/// Send [`command`](Self::command), give the answer to [`handle_response`](Self::handle_response), and
/// repeat until that returns the card's PDU.
pub struct Step {
    exchange: Exchange,
    implicit_token: Pdu,
    /// How many bytes the card has announced for the next fetch.
    announced: usize,
}

impl Step {
    /// Starts to send `pdu`.
    pub fn new(pdu: &Pdu) -> Self {
        let bytes = pdu.encode();
        let apdu = [&WRITE[..], &[bytes.len() as u8], &bytes].concat();
        Self {
            exchange: Exchange::from_wiped(Dialect::SmartTp, apdu.into()),
            implicit_token: pdu.implicit_token(),
            announced: 0,
        }
    }

    /// The APDU to send now.
    pub fn command(&self) -> &[u8] {
        self.exchange.command()
    }

    /// Takes the card's answer. After an error, nobody knows which session has lost a PDU.
    pub fn handle_response(&mut self, response: Response) -> Result<Option<Pdu>, Error> {
        let [sw1, sw2] = response.status.bytes();
        if !matches!(sw1, 0x61 | 0x9F | 0x6C) && response.status != StatusWord::OK {
            return Err(Error::Malformed("its status is none of SmartTP's"));
        }
        // A PDU has no length of its own, so only this shows that bytes are missing from it.
        if sw1 != 0x6C && response.data.len() < self.announced {
            return Err(Error::Malformed("it is shorter than the card announced"));
        }
        self.announced = sw2.into();
        match self.exchange.handle_response(response)? {
            None => Ok(None),
            Some(whole) if whole.status != StatusWord::OK => {
                Err(Error::Malformed("the card refused the length"))
            }
            Some(whole) if whole.data.is_empty() && !self.exchange.is_fetching() => {
                Ok(Some(self.implicit_token.clone()))
            }
            Some(whole) => Pdu::parse(&Wiped::from(whole.data)).map(Some),
        }
    }
}

/// The card's side of the steps.
#[derive(Clone)]
pub struct CardStep {
    /// The first status byte that announces a PDU: `61` or `9F`.
    pub announcement: u8,
    /// Whether a bare `9000` stands in for a token where it can, which saves an APDU.
    pub uses_implicit_token: bool,
    unfetched: Vec<u8>,
}

impl Default for CardStep {
    fn default() -> Self {
        Self { announcement: 0x61, uses_implicit_token: true, unfetched: Vec::new() }
    }
}

impl CardStep {
    /// Answers a [`WRITE`] that has this data field, with the PDU that `answer` makes.
    pub fn handle_write(&mut self, data: &[u8], answer: impl FnOnce(&Pdu) -> Pdu) -> StatusWord {
        self.clear();
        let Ok(asked) = Pdu::parse(data) else { return StatusWord::WRONG_LENGTH };
        let answer = answer(&asked);
        if self.uses_implicit_token && answer == asked.implicit_token() {
            return StatusWord::OK;
        }
        self.unfetched = answer.encode().to_vec();
        StatusWord::new(self.announcement, self.unfetched.len() as u8)
    }

    /// Answers a [`READ`].
    pub fn handle_read(&mut self, le: Option<usize>) -> Response {
        match self.unfetched.len() {
            0 => StatusWord::WRONG_STATE.into(),
            len if le != Some(len) => StatusWord::new(0x6C, len as u8).into(),
            _ => Response::new(mem::take(&mut self.unfetched), StatusWord::OK),
        }
    }

    /// Drops a PDU that was not fetched, as a reset does.
    pub fn clear(&mut self) {
        self.unfetched.clear();
    }
}
