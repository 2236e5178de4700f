//! The keys that let hosts in, and the authenticator that finds out which one a host has.

use std::sync::Arc;

use secure_msg::device::{Authenticator, SoundAuthenticator};
use secure_msg::direct::Status;
use secure_msg::{Endpoint, Key, KeyIndex, Protocol, auth};
use tokio::sync::watch;

use super::handle::Share;
use crate::{ErrorKind, Result, printable};

#[derive(Clone)]
pub(super) struct HostKey {
    /// The key that all hosts may have has none.
    pub(super) name: Option<String>,
    pub(super) key: Key,
}

pub(super) type HostKeys = Arc<[HostKey]>;

impl HostKey {
    pub(super) fn common(key: &Key) -> Self {
        Self { name: None, key: key.clone() }
    }
}

impl Share {
    /// Lets in the hosts with these names and keys, in place of those of the last call. The session of a
    /// host whose key is no longer among them ends, and its cards lose their power. The key of
    /// [`ShareOptions::new`](super::ShareOptions::new) stays.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if one is the all-zero key. Nothing has changed then.
    pub fn set_host_keys(&self, hosts: impl IntoIterator<Item = (String, Key)>) -> Result<()> {
        let mut keys: Vec<_> = self.0.options.key.iter().map(HostKey::common).collect();
        for (name, key) in hosts {
            let name = printable(name.as_bytes());
            if key == Key::new([0; 16]) {
                let message = format!("the key of {name} is all zeros, and public: generate a key");
                return Err(ErrorKind::Usage.with(message));
            }
            keys.push(HostKey { name: Some(name), key });
        }
        self.0.host_keys.send_replace(keys.into());
        Ok(())
    }
}

/// Under any key a challenge looks like a random block. So this sends such a block before it knows the
/// key, and a host sees no difference.
pub(super) struct AnyKeyAuthenticator {
    pub(super) sound: SoundAuthenticator,
    keys: watch::Receiver<HostKeys>,
    challenge: Option<(KeyIndex, [u8; 16])>,
    /// The key of the present session.
    pub(super) proved: Option<HostKey>,
}

impl AnyKeyAuthenticator {
    pub(super) fn new(protocol: Protocol, keys: watch::Receiver<HostKeys>) -> Self {
        Self { sound: SoundAuthenticator::new(protocol), keys, challenge: None, proved: None }
    }

    pub(super) fn is_revoked(&self) -> bool {
        let is_valid = |proved: &HostKey| self.keys.borrow().iter().any(|it| it.key == proved.key);
        self.proved.as_ref().is_some_and(|proved| !is_valid(proved))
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
        self.sound.challenge(index, &keys[number].key, rnd_b);
        let proof = self.sound.verify(answer)?;
        self.proved = Some(keys[number].clone());
        Ok(proof)
    }

    fn start(&mut self, seals: bool) {
        self.sound.start(seals);
    }

    fn forget(&mut self) {
        self.challenge = None;
        self.proved = None;
        self.sound.forget();
    }

    fn access(&self) -> Option<KeyIndex> {
        self.sound.access()
    }

    fn is_sealing(&self) -> bool {
        self.sound.is_sealing()
    }
}
