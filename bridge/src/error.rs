//! Failures, with what a program needs to decide on them.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use secure_msg::apdu::StatusWord;

/// What every fallible call returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: its facts for programs, and for people a message that holds no secret.
///
/// The message is complete by itself. [`source`](std::error::Error::source) gives the error of the
/// operating system or the library behind it, and takes no part in comparisons.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    answer: Option<Answer>,
    retry: Retry,
    cause: Option<Cause>,
    remedy: Option<Remedy>,
    may_have_run: bool,
    is_from_link: bool,
    source: Source,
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
    /// The key is not the other end's, and more tries could lock that end. A link that
    /// [reconnects](crate::Options::reconnect) has sent its key up to three times when it gives this.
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

/// Whether it makes sense to try again. The library itself never sends a command twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retry {
    /// The cause may pass. Look at [`Error::may_have_run`] before sending a command again.
    MayHelp,
    /// The same will happen until the card, the reader or the arguments change.
    Useless,
    /// Another try would fail too, and may lock a PIN, a key set or the reader.
    Harmful,
}

/// What would mend an error, for a program to put in its own words. It is advice for a person.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Remedy {
    /// Authenticate to the reader with a key.
    GiveReaderKey,
    /// Authenticate to the reader with the admin key.
    GiveAdminKey,
    /// Speak to the card inside SCP03.
    GiveScp03Keys,
    /// Let the link use CCID.
    UseCcid,
    /// Reach the reader through the system's PC/SC service.
    UsePcsc,
    /// Let the link use CCID and not Direct.
    UseCcidAlone,
    /// Set the reader's profile to CCID, and reset it.
    ChooseCcidProfile,
    /// Name the slot to use.
    NameSlot,
    /// Choose an SCP03 level that the card has.
    ChooseLevel,
    /// Use SCP03's other size of MAC.
    ChangeMacSize,
    /// Say that the last key set may be deleted.
    AllowLastKeySet,
    /// End the other [`Claim`](crate::Claim) on the slot.
    EndOtherClaim,
    /// Have the relay accept a PROXY header.
    AcceptProxy,
    /// Say which cards are meant, by their name.
    NameCards,
    /// Allow a certificate for other host names than the card has.
    AllowOtherNames,
    /// Give the authorities that the card is to trust, or say that there are none.
    NameAuthorities,
    /// Wait for a reader that is not there yet.
    WaitForReader,
}

/// A fact that the library's own decisions rest on, where the kind of error does not tell it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The reader has been closed on purpose.
    Closed,
    /// Another user of the same reader has claimed the slot.
    SlotClaimed,
    /// The reader lets no host do this without a key.
    NoReaderKey,
    /// The reader says that it has no class `CC`.
    NoClassCc,
    /// The reader authenticates no protocol while the other has a session.
    OneSessionOnly,
    /// The reader can neither power the card off nor reset it.
    CardNotCleared,
    /// The card does not offer the SCP03 level that was asked for.
    LevelNotOffered,
}

/// What the other end answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Card(StatusWord),
    WrongPin { status: StatusWord, tries_left: u8 },
    Reader(u8),
    Ccid(u8),
}

/// The error behind an error. It is only ever read, so a panic cannot leave it half changed.
#[derive(Debug, Clone, Default)]
struct Source(Option<Arc<AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>>>);

impl PartialEq for Source {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Source {}

impl ErrorKind {
    /// Its name for other programs, as in the control socket, the metrics and JavaScript. It never changes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Usage => "Usage",
            Self::NotFound => "NotFound",
            Self::Busy => "Busy",
            Self::Forbidden => "Forbidden",
            Self::Unsupported => "Unsupported",
            Self::Disconnected => "Disconnected",
            Self::Timeout => "Timeout",
            Self::KeyRefused => "KeyRefused",
            Self::Integrity => "Integrity",
            Self::PlainNotAllowed => "PlainNotAllowed",
            Self::Protocol => "Protocol",
            Self::Refused => "Refused",
            Self::NoCard => "NoCard",
            Self::CardRemoved => "CardRemoved",
            Self::TooLong => "TooLong",
            Self::Card => "Card",
            Self::Tls => "Tls",
            Self::Io => "Io",
        }
    }

    /// An error of this kind.
    pub fn with(self, message: impl Into<String>) -> Error {
        use ErrorKind::*;
        let retry = match self {
            KeyRefused => Retry::Harmful,
            Usage | Forbidden | Unsupported | PlainNotAllowed | TooLong | Tls => Retry::Useless,
            NotFound | Busy | Disconnected | Timeout | Integrity | Protocol | Refused | NoCard
            | CardRemoved | Card | Io => Retry::MayHelp,
        };
        Error {
            kind: self,
            message: message.into(),
            answer: None,
            retry,
            cause: None,
            remedy: None,
            may_have_run: false,
            is_from_link: false,
            source: Source::default(),
        }
    }

    /// An error that says what failed, and then what `source` says.
    pub(crate) fn because(
        self,
        what: impl fmt::Display,
        source: impl std::error::Error + Send + Sync + 'static,
    ) -> Error {
        self.with(format!("{what}: {source}")).caused_by(source)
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

    /// Whether trying again can help.
    pub fn retry(&self) -> Retry {
        self.retry
    }

    /// What would mend it, where that is one of the caller's choices.
    pub fn remedy(&self) -> Option<Remedy> {
        self.remedy
    }

    /// The status word with which the card turned a command down.
    pub fn status_word(&self) -> Option<StatusWord> {
        match self.answer? {
            Answer::Card(status) | Answer::WrongPin { status, .. } => Some(status),
            _ => None,
        }
    }

    /// After a wrong PIN, how many tries the card still allows. 0 means that the PIN is blocked.
    pub fn tries_left(&self) -> Option<u8> {
        match self.answer? {
            Answer::WrongPin { tries_left, .. } => Some(tries_left),
            _ => None,
        }
    }

    /// The status byte with which the reader turned a command down.
    pub fn reader_status(&self) -> Option<u8> {
        match self.answer? {
            Answer::Reader(status) => Some(status),
            _ => None,
        }
    }

    /// The `bError` with which a CCID command failed.
    pub fn ccid_error(&self) -> Option<u8> {
        match self.answer? {
            Answer::Ccid(code) => Some(code),
            _ => None,
        }
    }

    /// Puts what was being done before the message.
    #[must_use]
    pub fn context(self, doing: impl fmt::Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }

    /// Keeps `source` as the error behind this one. The message stays as it is.
    #[must_use]
    pub fn caused_by(self, source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self { source: Source(Some(Arc::new(AssertUnwindSafe(source.into())))), ..self }
    }

    pub(crate) fn answered(self, answer: Answer) -> Self {
        Self { answer: Some(answer), ..self }
    }

    pub(crate) fn with_retry(self, retry: Retry) -> Self {
        Self { retry, ..self }
    }

    pub(crate) fn with_cause(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub(crate) fn has_cause(&self, cause: Cause) -> bool {
        self.cause == Some(cause)
    }

    pub(crate) fn with_remedy(self, remedy: Remedy) -> Self {
        Self { remedy: Some(remedy), ..self }
    }

    pub(crate) fn after_sending(self) -> Self {
        Self { may_have_run: true, ..self }
    }

    pub(crate) fn before_sending(self) -> Self {
        Self { may_have_run: false, ..self }
    }

    pub(crate) fn of_link(self) -> Self {
        Self { is_from_link: true, ..self }
    }

    pub(crate) fn into_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Whether a link that met this error can no longer be trusted to be in step.
    pub(crate) fn ends_session(&self) -> bool {
        use ErrorKind::*;
        // A reader that reports a timeout of its own is still in step.
        let is_own_timeout = self.kind == Timeout && self.ccid_error().is_none();
        is_own_timeout
            || matches!(self.kind, Disconnected | Forbidden | KeyRefused | Integrity | Protocol)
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

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        let source = self.source.0.as_ref()?;
        Some(&*source.0)
    }
}

#[test]
fn the_kinds_keep_their_released_names() {
    use ErrorKind::*;
    let kinds = [
        Usage,
        NotFound,
        Busy,
        Forbidden,
        Unsupported,
        Disconnected,
        Timeout,
        KeyRefused,
        Integrity,
        PlainNotAllowed,
        Protocol,
        Refused,
        NoCard,
        CardRemoved,
        TooLong,
        Card,
        Tls,
        Io,
    ];
    let released = "Usage NotFound Busy Forbidden Unsupported Disconnected Timeout KeyRefused Integrity PlainNotAllowed \
                    Protocol Refused NoCard CardRemoved TooLong Card Tls Io";
    assert_eq!(kinds.map(ErrorKind::name).join(" "), released);
}
