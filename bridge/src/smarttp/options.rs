//! The caller's choices for a SmartTP service.

use std::time::Duration;

use crate::system::LONGEST_WAIT;
use crate::{ErrorKind, Result};

/// How many connections to servers the card may have open.
pub(super) const MAX_SERVERS: usize = 32;

/// What a SmartTP card may do. By default it reaches no server.
#[derive(Debug, Clone)]
#[must_use]
pub struct SmartTpOptions {
    allowed: Vec<(String, u16)>,
    pub(super) own_names: Vec<String>,
    pub(super) silence: Duration,
    pub(super) max_session: Duration,
    pub(super) max_bytes: u64,
}

impl Default for SmartTpOptions {
    fn default() -> Self {
        Self {
            allowed: Vec::new(),
            own_names: vec!["localhost".into()],
            silence: Duration::from_secs(20),
            max_session: Duration::from_secs(600),
            max_bytes: 8 << 20,
        }
    }
}

impl SmartTpOptions {
    /// Lets the card connect to this `HOST:PORT`. The card must write the host the same way: a name
    /// does not allow its addresses.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for anything but `HOST:PORT`.
    pub fn allow(mut self, address: &str) -> Result<Self> {
        let wrong = || {
            ErrorKind::Usage.with(format!(
                "{address:?} cannot be allowed: write one HOST:PORT, with no wildcard"
            ))
        };
        self.allowed.push(split(address).ok_or_else(wrong)?);
        Ok(self)
    }

    /// Takes requests for this host name too, besides `localhost` and the port's own address.
    pub fn own_name(mut self, name: &str) -> Self {
        self.own_names.push(name.into());
        self
    }

    /// After how long a session in which nothing moves is ended; 20 s by default.
    pub fn silence(self, time: Duration) -> Self {
        Self { silence: time.min(LONGEST_WAIT), ..self }
    }

    /// After how long any session is ended; 10 minutes by default.
    pub fn max_session(self, time: Duration) -> Self {
        Self { max_session: time.min(LONGEST_WAIT), ..self }
    }

    /// The most bytes that the card may send in one session; 8 MiB by default.
    pub fn max_bytes(self, max_bytes: u64) -> Self {
        Self { max_bytes, ..self }
    }

    /// The host and the port of an address that the card asks for, if it is allowed.
    pub(super) fn allowed(&self, asked: &[u8]) -> Option<(String, u16)> {
        let asked = std::str::from_utf8(asked).ok()?.trim_end_matches(['\0', '\r', '\n']);
        split(asked).filter(|address| self.allowed.contains(address))
    }
}

fn split(address: &str) -> Option<(String, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let host = host.trim_start_matches('[').trim_end_matches(']').to_ascii_lowercase();
    let is_host = !host.is_empty()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
    is_host.then_some((host, port.parse().ok()?))
}
