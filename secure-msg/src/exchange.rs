//! One command and the fetches that it leads to: `61xx` and `6Cxx` of ISO/IEC 7816-4, 5.1.3.

use crate::Error;
use crate::Wiped;
use crate::apdu::{Command, Response};
use crate::wiped::WipedQueue;

/// A card that gives its answer in more parts than this is taken to be in a loop.
const MAX_PARTS: usize = 8192;
const GSM: u8 = 0xA0;

/// Which statuses lead to a further command, and what that command looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// `61xx` is fetched, and in GSM's class `A0` also `9Fxx`. After `6Cxx`, with which a card says
    /// that it has not run a command, the command goes once more with that length.
    Iso,
    /// The command is protected. A bare `6Cxx` has no MAC, so only a fetch is ever corrected.
    Scp03,
    /// `9Fxx` announces output too. Only a fetch is corrected, since a RECV must not run twice.
    TlsSe,
    /// `9Fxx` announces a PDU too, and the fetch keeps the class. Only a fetch is corrected.
    SmartTp,
}

impl Dialect {
    /// The most data that one exchange gathers.
    pub const fn max_response(self) -> usize {
        match self {
            Self::Iso => 1 << 20,
            Self::Scp03 | Self::TlsSe => 128 * 1024,
            Self::SmartTp => crate::smarttp::MAX_PDU,
        }
    }
}

/// The host's side of one command.
///
/// Send [`command`](Self::command), give the answer to
/// [`handle_response`](Self::handle_response), and repeat until that returns the whole response.
pub struct Exchange {
    dialect: Dialect,
    /// The class of the first command.
    class: u8,
    /// The class of a GET RESPONSE.
    fetch_class: u8,
    command: Wiped,
    stage: Stage,
    /// Whether `command` already has the length that a `6Cxx` asked for.
    is_corrected: bool,
    gathered: WipedQueue,
    parts: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Command,
    Fetch,
}

impl Exchange {
    /// Starts with `apdu`.
    pub fn new(dialect: Dialect, apdu: &[u8]) -> Self {
        Self::from_wiped(dialect, apdu.to_vec().into())
    }

    /// As [`new`](Self::new), without a copy.
    pub(crate) fn from_wiped(dialect: Dialect, apdu: Wiped) -> Self {
        let class = apdu.first().copied().unwrap_or(0);
        Self {
            dialect,
            class,
            fetch_class: match dialect {
                Dialect::TlsSe => 0,
                Dialect::SmartTp => class,
                Dialect::Iso | Dialect::Scp03 => fetch_class(class),
            },
            command: apdu,
            stage: Stage::Command,
            is_corrected: false,
            gathered: WipedQueue::default(),
            parts: 0,
        }
    }

    /// The APDU to send now.
    pub fn command(&self) -> &[u8] {
        &self.command
    }

    /// Whether the card has run the command, and only its answer is still being fetched.
    pub fn is_fetching(&self) -> bool {
        self.stage == Stage::Fetch
    }

    /// Takes the card's answer. An error means that the answer has no end.
    pub fn handle_response(&mut self, response: Response) -> Result<Option<Response>, Error> {
        self.parts += 1;
        if self.parts > MAX_PARTS {
            return Err(Error::Malformed("it has more parts than the limit of 8192"));
        }
        Error::check_len(self.gathered.len() + response.data.len(), self.dialect.max_response())?;
        let goes_on = match (response.status.bytes(), self.dialect) {
            ([0x61, announced], _) | ([0x9F, announced], Dialect::TlsSe | Dialect::SmartTp) => {
                self.fetch(announced)?;
                true
            }
            ([0x9F, announced], Dialect::Iso) if self.class == GSM => {
                self.fetch(announced)?;
                true
            }
            ([0x6E, 0x00] | [0x68, 0x81], _) if response.data.is_empty() => {
                self.fetch_in_own_class()
            }
            ([0x6C, le], _) if response.data.is_empty() => self.correct(le),
            _ => false,
        };
        if !goes_on && self.gathered.is_empty() {
            return Ok(Some(response));
        }
        self.gathered.push(&Wiped::from(response.data));
        if goes_on {
            return Ok(None);
        }
        let whole = Response::new(self.gathered.to_vec(), response.status);
        self.gathered.clear();
        Ok(Some(whole))
    }

    fn fetch(&mut self, announced: u8) -> Result<(), Error> {
        self.command = Command::get_response(self.fetch_class, announced).encode()?.into();
        self.stage = Stage::Fetch;
        self.is_corrected = false;
        Ok(())
    }

    /// Some cards know GET RESPONSE only in the class of the command, and others only in ISO's.
    /// Returns whether there is such a fetch to send.
    fn fetch_in_own_class(&mut self) -> bool {
        // SCP03 protects no fetch, and a fetch is no part of a chain.
        let own = if self.dialect == Dialect::Scp03 { self.class & !0x14 } else { self.class };
        let is_untried = self.stage == Stage::Fetch && self.fetch_class != own;
        if is_untried {
            self.fetch_class = own;
            self.command[0] = own;
        }
        is_untried
    }

    /// Returns whether there is a corrected command to send.
    fn correct(&mut self, le: u8) -> bool {
        if self.is_corrected || (self.stage == Stage::Command && self.dialect != Dialect::Iso) {
            return false;
        }
        let corrected =
            Command::parse(&self.command).and_then(|sent| sent.with_short_le(le).encode());
        match corrected.map(Wiped::from) {
            // A card that asks for the very length that it was given is not to be believed.
            Ok(corrected) if corrected != self.command => {
                self.command = corrected;
                self.is_corrected = true;
                true
            }
            _ => false,
        }
    }
}

/// The class of a GET RESPONSE: the command's logical channel and nothing else. GSM and a reader's
/// own APDUs keep their class.
fn fetch_class(class: u8) -> u8 {
    match class {
        GSM | 0xFF => class,
        _ if class & 0x40 != 0 => class & 0x4F,
        _ => class & 0x03,
    }
}
