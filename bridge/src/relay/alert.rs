//! TLS alerts, and failures that carry the one to send.

use std::fmt;

use crate::{Error, ErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Alert(pub(super) u8);

impl Alert {
    pub(super) const CLOSE_NOTIFY: Self = Self(0);
    pub(super) const UNEXPECTED_MESSAGE: Self = Self(10);
    pub(super) const RECORD_OVERFLOW: Self = Self(22);
    pub(super) const HANDSHAKE_FAILURE: Self = Self(40);
    pub(super) const ILLEGAL_PARAMETER: Self = Self(47);
    pub(super) const DECODE_ERROR: Self = Self(50);
    pub(super) const DECRYPT_ERROR: Self = Self(51);
    pub(super) const PROTOCOL_VERSION: Self = Self(70);
    pub(super) const INTERNAL_ERROR: Self = Self(80);
    pub(super) const USER_CANCELED: Self = Self(90);
    pub(super) const MISSING_EXTENSION: Self = Self(109);
    pub(super) const UNRECOGNIZED_NAME: Self = Self(112);

    /// Its level and description.
    pub(super) fn content(self) -> [u8; 2] {
        [if self == Self::CLOSE_NOTIFY { 1 } else { 2 }, self.0]
    }

    pub(super) fn with(self, message: impl Into<String>) -> Failure {
        Failure { error: ErrorKind::Tls.with(message), alert: Some(self) }
    }

    pub(super) fn after(self, error: Error) -> Failure {
        Failure { error, alert: Some(self) }
    }
}

impl fmt::Display for Alert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "alert {}", tls_parser::TlsAlertDescription(self.0))
    }
}

/// Why a session ends, and what the TLS peer is told.
#[derive(Debug)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) alert: Option<Alert>,
}

impl Failure {
    /// The peer has gone or has given up, so it is told nothing.
    pub(super) fn silent(message: impl Into<String>) -> Self {
        Self { error: ErrorKind::Tls.with(message), alert: None }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Alert::INTERNAL_ERROR.after(error)
    }
}
