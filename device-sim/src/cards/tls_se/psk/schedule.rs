//! The key schedule (RFC 8446, section 7.1), over SHA-256.

use ring::digest::{self, SHA256};
use ring::hmac::{self, HMAC_SHA256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::codec::{self, vector};
use super::message::FINISHED;
use super::record::Direction;

/// The running hash of the handshake messages.
pub(super) struct Transcript(digest::Context);

impl Transcript {
    pub(super) fn of(messages: &[&[u8]]) -> Self {
        let mut transcript = Self(digest::Context::new(&SHA256));
        messages.iter().for_each(|message| transcript.add(message));
        transcript
    }

    pub(super) fn add(&mut self, message: &[u8]) {
        self.0.update(message);
    }

    fn hash(&self) -> digest::Digest {
        self.0.clone().finish()
    }
}

pub(super) struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    pub(super) fn early(psk: &[u8]) -> Self {
        Self(mac(&[0; 32], psk))
    }

    /// The binder of a ClientHello that is cut before its list of binders.
    pub(super) fn binder(&self, cut_hello: &[u8]) -> Zeroizing<[u8; 32]> {
        self.derive("ext binder", &Transcript::of(&[])).verify_data(&Transcript::of(&[cut_hello]))
    }

    /// What protects the records of the side that this traffic secret belongs to.
    pub(super) fn direction(&self) -> Direction {
        Direction::new(&self.expand("key", &[]), *self.expand("iv", &[]))
    }

    /// HKDF-Expand-Label, for at most one block.
    pub(super) fn expand<const N: usize>(&self, label: &str, context: &[u8]) -> Zeroizing<[u8; N]> {
        let label = vector(1, &[b"tls13 ", label.as_bytes()]);
        let info = [&[0, N as u8][..], &label, &vector(1, &[context]), &[1]].concat();
        let block = mac(&*self.0, &info);
        Zeroizing::new(std::array::from_fn(|at| block[at]))
    }

    fn derive(&self, label: &str, transcript: &Transcript) -> Self {
        Self(self.expand(label, transcript.hash().as_ref()))
    }

    fn next_stage(&self, input: &[u8]) -> Self {
        Self(mac(&*self.derive("derived", &Transcript::of(&[])).0, input))
    }

    fn verify_data(&self, transcript: &Transcript) -> Zeroizing<[u8; 32]> {
        mac(&*self.expand::<32>("finished", &[]), transcript.hash().as_ref())
    }

    /// The Finished message of the side that this traffic secret belongs to.
    pub(super) fn finished(&self, transcript: &Transcript) -> Vec<u8> {
        codec::message(FINISHED, &[&*self.verify_data(transcript)])
    }
}

/// The secrets that follow from the two hellos.
pub(super) struct HandshakeSecrets {
    pub(super) client: Secret,
    pub(super) server: Secret,
    master: Secret,
}

impl HandshakeSecrets {
    pub(super) fn new(early: &Secret, shared: &[u8], hellos: &Transcript) -> Self {
        let handshake = early.next_stage(shared);
        Self {
            client: handshake.derive("c hs traffic", hellos),
            server: handshake.derive("s hs traffic", hellos),
            master: handshake.next_stage(&[0; 32]),
        }
    }

    /// The client's and the server's application keys, once the server has finished.
    pub(super) fn application(&self, transcript: &Transcript) -> ApplicationKeys {
        let direction = |label| self.master.derive(label, transcript).direction();
        ApplicationKeys { client: direction("c ap traffic"), server: direction("s ap traffic") }
    }
}

/// What protects the records of an open session, by the side that sends them.
pub(super) struct ApplicationKeys {
    pub(super) client: Direction,
    pub(super) server: Direction,
}

pub(super) fn same(a: &[u8], b: &[u8]) -> bool {
    a.ct_eq(b).into()
}

fn mac(key: &[u8], data: &[u8]) -> Zeroizing<[u8; 32]> {
    let tag = hmac::sign(&hmac::Key::new(HMAC_SHA256, key), data);
    Zeroizing::new(std::array::from_fn(|at| tag.as_ref()[at]))
}
