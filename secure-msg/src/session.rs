use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::auth::SessionKeys;
use crate::chain::{Ciphers, Iv};
use crate::{Endpoint, Error, Protocol};

/// Secure messaging after an authentication: two keys and three independent rolling IVs.
///
/// Frames go in and come out whole, header included. A frame that fails [`open`](Self::open) wipes
/// the keys, and every later call gives [`Error::NoSession`].
pub struct Session {
    protocol: Protocol,
    role: Role,
    secrets: Option<Secrets>,
    steps: [u64; 3],
}

/// Which end of the link this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Seals commands; opens responses and events.
    Host,
    /// Opens commands; seals responses and events.
    Device,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Sent,
    Received,
}

struct Secrets {
    ciphers: Ciphers,
    ivs: Zeroizing<[Iv; 3]>,
}

impl Session {
    /// Starts all three chains at IV0.
    pub fn new(protocol: Protocol, role: Role, keys: &SessionKeys) -> Self {
        let secrets = Secrets { ciphers: Ciphers::new(keys), ivs: [*keys.iv0(); 3].into() };
        Self { protocol, role, secrets: Some(secrets), steps: [0; 3] }
    }

    /// Seals a plain frame and moves its chain on: the result must then be sent.
    ///
    /// An error leaves the session as it was.
    pub fn seal(&mut self, endpoint: Endpoint, plain: &[u8]) -> Result<Vec<u8>, Error> {
        self.check(Direction::Sent, endpoint, plain)?;
        let payload_len = plain.len() - self.protocol.header_len();
        Error::check_len(payload_len, self.protocol.max_payload(true))?;
        let Secrets { ciphers, ivs } = self.secrets.as_mut().ok_or(Error::NoSession)?;
        let iv = &mut ivs[endpoint as usize];
        let (wire, next_iv) = ciphers.seal(self.protocol, iv, plain);
        *iv = next_iv;
        self.steps[endpoint as usize] += 1;
        Ok(wire)
    }

    /// Checks a frame that came on `endpoint` and returns it plain. Any error ends the session.
    pub fn open(&mut self, endpoint: Endpoint, wire: &[u8]) -> Result<Vec<u8>, Error> {
        let opened = self.try_open(endpoint, wire);
        if opened.is_err() {
            self.close();
        }
        opened
    }

    /// As [`open`](Self::open), but an error leaves the session as it was.
    ///
    /// Only for events before the session's first good one, which may stem from the time before
    /// the authentication. Anywhere else it would give a forger free attempts.
    pub fn try_open(&mut self, endpoint: Endpoint, wire: &[u8]) -> Result<Vec<u8>, Error> {
        self.check(Direction::Received, endpoint, wire)?;
        let Secrets { ciphers, ivs } = self.secrets.as_mut().ok_or(Error::NoSession)?;
        if !self.protocol.is_sealed(wire) {
            return Err(Error::NotSealed);
        }
        let iv = &mut ivs[endpoint as usize];
        let (plain, next_iv) = ciphers.open(self.protocol, iv, wire)?;
        *iv = next_iv;
        self.steps[endpoint as usize] += 1;
        Ok(plain)
    }

    /// Wipes the keys and the IVs.
    pub fn close(&mut self) {
        self.secrets = None;
    }

    /// How many frames the chain of `endpoint` has taken.
    pub fn step(&self, endpoint: Endpoint) -> u64 {
        self.steps[endpoint as usize]
    }

    /// The next IV of `endpoint`, unless the session has ended. Its second half is secret.
    pub fn iv(&self, endpoint: Endpoint) -> Option<&[u8; 16]> {
        self.secrets.as_ref().map(|secrets| &secrets.ivs[endpoint as usize])
    }

    fn check(&self, direction: Direction, endpoint: Endpoint, frame: &[u8]) -> Result<(), Error> {
        let allowed = match (self.role, endpoint) {
            (Role::Host, Endpoint::Command)
            | (Role::Device, Endpoint::Response | Endpoint::Event) => Direction::Sent,
            _ => Direction::Received,
        };
        let has_chain = self.protocol == Protocol::Direct || endpoint != Endpoint::Event;
        if direction != allowed || !has_chain {
            return Err(Error::WrongEndpoint);
        }
        self.protocol.check_frame(endpoint, frame)
    }
}
