//! Static keys: their diversification, and their way into a card.

use alloc::vec::Vec;
use core::fmt;

use aes::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use cmac::{Cmac, KeyInit, Mac};
use zeroize::Zeroizing;

use crate::Error;

const BLOCK: usize = 16;
const AES: u8 = 0x88;

/// A key for AES-128, -192 or -256. It is wiped on drop.
#[derive(Clone)]
pub struct AesKey(Zeroizing<Vec<u8>>);

/// Runs `$body` with `$cipher` as the AES of the key's size.
macro_rules! with_cipher {
    ($key:expr, $cipher:ident, $body:expr) => {
        match $key.0.len() {
            16 => {
                type $cipher = aes::Aes128;
                $body
            }
            24 => {
                type $cipher = aes::Aes192;
                $body
            }
            _ => {
                type $cipher = aes::Aes256;
                $body
            }
        }
    };
}

const SIZED: &str = "the key's size was checked when it was made";

impl AesKey {
    /// Takes 16, 24 or 32 bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        matches!(bytes.len(), 16 | 24 | 32).then(|| Self(bytes.to_vec().into()))
    }

    /// The secret itself.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// What a card tells of a key: the start of sixteen `01` bytes, ciphered.
    pub fn check_value(&self) -> [u8; 3] {
        let mut block = [1; BLOCK];
        self.encrypt([0; BLOCK], &mut block);
        [block[0], block[1], block[2]]
    }

    /// A value for one card from this batch master key, as Yubico derives it. For
    /// [`Label::PivPuk`] it is the eight digits.
    pub fn diversify(&self, label: Label, context: &[u8; 10]) -> Zeroizing<Vec<u8>> {
        let len = match label {
            Label::PivAdmin => 24,
            Label::PivPuk => 8,
            _ => 16,
        };
        let bits = (8 * len as u16).to_be_bytes();
        let mut value = self.derive(len, |counter| {
            [&[counter, 0, 0, 0, label as u8, 0], &context[..], &bits].concat()
        });
        if label == Label::PivPuk {
            value.iter_mut().for_each(|byte| *byte = b'0' + (*byte & 0x7F) % 10);
        }
        value
    }

    /// SP 800-108 in counter mode, with CMAC.
    pub(super) fn derive(&self, len: usize, input: impl Fn(u8) -> Vec<u8>) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(
            [1, 2]
                .into_iter()
                .flat_map(|counter| self.cmac(&[&input(counter)]))
                .take(len)
                .collect(),
        )
    }

    pub(super) fn cmac(&self, parts: &[&[u8]]) -> [u8; BLOCK] {
        with_cipher!(self, Cipher, {
            let mut cmac = Cmac::<Cipher>::new_from_slice(&self.0).expect(SIZED);
            parts.iter().for_each(|part| cmac.update(part));
            cmac.finalize().into_bytes().into()
        })
    }

    /// CBC, over whole blocks.
    pub(super) fn encrypt(&self, iv: [u8; BLOCK], bytes: &mut [u8]) {
        let blocks = Array::slice_as_chunks_mut(bytes).0;
        with_cipher!(
            self,
            Cipher,
            cbc::Encryptor::<Cipher>::new_from_slices(&self.0, &iv)
                .expect(SIZED)
                .encrypt_blocks(blocks)
        );
    }

    pub(super) fn decrypt(&self, iv: [u8; BLOCK], bytes: &mut [u8]) {
        let blocks = Array::slice_as_chunks_mut(bytes).0;
        with_cipher!(
            self,
            Cipher,
            cbc::Decryptor::<Cipher>::new_from_slices(&self.0, &iv)
                .expect(SIZED)
                .decrypt_blocks(blocks)
        );
    }
}

impl fmt::Debug for AesKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AesKey(..)")
    }
}

/// What a diversified value is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Label {
    /// The key set's ENC key.
    Enc = 1,
    /// Its MAC key.
    Mac = 2,
    /// Its DEK.
    Dek = 3,
    /// PIV's management key.
    PivAdmin = 4,
    /// PIV's PUK.
    PivPuk = 7,
    /// The lock code of the YubiKey's interfaces.
    LockCode = 0x10,
}

/// How PUT KEY writes an AES-128 key. Some cards take only one form. Longer keys have only the second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyForm {
    /// `88 10` and the key, as Yubico's library writes it.
    Bare,
    /// `88 11 10` and the key.
    WithLength,
}

/// The three static keys of a secure channel.
#[derive(Debug, Clone)]
pub struct KeySet(pub(super) [AesKey; 3]);

impl KeySet {
    /// ENC, MAC and DEK, all of one size.
    pub fn new(keys: [AesKey; 3]) -> Option<Self> {
        keys.iter().all(|key| key.0.len() == keys[0].0.len()).then_some(Self(keys))
    }

    /// The public keys that cards are shipped with: `4041..4F`.
    pub fn factory() -> Self {
        Self([(); 3].map(|()| AesKey(Zeroizing::new((0x40..0x50).collect()))))
    }

    /// One card's set, from a batch master key.
    pub fn diversified(master: &AesKey, context: &[u8; 10]) -> Self {
        Self(
            [Label::Enc, Label::Mac, Label::Dek]
                .map(|label| AesKey(master.diversify(label, context))),
        )
    }

    /// ENC, MAC and DEK.
    pub fn keys(&self) -> &[AesKey; 3] {
        &self.0
    }

    fn dek(&self) -> &AesKey {
        let [_enc, _mac, dek] = &self.0;
        dek
    }

    /// What a card answers to the PUT KEY of this set.
    pub fn receipt(&self, version: u8) -> Vec<u8> {
        [version].into_iter().chain(self.0.iter().flat_map(AesKey::check_value)).collect()
    }

    /// As [`export_as`](Self::export_as), in the bare form.
    pub fn export(&self, version: u8, current: &Self) -> Vec<u8> {
        self.export_as(KeyForm::Bare, version, current)
    }

    /// The data of a PUT KEY, in a session that was opened with the set `current`.
    pub fn export_as(&self, form: KeyForm, version: u8, current: &Self) -> Vec<u8> {
        let mut data = Vec::from([version]);
        for key in &self.0 {
            let mut ciphered = Vec::from([0; 2 * BLOCK]);
            ciphered[..key.0.len()].copy_from_slice(&key.0);
            ciphered.truncate(key.0.len().next_multiple_of(BLOCK));
            current.dek().encrypt([0; BLOCK], &mut ciphered);
            if ciphered.len() > BLOCK || form == KeyForm::WithLength {
                ciphered.insert(0, key.0.len() as u8);
            }
            data.extend(
                [&[AES, ciphered.len() as u8], &ciphered[..], &[3], &key.check_value()].concat(),
            );
        }
        data
    }

    /// For the card: the version and the set in a PUT KEY, whose check values must hold.
    pub fn import(data: &[u8], current: &Self) -> Result<(u8, Self), Error> {
        const BAD: Error = Error::Malformed("it is not three AES keys with their check values");
        let (&version, mut rest) = data.split_first().ok_or(BAD)?;
        let mut next = || {
            let [AES, len, tail @ ..] = rest else { return None };
            let (field, [3, a, b, c, tail @ ..]) = tail.split_at_checked((*len).into())? else {
                return None;
            };
            rest = tail;
            let (len, ciphered) = match field.len() % BLOCK {
                0 => (field.len(), field),
                1 => (field[0].into(), &field[1..]),
                _ => return None,
            };
            let mut plain = Zeroizing::new(ciphered.to_vec());
            current.dek().decrypt([0; BLOCK], &mut plain);
            AesKey::new(plain.get(..len)?).filter(|key| key.check_value() == [*a, *b, *c])
        };
        let keys = [next().ok_or(BAD)?, next().ok_or(BAD)?, next().ok_or(BAD)?];
        if !rest.is_empty() {
            return Err(BAD);
        }
        Ok((version, Self::new(keys).ok_or(BAD)?))
    }
}
