use std::fmt;

/// What every fallible call returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: its kind for programs, and for people a message that holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    may_have_run: bool,
    is_final: bool,
    is_from_link: bool,
}

/// The kinds of [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or a file is wrong. Nothing was sent.
    Usage,
    /// There is no such reader, bus or service.
    NotFound,
    /// Another program holds the reader or the card, or a queue is full.
    Busy,
    /// The operating system does not let this user in.
    Forbidden,
    /// The reader, the card or this build lacks the feature.
    Unsupported,
    /// The link is down.
    Disconnected,
    /// A deadline passed.
    Timeout,
    /// The key is not the other end's. It is not tried again.
    KeyRefused,
    /// A frame failed its check. The session is over and its keys are wiped.
    Integrity,
    /// The data would travel unciphered, and that was not allowed.
    PlainNotAllowed,
    /// The reader broke a rule of its protocol. The session is over.
    Protocol,
    /// The reader understood the command and turned it down.
    Refused,
    /// The slot is empty.
    NoCard,
    /// The card of this handle has been removed or reset.
    CardRemoved,
    /// A limit was passed. The message names it.
    TooLong,
    /// The card turned a command down, or did not answer as it should.
    Card,
    /// A TLS session failed.
    Tls,
    /// A file or a socket failed.
    Io,
}

impl ErrorKind {
    /// An error of this kind.
    pub fn with(self, message: impl Into<String>) -> Error {
        Error {
            kind: self,
            message: message.into(),
            may_have_run: false,
            is_final: self == Self::KeyRefused,
            is_from_link: false,
        }
    }
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the command had left, so that the card or the reader may have run it.
    pub fn may_have_run(&self) -> bool {
        self.may_have_run
    }

    /// Whether the link to the reader did not open or has broken. A card's refusal of its own keys
    /// and a slow TLS peer have the same kinds as the reader's, and are told apart by this.
    pub fn is_from_link(&self) -> bool {
        self.is_from_link
    }

    /// Puts what was being done before the message.
    #[must_use]
    pub fn context(self, doing: impl fmt::Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }

    pub(crate) fn after_sending(self) -> Self {
        Self { may_have_run: true, ..self }
    }

    pub(crate) fn before_sending(self) -> Self {
        Self { may_have_run: false, ..self }
    }

    /// Trying again would not help, and might do harm.
    pub(crate) fn made_final(self) -> Self {
        Self { is_final: true, ..self }
    }

    pub(crate) fn of_link(self) -> Self {
        Self { is_from_link: true, ..self }
    }

    pub(crate) fn is_final(&self) -> bool {
        self.is_final
    }

    pub(crate) fn into_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Whether a link that met this error can no longer be trusted to be in step.
    pub(crate) fn ends_session(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind, Disconnected | Forbidden | Timeout | KeyRefused | Integrity | Protocol)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if self.may_have_run {
            f.write_str(" (the command may have run, and was not sent again)")?;
        }
        Ok(())
    }
}
