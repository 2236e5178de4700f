//! SCP03 (GlobalPlatform Card Specification, Amendment D), in both roles.
//!
//! The length of the host's challenge, 8 or 16, is also that of the cryptograms and the MACs.

pub mod key_list;
mod keys;
mod level;
mod session;

use alloc::vec::Vec;

use subtle::ConstantTimeEq;

pub use keys::{AesKey, KeyForm, KeySet, Label};
pub use level::{Level, option};
pub use session::Session;

use crate::Error;
use crate::apdu::Command;
use session::Cryptograms;

/// The issuer security domain.
pub const ISD_AID: [u8; 8] = [0xA0, 0x00, 0x00, 0x01, 0x51, 0x00, 0x00, 0x00];
/// The version of the factory key set.
pub const FACTORY_VERSION: u8 = 0xFF;
/// In the class byte: more parts of this command follow.
pub const CHAINING: u8 = 0x10;

/// INS bytes.
pub mod instruction {
    /// The first step.
    pub const INITIALIZE_UPDATE: u8 = 0x50;
    /// The second step.
    pub const EXTERNAL_AUTHENTICATE: u8 = 0x82;
    /// Reads the key list (`00E0`) or the CPLC (`9F7F`).
    pub const GET_DATA: u8 = 0xCA;
    /// Imports a key set.
    pub const PUT_KEY: u8 = 0xD8;
    /// Deletes a key set.
    pub const DELETE: u8 = 0xE4;
}

/// A card's answer to INITIALIZE UPDATE.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Greeting {
    /// What its keys were diversified with, if they were.
    pub context: [u8; 10],
    /// The version of the key set that it chose.
    pub version: u8,
    /// Its challenge.
    pub challenge: Vec<u8>,
    /// Its `i` byte: see [`option`].
    pub options: u8,
    cryptogram: Vec<u8>,
}

impl Greeting {
    /// Reads the response's data, for a host whose challenge had `len` bytes.
    pub fn parse(data: &[u8], len: usize) -> Result<Self, Error> {
        let Some((&context, &[version, 0x03, options, ref rest @ ..])) = data.split_first_chunk()
        else {
            return Err(Error::Malformed("it is not SCP03"));
        };
        let counter = if options & option::COUNTER == 0 { 0 } else { 3 };
        if !matches!(len, 8 | 16) || rest.len() != 2 * len + counter {
            return Err(Error::Malformed("its length does not fit the size of the MAC"));
        }
        Ok(Self {
            context,
            version,
            options,
            challenge: rest[..len].into(),
            cryptogram: rest[len..2 * len].into(),
        })
    }

    /// The response's data.
    pub fn encode(&self) -> Vec<u8> {
        let counter = if self.options & option::COUNTER == 0 { &[][..] } else { &[0, 0, 1] };
        [
            &self.context[..],
            &[self.version, 0x03, self.options],
            &self.challenge,
            &self.cryptogram,
            counter,
        ]
        .concat()
    }

    /// As [`answer_at`](Self::answer_at), for level 33.
    pub fn answer(
        &self,
        keys: &KeySet,
        host_challenge: &[u8],
    ) -> Result<(Session, Vec<u8>), Error> {
        self.answer_at(Level::FULL, keys, host_challenge)
    }

    /// For the host: checks the card's cryptogram, and gives the session and EXTERNAL AUTHENTICATE.
    pub fn answer_at(
        &self,
        level: Level,
        keys: &KeySet,
        host_challenge: &[u8],
    ) -> Result<(Session, Vec<u8>), Error> {
        let (mut session, Cryptograms { card, host }) =
            Session::derive(keys, host_challenge, &self.challenge)?;
        if !bool::from(card.ct_eq(&self.cryptogram)) {
            return Err(Error::WrongKey);
        }
        session.level = level;
        let header = [0x84, instruction::EXTERNAL_AUTHENTICATE, level.byte(), 0];
        let extended = false;
        let data = session.sign(header, &host, extended)?;
        Ok((session, Command::new(header, &data).encode()?))
    }
}

/// A card that has greeted, and waits for EXTERNAL AUTHENTICATE.
pub struct AwaitHost {
    session: Session,
    cryptogram: Vec<u8>,
}

impl AwaitHost {
    /// For the card. Its `challenge` must be fresh, and as long as the host's.
    pub fn new(
        keys: &KeySet,
        version: u8,
        context: [u8; 10],
        host_challenge: &[u8],
        challenge: &[u8],
    ) -> Result<(Self, Greeting), Error> {
        let (session, Cryptograms { card, host }) =
            Session::derive(keys, host_challenge, challenge)?;
        let options = option::RESPONSE_MAC
            | option::RESPONSE_CIPHER
            | if challenge.len() == 16 { option::S16 } else { 0 };
        let greeting =
            Greeting { context, version, options, challenge: challenge.into(), cryptogram: card };
        Ok((Self { session, cryptogram: host }, greeting))
    }

    /// As [`handle_command_at`](Self::handle_command_at), for a card that takes only level 33.
    pub fn handle_command(self, command: &Command<'_>) -> Result<Session, Error> {
        self.handle_command_at(&[Level::FULL], command)
    }

    /// Checks the host's cryptogram and its MAC, and that its level is among `levels`.
    pub fn handle_command_at(
        mut self,
        levels: &[Level],
        command: &Command<'_>,
    ) -> Result<Session, Error> {
        let cryptogram = self.session.verify(command).map_err(|_| Error::WrongKey)?;
        if !bool::from(cryptogram.ct_eq(&self.cryptogram)) {
            return Err(Error::WrongKey);
        }
        let is_asked = |level: &&Level| {
            command.header[1..] == [instruction::EXTERNAL_AUTHENTICATE, level.byte(), 0]
        };
        self.session.level = *levels
            .iter()
            .find(is_asked)
            .ok_or(Error::Malformed("the card lacks its security level"))?;
        Ok(self.session)
    }
}
