//! The protection of commands and responses in an open channel.

use alloc::vec::Vec;

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{AesKey, CHAINING, KeySet, Level};
use crate::apdu::{Command, Response, StatusWord};
use crate::chain::BLOCK;
use crate::{Error, Wiped};

const SECURE: u8 = 0x04;
const MAX_SHORT: usize = 255;
/// The first byte of the counter block from which an IV is made (Amendment D, 6.2.6 and 6.2.7).
const COMMAND: u8 = 0x00;
const RESPONSE: u8 = 0x80;

/// An open channel, for either role. Drop it after any error but that of [`wrap`](Self::wrap).
pub struct Session {
    enc: AesKey,
    mac: AesKey,
    response_mac: AesKey,
    mac_len: usize,
    chain: [u8; BLOCK],
    counter: u64,
    pub(super) level: Level,
    ciphers_empty_data: bool,
}

/// What each side sends to prove that it holds the keys.
pub(super) struct Cryptograms {
    pub(super) card: Vec<u8>,
    pub(super) host: Vec<u8>,
}

impl Session {
    pub(super) fn derive(
        keys: &KeySet,
        host: &[u8],
        card: &[u8],
    ) -> Result<(Self, Cryptograms), Error> {
        const SIZES: Error = Error::Malformed("both challenges must have 8 bytes, or both 16");
        if !matches!((host.len(), card.len()), (8, 8) | (16, 16)) {
            return Err(SIZES);
        }
        let derive = |key: &AesKey, constant: u8, len: usize| {
            let [high, low] = (8 * len as u16).to_be_bytes();
            key.derive(len, |counter| {
                [&[0; 11][..], &[constant, 0, high, low, counter], host, card].concat()
            })
        };
        let key = |from: &AesKey, constant| {
            AesKey::new(&derive(from, constant, from.expose().len())).ok_or(SIZES)
        };
        let [static_enc, static_mac, _dek] = &keys.0;
        let enc = key(static_enc, 0x04)?;
        let mac = key(static_mac, 0x06)?;
        let response_mac = key(static_mac, 0x07)?;
        let cryptogram = |constant| derive(&mac, constant, host.len()).to_vec();
        let cryptograms = Cryptograms { card: cryptogram(0x00), host: cryptogram(0x01) };
        Ok((
            Self {
                enc,
                mac,
                response_mac,
                mac_len: host.len(),
                chain: [0; BLOCK],
                counter: 0,
                level: Level::FULL,
                ciphers_empty_data: true,
            },
            cryptograms,
        ))
    }

    /// What the channel protects.
    pub fn level(&self) -> Level {
        self.level
    }

    /// For the host: whether a command with no data gets a ciphered block of padding. Yubico's
    /// library sends one, and so does a new session. Amendment D, 6.2.6, sends the MAC alone.
    pub fn cipher_empty_data(&mut self, ciphers: bool) {
        self.ciphers_empty_data = ciphers;
    }

    /// For the host: protects a command, and returns the APDUs that carry it. That is one if
    /// `extended`, and else a chain of short ones. An error leaves the session as it was.
    pub fn wrap(&mut self, command: &Command<'_>, extended: bool) -> Result<Vec<Vec<u8>>, Error> {
        let [class, code, p1, p2] = command.header;
        if class & (CHAINING | 0x40) != 0 {
            return Err(Error::Malformed("its class must have neither the chaining bit nor bit 7"));
        }
        Error::check_len(command.data.len(), (65_535 - self.mac_len) / BLOCK * BLOCK - 1)?;
        self.counter += 1;
        let header = [class | SECURE, code, p1, p2];
        let is_ciphered =
            self.level.ciphers_commands() && (self.ciphers_empty_data || !command.data.is_empty());
        let data =
            if is_ciphered { self.encrypt(COMMAND, command.data) } else { command.data.into() };
        let data = self.sign(header, &Wiped::from(data), extended)?;
        let parts = data.chunks(if extended { data.len() } else { MAX_SHORT });
        let last = parts.len() - 1;
        let apdu = |(at, part)| {
            let mut apdu = Command { extended, ..Command::new(header, part) };
            if at < last {
                apdu.header[0] |= CHAINING;
            } else if command.le.is_some() {
                apdu.le = Some(if extended { 65_536 } else { 256 });
            }
            apdu.encode()
        };
        parts.enumerate().map(apdu).collect()
    }

    /// For the host: checks and deciphers the whole response to the last command.
    pub fn open_response(&mut self, response: Response) -> Result<Response, Error> {
        if !self.level.signs_responses()
            || (response.data.is_empty() && may_come_bare(response.status))
        {
            return Ok(response);
        }
        let len = response.data.len().checked_sub(self.mac_len).ok_or(Error::NotSealed)?;
        let (ciphered, mac) = response.data.split_at(len);
        if !bool::from(self.response_mac(ciphered, response.status)[..self.mac_len].ct_eq(mac)) {
            return Err(Error::BadSeal);
        }
        let data = if self.level.ciphers_responses() {
            self.decrypt(RESPONSE, ciphered)?.to_vec()
        } else {
            ciphered.into()
        };
        Ok(Response::new(data, response.status))
    }

    /// For the card: checks a whole command, its chain joined, and returns its plain data.
    pub fn open_command(&mut self, command: &Command<'_>) -> Result<Zeroizing<Vec<u8>>, Error> {
        let ciphered = self.verify(command)?;
        self.counter += 1;
        if self.level.ciphers_commands() {
            self.decrypt(COMMAND, ciphered)
        } else {
            Ok(ciphered.to_vec().into())
        }
    }

    /// For the card: protects the response to the last command. An error status goes bare.
    pub fn seal_response(&mut self, response: &Response) -> Response {
        if !self.level.signs_responses() {
            return response.clone();
        }
        // TLS-SE announces its output with `9Fxx`, which must not be forged.
        if may_come_bare(response.status) && !matches!(response.status.bytes(), [0x61 | 0x9F, _]) {
            return response.status.into();
        }
        let is_ciphered = self.level.ciphers_responses() && !response.data.is_empty();
        let mut data = if is_ciphered {
            self.encrypt(RESPONSE, &response.data)
        } else {
            response.data.clone()
        };
        data.extend_from_slice(&self.response_mac(&data, response.status)[..self.mac_len]);
        Response::new(data, response.status)
    }

    /// `data` and its MAC. At a level with no cipher, `data` may be a PIN.
    pub(super) fn sign(
        &mut self,
        header: [u8; 4],
        data: &[u8],
        extended: bool,
    ) -> Result<Wiped, Error> {
        self.advance(header, data, extended)?;
        Ok([data, &self.chain[..self.mac_len]].concat().into())
    }

    pub(super) fn verify<'a>(&mut self, command: &Command<'a>) -> Result<&'a [u8], Error> {
        let len = command.data.len().checked_sub(self.mac_len).ok_or(Error::NotSealed)?;
        let (data, mac) = command.data.split_at(len);
        self.advance(command.header, data, command.extended)?;
        if bool::from(self.chain[..self.mac_len].ct_eq(mac)) {
            Ok(data)
        } else {
            Err(Error::BadSeal)
        }
    }

    /// The MAC covers the command as one APDU, without its logical channel, bit `08` of its class, and
    /// its Le (Amendment D, 6.2.4).
    fn advance(&mut self, mut header: [u8; 4], data: &[u8], extended: bool) -> Result<(), Error> {
        let len = data.len() + self.mac_len;
        Error::check_len(len, 65_535)?;
        header[0] &= !0x0B;
        let lc = [0, (len >> 8) as u8, len as u8];
        let lc = if extended || len > MAX_SHORT { &lc } else { &lc[2..] };
        self.chain = self.mac.cmac(&[&self.chain, &header, lc, data]);
        Ok(())
    }

    fn response_mac(&self, ciphered: &[u8], status: StatusWord) -> [u8; BLOCK] {
        self.response_mac.cmac(&[&self.chain, ciphered, &status.bytes()])
    }

    fn iv(&self, direction: u8) -> [u8; BLOCK] {
        let mut iv = u128::from(self.counter).to_be_bytes();
        iv[0] = direction;
        self.enc.encrypt([0; BLOCK], &mut iv);
        iv
    }

    fn encrypt(&self, direction: u8, plain: &[u8]) -> Vec<u8> {
        let mut bytes = alloc::vec![0; (plain.len() + 1).next_multiple_of(BLOCK)];
        bytes[..plain.len()].copy_from_slice(plain);
        bytes[plain.len()] = 0x80;
        self.enc.encrypt(self.iv(direction), &mut bytes);
        bytes
    }

    /// Some peers pad and cipher empty data, and some send none.
    fn decrypt(&self, direction: u8, ciphered: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut bytes = Zeroizing::new(ciphered.to_vec());
        if ciphered.is_empty() {
            return Ok(bytes);
        }
        if !ciphered.len().is_multiple_of(BLOCK) {
            return Err(Error::BadSeal);
        }
        self.enc.decrypt(self.iv(direction), &mut bytes);
        // Some cards pad past the block. The MAC has been checked, so the time taken tells nothing.
        let len = bytes.iter().rposition(|&byte| byte != 0).filter(|&at| bytes[at] == 0x80);
        bytes.truncate(len.ok_or(Error::BadSeal)?);
        Ok(bytes)
    }
}

/// Amendment D, 6.2.5: only success and warnings carry an R-MAC. Applications such as TLS-SE use all
/// of `90xx` for success.
fn may_come_bare(status: StatusWord) -> bool {
    !matches!(status.bytes()[0], 0x90 | 0x62 | 0x63)
}

#[test]
fn padding_may_run_past_a_block() {
    let (session, _) = Session::derive(&KeySet::factory(), &[1; 8], &[2; 8]).unwrap();
    let mut bytes = [0; 2 * BLOCK];
    bytes[..2].copy_from_slice(&[7, 0x80]);
    session.enc.encrypt(session.iv(RESPONSE), &mut bytes);
    assert_eq!(*session.decrypt(RESPONSE, &bytes).unwrap(), [7]);
}
