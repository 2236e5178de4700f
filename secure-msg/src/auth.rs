//! SpringCore mutual authentication (PROTOCOL class, AUTHENTICATE), AES-128.
//!
//! | Step | Data | Made by |
//! |---|---|---|
//! | host, INS `0A` | `01`, key index | [`request`] |
//! | device, STA `FF` | the challenge | [`AwaitAnswer::new`] |
//! | host, INS `FF` | the answer | [`AwaitProof::new`] |
//! | device, STA `00` | the proof | [`AwaitAnswer::handle_answer`] |
//!
//! The data is the same over Direct and inside a CCID Escape.

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt};
use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use crate::{Error, Key, KeyIndex};

/// The first data byte of AUTHENTICATE and CHANGE_KEY: AES-128.
pub const MODE_AES128: u8 = 0x01;

type Block = [u8; 16];

/// The data of the host's first command.
pub fn request(index: KeyIndex) -> [u8; 2] {
    [MODE_AES128, index as u8]
}

/// The host, once it has answered the challenge.
pub struct AwaitProof {
    cipher: Aes128,
    rnd_a: Zeroizing<Block>,
    rnd_b: Zeroizing<Block>,
}

impl AwaitProof {
    /// Answers the device's challenge. `rnd_a` must be fresh random bytes.
    pub fn new(key: &Key, rnd_a: [u8; 16], challenge: &[u8]) -> Result<(Self, [u8; 32]), Error> {
        let challenge =
            challenge.try_into().map_err(|_| Error::Malformed("a challenge is 16 bytes"))?;
        let cipher = key.cipher();
        let rnd_a = Zeroizing::new(rnd_a);
        let rnd_b = decrypt(&cipher, challenge);
        // Two separate blocks, not CBC.
        let mut answer = [0; 32];
        answer[..16].copy_from_slice(&encrypt(&cipher, *rnd_a));
        answer[16..].copy_from_slice(&encrypt_rotated(&cipher, &rnd_b));
        Ok((Self { cipher, rnd_a, rnd_b }, answer))
    }

    /// Checks that the device holds the key too.
    pub fn handle_proof(self, proof: &[u8]) -> Result<SessionKeys, Error> {
        if !bool::from(encrypt_rotated(&self.cipher, &self.rnd_a).ct_eq(proof)) {
            return Err(Error::WrongKey);
        }
        Ok(SessionKeys::derive(&self.cipher, &self.rnd_a, &self.rnd_b))
    }
}

/// The device, once it has sent its challenge.
pub struct AwaitAnswer {
    cipher: Aes128,
    rnd_b: Zeroizing<Block>,
}

impl AwaitAnswer {
    /// Makes the challenge. `rnd_b` must be fresh random bytes.
    pub fn new(key: &Key, rnd_b: [u8; 16]) -> (Self, [u8; 16]) {
        let cipher = key.cipher();
        let challenge = encrypt(&cipher, rnd_b);
        (Self { cipher, rnd_b: Zeroizing::new(rnd_b) }, challenge)
    }

    /// Checks the host's answer, and returns the keys with the proof to send.
    pub fn handle_answer(self, answer: &[u8]) -> Result<(SessionKeys, [u8; 16]), Error> {
        let ([nonce, rotated], []) = answer.as_chunks::<16>() else {
            return Err(Error::Malformed("the answer to a challenge is 32 bytes"));
        };
        if !bool::from(encrypt_rotated(&self.cipher, &self.rnd_b).ct_eq(rotated)) {
            return Err(Error::WrongKey);
        }
        let rnd_a = decrypt(&self.cipher, *nonce);
        let keys = SessionKeys::derive(&self.cipher, &rnd_a, &self.rnd_b);
        Ok((keys, encrypt_rotated(&self.cipher, &rnd_a)))
    }
}

/// For a device with a key for each host, which sends a random block as its challenge: which of `keys`
/// the host has answered with, and the `rnd_b` that gives this challenge under that key.
///
/// Every key is tried, so the time does not tell which one fitted.
pub fn find_key<'a>(
    keys: impl IntoIterator<Item = &'a Key>,
    challenge: &[u8; 16],
    answer: &[u8; 32],
) -> Option<(usize, [u8; 16])> {
    const NONE: u64 = u64::MAX;
    let mut found = NONE;
    let mut found_rnd_b = [0; 16];
    for (number, key) in (0..).zip(keys) {
        let cipher = key.cipher();
        let rnd_b = decrypt(&cipher, *challenge);
        let fits = encrypt_rotated(&cipher, &rnd_b).ct_eq(&answer[16..]);
        found.conditional_assign(&number, fits);
        for (kept, byte) in found_rnd_b.iter_mut().zip(rnd_b.iter()) {
            kept.conditional_assign(byte, fits);
        }
    }
    (found != NONE).then_some((found as usize, found_rnd_b))
}

/// What an authentication yields: the start of a [`Session`](crate::Session).
#[derive(Debug, Clone)]
pub struct SessionKeys {
    enc: Key,
    mac: Key,
    iv0: Key,
}

impl SessionKeys {
    fn derive(cipher: &Aes128, a: &Block, b: &Block) -> Self {
        let key_from = |at: usize| {
            let mut block = Zeroizing::new([0; 16]);
            let parts = [&a[at..], &b[at..], &a[at + 8..], &b[at + 8..]];
            for (word, part) in block.chunks_exact_mut(4).zip(parts) {
                word.copy_from_slice(&part[..4]);
            }
            Key::new(encrypt(cipher, *block))
        };
        let enc = key_from(0);
        let mac = key_from(4);
        let iv0 = Key::new(encrypt(&mac.cipher(), core::array::from_fn(|i| a[i] ^ b[i])));
        Self { enc, mac, iv0 }
    }

    /// KENC, which ciphers payloads.
    pub fn enc(&self) -> &Key {
        &self.enc
    }

    /// KMAC, which authenticates frames.
    pub fn mac(&self) -> &Key {
        &self.mac
    }

    /// IV0, where all three chains start.
    pub fn iv0(&self) -> &[u8; 16] {
        self.iv0.expose()
    }
}

fn encrypt(cipher: &Aes128, mut block: Block) -> Block {
    cipher.encrypt_block((&mut block).into());
    block
}

fn encrypt_rotated(cipher: &Aes128, nonce: &Block) -> Block {
    encrypt(cipher, core::array::from_fn(|i| nonce[(i + 1) % 16]))
}

fn decrypt(cipher: &Aes128, block: Block) -> Zeroizing<Block> {
    let mut block = Zeroizing::new(block);
    cipher.decrypt_block((&mut *block).into());
    block
}
