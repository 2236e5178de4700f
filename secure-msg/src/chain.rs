//! One link of a rolling chain: the arithmetic of sealing, with no state of its own.
//!
//! The vendor's "CMAC" is not NIST CMAC. It is the last block of AES-CBC, without subkeys, over
//! header ‖ payload ‖ `80 00..`. Eight bytes of it are sent, and all sixteen are the next IV.

use alloc::vec::Vec;

use aes::Aes128;
use aes::cipher::consts::U16;
use aes::cipher::{
    Array, BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockModeDecrypt,
    BlockSizeUser, InnerIvInit,
};
use subtle::{Choice, ConditionallySelectable, ConstantTimeEq, ConstantTimeGreater};
use zeroize::Zeroize;

use crate::auth::SessionKeys;
use crate::{Error, Protocol};

pub(crate) const BLOCK: usize = 16;
pub(crate) const MAC_LEN: usize = 8;

/// The first byte of the padding. The rest are zeros.
const PADDING_MARK: u8 = 0x80;

pub(crate) type Iv = [u8; BLOCK];

pub(crate) struct Ciphers {
    enc: Aes128,
    mac: Aes128,
}

impl Ciphers {
    pub(crate) fn new(keys: &SessionKeys) -> Self {
        Self { enc: keys.enc().cipher(), mac: keys.mac().cipher() }
    }

    /// Seals a whole plain frame, and returns it with the next IV.
    pub(crate) fn seal(&self, protocol: Protocol, iv: &Iv, plain: &[u8]) -> (Vec<u8>, Iv) {
        let header_len = protocol.header_len();
        let payload_len = plain.len() - header_len;
        let padding = BLOCK - payload_len % BLOCK;

        let mut frame = Vec::with_capacity(plain.len() + padding + MAC_LEN);
        frame.extend_from_slice(plain);
        frame.push(PADDING_MARK);
        frame.resize(plain.len() + padding, 0);
        protocol.write_mac_header(&mut frame, payload_len);

        // The cipher pads the payload to whole blocks, but the MAC pads header and payload together.
        let up_to_mark = &frame[..=plain.len()];
        let mut mac_input = Vec::with_capacity(plain.len() + BLOCK);
        mac_input.extend_from_slice(up_to_mark);
        mac_input.resize(mac_input.len().next_multiple_of(BLOCK), 0);

        let mut mac = *iv;
        let payload = whole_blocks(&mut frame[header_len..]);
        let mac_input = whole_blocks(&mut mac_input);
        self.enc.encrypt_with_backend(BothChains {
            mac_key: &self.mac,
            payload,
            mac_input,
            mac: &mut mac,
        });
        // Without this the compiler may leave out the wiping, as nothing reads `mac_input` again.
        zeroize::optimization_barrier(mac_input);
        frame.extend_from_slice(&mac[..MAC_LEN]);
        protocol.write_sealed_header(&mut frame, payload_len + padding + MAC_LEN);
        (frame, mac)
    }

    /// Opens a whole sealed frame, and returns it plain with the next IV.
    ///
    /// The work done depends on the frame's length alone, whatever is wrong with it.
    pub(crate) fn open(
        &self,
        protocol: Protocol,
        iv: &Iv,
        wire: &[u8],
    ) -> Result<(Vec<u8>, Iv), Error> {
        let header_len = protocol.header_len();
        let sealed_len = wire.len() - header_len;
        if sealed_len < BLOCK + MAC_LEN || sealed_len % BLOCK != MAC_LEN {
            return Err(Error::BadSeal);
        }
        let (body, received_mac) = wire.split_at(wire.len() - MAC_LEN);
        let mut frame = body.to_vec();
        cbc::Decryptor::inner_iv_init(&self.enc, iv.into())
            .decrypt_blocks(whole_blocks(&mut frame[header_len..]));

        let (padding, padding_ok) = find_padding(&frame[frame.len() - BLOCK..]);
        let payload_len = frame.len() - header_len - usize::from(padding);
        // A Direct payload has its code byte at least. Only CCID's may be empty.
        let may_be_empty = Choice::from(u8::from(protocol == Protocol::Ccid));
        let len_ok = !payload_len.ct_eq(&0) | may_be_empty;
        protocol.write_mac_header(&mut frame, payload_len);
        let mac = self.mac(iv, &frame, header_len, padding);

        let mac_ok = mac[..MAC_LEN].ct_eq(received_mac);
        // One branch for all three, so that the time does not tell which has failed.
        if !bool::from(padding_ok & len_ok & mac_ok) {
            frame.zeroize();
            return Err(Error::BadSeal);
        }
        frame.truncate(header_len + payload_len);
        protocol.write_plain_header(&mut frame, payload_len);
        Ok((frame, mac))
    }

    /// The MAC of a received frame, whose payload is still padded.
    ///
    /// `padded` is whole blocks and then `header_len` bytes. If the padding is longer than those
    /// bytes, the MAC's input ends with the whole blocks, and else it takes one block more. Both
    /// MACs are computed, so that the time does not reveal the padding's length.
    fn mac(&self, iv: &Iv, padded: &[u8], header_len: usize, padding: u8) -> Iv {
        let (blocks, rest) = padded.as_chunks();
        let mut short_mac = *iv;
        self.mac.encrypt_with_backend(MacChain { blocks, mac: &mut short_mac });

        let mut last_block = [0; BLOCK];
        last_block[..rest.len()].copy_from_slice(rest);
        let mut long_mac = xor(&short_mac, &last_block);
        self.mac.encrypt_block(&mut long_mac);

        let is_short = padding.ct_gt(&(header_len as u8));
        let mac =
            core::array::from_fn(|i| u8::conditional_select(&long_mac[i], &short_mac[i], is_short));
        for secret in [&mut short_mac, &mut long_mac.0, &mut last_block] {
            zeroize::zeroize_bytes(secret);
        }
        mac
    }
}

#[inline(always)]
fn whole_blocks(bytes: &mut [u8]) -> &mut [aes::Block] {
    Array::slice_as_chunks_mut(bytes).0
}

#[inline(always)]
fn xor(a: &Iv, b: &Iv) -> aes::Block {
    Array::from_fn(|i| a[i] ^ b[i])
}

/// AES-CBC of which only the last block is kept. `mac` goes in as the IV.
struct MacChain<'a> {
    blocks: &'a [Iv],
    mac: &'a mut Iv,
}

impl BlockSizeUser for MacChain<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for MacChain<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, cipher: &B) {
        // A local variable stays in a register, which takes a fifth off the time for each block.
        let mut chain = aes::Block::from(*self.mac);
        for block in self.blocks {
            chain = xor(&chain.0, block);
            cipher.encrypt_block_inplace(&mut chain);
        }
        *self.mac = chain.0;
    }
}

/// Ciphers a payload and computes its MAC in one loop. CBC waits for each block before the next, so
/// the processor can overlap the two, if it is all inlined. `mac` goes in as the IV of both.
struct BothChains<'a> {
    mac_key: &'a Aes128,
    payload: &'a mut [aes::Block],
    /// Never shorter than the payload. It is wiped.
    mac_input: &'a mut [aes::Block],
    mac: &'a mut Iv,
}

/// `aes` lends a key's backend only to a closure. [`BothChains`] borrows that of the payload's key,
/// and passes it on in this second closure, which borrows that of the MAC's key.
struct WithCipher<'a, B> {
    chains: BothChains<'a>,
    payload_cipher: &'a B,
}

impl BlockSizeUser for BothChains<'_> {
    type BlockSize = U16;
}

impl<B> BlockSizeUser for WithCipher<'_, B> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for BothChains<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, payload_cipher: &B) {
        self.mac_key.encrypt_with_backend(WithCipher { chains: self, payload_cipher });
    }
}

impl<C: BlockCipherEncBackend<BlockSize = U16>> BlockCipherEncClosure for WithCipher<'_, C> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, mac_cipher: &B) {
        let BothChains { payload, mac_input, mac, .. } = self.chains;
        let mut payload_chain = aes::Block::from(*mac);
        let mut mac_chain = aes::Block::from(*mac);
        let mut payload = payload.iter_mut();
        for input in mac_input {
            mac_chain = xor(&mac_chain.0, &input.0);
            *input = aes::Block::default();
            mac_cipher.encrypt_block_inplace(&mut mac_chain);
            if let Some(block) = payload.next() {
                payload_chain = xor(&payload_chain.0, &block.0);
                self.payload_cipher.encrypt_block_inplace(&mut payload_chain);
                *block = payload_chain;
            }
        }
        *mac = mac_chain.0;
    }
}

/// The length of the `80 00..` that ends `block`, from 1 to 16, and whether it is there at all.
///
/// It reads every byte from the end and takes no branch, so its time does not depend on them.
pub(crate) fn find_padding(block: &[u8]) -> (u8, Choice) {
    let mut len = 1;
    let mut has_mark = Choice::from(0);
    let mut only_zeros_follow = Choice::from(1);
    for (count, byte) in (1..).zip(block.iter().rev()) {
        len.conditional_assign(&count, only_zeros_follow);
        has_mark |= only_zeros_follow & byte.ct_eq(&PADDING_MARK);
        only_zeros_follow &= byte.ct_eq(&0);
    }
    (len, has_mark)
}
