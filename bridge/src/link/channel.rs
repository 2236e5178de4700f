//! One protocol's security: what is sealed, and what is let in.

use std::sync::Arc;

use secure_msg::auth::SessionKeys;
use secure_msg::direct::Status;
use secure_msg::{Endpoint, Protocol, Role, Session};

use super::info::Protection;
use super::observer::{Observed, Observer};
use crate::{Error, ErrorKind, Result};

/// How many events from before an authentication may be passed over.
const MAX_STALE_EVENTS: usize = 64;
/// How many sealed events are kept while an authentication is not yet finished.
const MAX_EARLY_EVENTS: usize = MAX_STALE_EVENTS / 2;

pub(super) struct Channel {
    protocol: Protocol,
    security: Security,
    /// Whether a sealed response came before this session had keys.
    saw_stale_response: bool,
    observer: Option<Arc<dyn Observer>>,
}

enum Security {
    Unsealed(Protection),
    /// Holds sealed events, as the session's first can overtake the last step.
    Authenticating(Vec<Vec<u8>>),
    /// `stale` counts the bad events before the first good one.
    Sealed {
        session: Box<Session>,
        stale: usize,
    },
}

impl Channel {
    pub(super) fn new(protocol: Protocol, observer: Option<Arc<dyn Observer>>) -> Self {
        Self {
            protocol,
            security: Security::Unsealed(Protection::Plain),
            saw_stale_response: false,
            observer,
        }
    }

    pub(super) fn protection(&self) -> Protection {
        match self.security {
            Security::Unsealed(protection) => protection,
            Security::Authenticating(_) => Protection::Plain,
            Security::Sealed { .. } => Protection::Sealed,
        }
    }

    pub(super) fn saw_stale_event(&self) -> bool {
        matches!(&self.security, Security::Sealed { session, stale: 1.. }
            if session.step(Endpoint::Event) == 0)
    }

    pub(super) fn saw_stale_response(&self) -> bool {
        self.saw_stale_response
    }

    pub(super) fn begin_authentication(&mut self) {
        self.security = Security::Authenticating(Vec::new());
    }

    /// Returns the events that came early, to be opened now.
    pub(super) fn finish_authentication(
        &mut self,
        keys: &SessionKeys,
        seals: bool,
    ) -> Vec<Vec<u8>> {
        let next = if seals {
            let session = Box::new(Session::new(self.protocol, Role::Host, keys));
            Security::Sealed { session, stale: 0 }
        } else {
            Security::Unsealed(Protection::Authenticated)
        };
        match std::mem::replace(&mut self.security, next) {
            Security::Authenticating(early) => early,
            _ => Vec::new(),
        }
    }

    pub(super) fn seal(&mut self, plain: &[u8]) -> Result<Vec<u8>> {
        let wire = match &mut self.security {
            Security::Sealed { session, .. } => session.seal(Endpoint::Command, plain),
            _ => Ok(plain.to_vec()),
        };
        let wire = wire.map_err(|cause| self.failed(Endpoint::Command, cause))?;
        self.observe(Endpoint::Command, &wire, Some(plain));
        Ok(wire)
    }

    /// The plain frame, or `None` for one that is rightly passed over.
    pub(super) fn open(&mut self, endpoint: Endpoint, wire: &[u8]) -> Result<Option<Vec<u8>>> {
        let is_sealed_event = endpoint == Endpoint::Event && self.protocol.is_sealed(wire);
        if let Security::Authenticating(early) = &mut self.security
            && is_sealed_event
        {
            if early.len() == MAX_EARLY_EVENTS {
                early.remove(0);
            }
            early.push(wire.to_vec());
            return Ok(None);
        }
        let opened = match endpoint {
            Endpoint::Command => Err(secure_msg::Error::WrongEndpoint),
            Endpoint::Event => self.open_event(wire),
            _ => self.open_response(wire),
        };
        match opened {
            Ok(plain) => {
                self.observe(endpoint, wire, plain.as_deref());
                Ok(plain)
            }
            Err(cause) => {
                self.observe(endpoint, wire, None);
                Err(self.explain(endpoint, wire, cause))
            }
        }
    }

    fn open_event(&mut self, wire: &[u8]) -> Result<Option<Vec<u8>>, secure_msg::Error> {
        let endpoint = Endpoint::Event;
        match &mut self.security {
            // Until the first good event, a bad one may be left over from an earlier session.
            Security::Sealed { session, stale }
                if session.step(endpoint) == 0 && *stale < MAX_STALE_EVENTS =>
            {
                let plain = session.try_open(endpoint, wire).ok();
                if plain.is_none() {
                    *stale += 1;
                }
                Ok(plain)
            }
            Security::Sealed { session, .. } => session.open(endpoint, wire).map(Some),
            Security::Authenticating(_) => Ok(None),
            Security::Unsealed(_) if self.protocol.is_sealed(wire) => Ok(None),
            Security::Unsealed(_) => self.take_plain(endpoint, wire),
        }
    }

    fn open_response(&mut self, wire: &[u8]) -> Result<Option<Vec<u8>>, secure_msg::Error> {
        let endpoint = Endpoint::Response;
        match &mut self.security {
            Security::Sealed { session, .. } => session.open(endpoint, wire).map(Some),
            _ if !self.protocol.is_sealed(wire) => self.take_plain(endpoint, wire),
            // The last host has left it unread.
            Security::Authenticating(_) => {
                self.saw_stale_response = true;
                Ok(None)
            }
            Security::Unsealed(_) => Err(secure_msg::Error::NoSession),
        }
    }

    fn take_plain(
        &self,
        endpoint: Endpoint,
        wire: &[u8],
    ) -> Result<Option<Vec<u8>>, secure_msg::Error> {
        self.protocol.check_frame(endpoint, wire)?;
        Ok(Some(wire.to_vec()))
    }

    /// A reader that ends the session says why in a plain status, which fails our check in turn.
    fn explain(&self, endpoint: Endpoint, wire: &[u8], cause: secure_msg::Error) -> Error {
        let status = match wire.get(self.protocol.header_len()..) {
            Some(&[status]) if endpoint != Endpoint::Event => Status(status),
            _ => return self.failed(endpoint, cause),
        };
        let what = match status {
            Status::PROTOCOL => "a command failed the reader's check",
            Status::OVERFLOW => {
                "the reader says, unsealed, that the command is too long for its buffer"
            }
            _ => return self.failed(endpoint, cause),
        };
        ErrorKind::Integrity.with(format!("{what}; the session is over"))
    }

    pub(super) fn observe(&self, endpoint: Endpoint, wire: &[u8], plain: Option<&[u8]>) {
        let protocol = self.protocol;
        tracing::trace!("{protocol} {endpoint} of {} bytes", wire.len());
        let Some(observer) = &self.observer else { return };
        let chain = match &self.security {
            Security::Sealed { session, .. } if plain.is_some() && plain != Some(wire) => {
                let public = session.iv(endpoint).and_then(|iv| iv.first_chunk());
                public.map(|public| (session.step(endpoint), *public))
            }
            _ => None,
        };
        observer.frame(&Observed { protocol, endpoint, wire, plain, chain });
    }

    fn failed(&self, endpoint: Endpoint, cause: secure_msg::Error) -> Error {
        let protocol = self.protocol;
        ErrorKind::Integrity
            .with(format!("a {protocol} {endpoint} failed its check: {cause}; the session is over"))
            .caused_by(cause)
    }
}
