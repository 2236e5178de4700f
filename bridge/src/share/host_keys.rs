//! The keys that let hosts in, and the authenticator that finds out which one a host has.

use std::sync::{Arc, Mutex};

use secure_msg::device::{Authenticator, SoundAuthenticator};
use secure_msg::direct::Status;
use secure_msg::{Endpoint, Key, KeyIndex, Protocol, auth};
use tokio::sync::watch;

use crate::system::lock;

#[derive(Clone)]
pub(super) struct HostKey {
    /// The key that all hosts may have has none.
    pub(super) name: Option<String>,
    pub(super) key: Key,
}

pub(super) type HostKeys = Arc<[HostKey]>;
/// The keys of one connection's sessions, by protocol.
pub(super) type Proofs = Arc<Mutex<[Option<HostKey>; 2]>>;

impl HostKey {
    pub(super) fn common(key: &Key) -> Self {
        Self { name: None, key: key.clone() }
    }
}

/// Under any key a challenge looks like a random block. So this sends such a block before it knows the
/// key, and a host sees no difference.
pub(super) struct AnyKeyAuthenticator {
    pub(super) sound: SoundAuthenticator,
    keys: watch::Receiver<HostKeys>,
    challenge: Option<(KeyIndex, [u8; 16])>,
    protocol: Protocol,
    proofs: Proofs,
}

impl AnyKeyAuthenticator {
    pub(super) fn new(protocol: Protocol, keys: watch::Receiver<HostKeys>, proofs: Proofs) -> Self {
        Self { sound: SoundAuthenticator::new(protocol), keys, challenge: None, protocol, proofs }
    }

    /// The key of the present session.
    pub(super) fn proved(&self) -> Option<HostKey> {
        lock(&self.proofs)[self.protocol as usize].clone()
    }

    pub(super) fn is_revoked(&self) -> bool {
        let is_valid = |proved: &HostKey| self.keys.borrow().iter().any(|it| it.key == proved.key);
        self.proved().is_some_and(|proved| !is_valid(&proved))
    }
}

impl Authenticator for AnyKeyAuthenticator {
    fn admit(&mut self, wire: &[u8]) -> Result<Vec<u8>, Status> {
        self.sound.admit(wire)
    }

    fn emit(&mut self, endpoint: Endpoint, plain: Vec<u8>) -> Option<Vec<u8>> {
        self.sound.emit(endpoint, plain)
    }

    fn challenge(&mut self, index: KeyIndex, _: &Key, nonce: [u8; 16]) -> [u8; 16] {
        self.forget();
        self.challenge = Some((index, nonce));
        nonce
    }

    fn verify(&mut self, answer: &[u8]) -> Result<[u8; 16], Status> {
        let (index, challenge) = self.challenge.take().ok_or(Status::PROTOCOL)?;
        let answer = answer.try_into().map_err(|_| Status::BAD_LENGTH)?;
        let keys = self.keys.borrow().clone();
        let (number, rnd_b) = auth::find_key(keys.iter().map(|it| &it.key), &challenge, answer)
            .ok_or(Status::AUTHENTICATION)?;
        // A connection's sessions share its cards. So someone on its path who has another host's key must
        // not open the second.
        let mut proofs = lock(&self.proofs);
        if proofs.iter().flatten().any(|other| other.key != keys[number].key) {
            return Err(Status::AUTHENTICATION);
        }
        self.sound.challenge(index, &keys[number].key, rnd_b);
        let proof = self.sound.verify(answer)?;
        proofs[self.protocol as usize] = Some(keys[number].clone());
        Ok(proof)
    }

    fn start(&mut self, seals: bool) {
        self.sound.start(seals);
    }

    fn forget(&mut self) {
        self.challenge = None;
        lock(&self.proofs)[self.protocol as usize] = None;
        self.sound.forget();
    }

    fn access(&self) -> Option<KeyIndex> {
        self.sound.access()
    }

    fn is_sealing(&self) -> bool {
        self.sound.is_sealing()
    }
}
