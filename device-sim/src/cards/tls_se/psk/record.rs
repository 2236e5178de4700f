//! Record protection in one direction (RFC 8446, section 5.2).

use aes::Aes128;
use ccm::aead::{AeadInOut, KeyInit};
use ccm::consts::{U12, U16};

use super::super::engine::{APPLICATION_DATA, Failure, MAX_CONTENT};

const HEADER_LEN: usize = 5;
const TAG_LEN: usize = 16;

pub(super) struct Direction {
    cipher: ccm::Ccm<Aes128, U16, U12>,
    iv: [u8; 12],
    /// The applet counts in 16 bits and would then repeat a nonce. This card stops there.
    sequence: std::ops::RangeInclusive<u16>,
}

impl Direction {
    pub(super) fn new(key: &[u8; 16], iv: [u8; 12]) -> Self {
        Self { cipher: ccm::Ccm::new(key.into()), iv, sequence: 0..=u16::MAX }
    }

    pub(super) fn seal(&mut self, inner: &[u8]) -> Result<Vec<u8>, Failure> {
        let [high, low] = ((inner.len() + TAG_LEN) as u16).to_be_bytes();
        let header = [APPLICATION_DATA, 3, 3, high, low];
        let mut record = [&header, inner, &[0; TAG_LEN]].concat();
        let (body, tag) = record[HEADER_LEN..].split_at_mut(inner.len());
        let nonce = self.next_nonce()?;
        let computed = self.cipher.encrypt_inout_detached(&nonce.into(), &header, body.into());
        tag.copy_from_slice(&computed.map_err(|_| "a record is too long")?);
        Ok(record)
    }

    pub(super) fn open(&mut self, record: &[u8]) -> Result<Vec<u8>, Failure> {
        const BAD: &str = "a record does not decrypt";
        let (header, body) = record.split_at_checked(HEADER_LEN).ok_or(BAD)?;
        let (body, tag) = body.split_last_chunk::<TAG_LEN>().ok_or(BAD)?;
        if header[0] != APPLICATION_DATA || body.len() > MAX_CONTENT + 1 {
            return Err(BAD.into());
        }
        let mut inner = body.to_vec();
        let nonce = self.next_nonce()?;
        self.cipher
            .decrypt_inout_detached(&nonce.into(), header, inner.as_mut_slice().into(), tag.into())
            .map_err(|_| BAD)?;
        Ok(inner)
    }

    fn next_nonce(&mut self) -> Result<[u8; 12], Failure> {
        let [high, low] = self.sequence.next().ok_or("the record counter is spent")?.to_be_bytes();
        let mut nonce = self.iv;
        nonce[10] ^= high;
        nonce[11] ^= low;
        Ok(nonce)
    }
}
