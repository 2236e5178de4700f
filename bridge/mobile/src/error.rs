use cardbridge::ErrorKind;

/// What a [`Peripheral`](crate::Peripheral) throws. Any other exception is taken as one too.
#[derive(Debug, thiserror::Error, uniffi::Error)]
#[expect(missing_docs, reason = "the field is the message")]
pub enum BluetoothError {
    #[error("{reason}")]
    Failed { reason: String },
}

impl From<uniffi::UnexpectedUniFFICallbackError> for BluetoothError {
    fn from(error: uniffi::UnexpectedUniFFICallbackError) -> Self {
        Self::Failed { reason: error.reason }
    }
}

impl From<BluetoothError> for cardbridge::Error {
    fn from(error: BluetoothError) -> Self {
        ErrorKind::Io.with(format!("the app's Bluetooth failed: {error}"))
    }
}

macro_rules! bridge_error {
    ($(#[doc = $doc:literal] $(#[cfg($only:meta)])? $kind:ident,)*) => {
        /// Why a call failed. With `may_have_run` the command had left, and was not sent again.
        #[derive(Debug, thiserror::Error, uniffi::Error)]
        #[expect(missing_docs, reason = "every variant has the same two fields")]
        pub enum BridgeError {
            $(#[doc = $doc] $(#[cfg($only)])? #[error("{reason}")] $kind { reason: String, may_have_run: bool },)*
            /// Anything else.
            #[error("{reason}")]
            Other { reason: String, may_have_run: bool },
        }

        impl From<cardbridge::Error> for BridgeError {
            fn from(error: cardbridge::Error) -> Self {
let reason = error.to_string();
let may_have_run = error.may_have_run();
                match error.kind() {
                    $($(#[cfg($only)])? ErrorKind::$kind => Self::$kind { reason, may_have_run },)*
                    _ => Self::Other { reason, may_have_run },
                }
            }
        }
    };
}

bridge_error! {
    /// An argument is wrong.
    Usage,
    /// The reader needs pairing.
    Forbidden,
    /// The link is down: make a new connection.
    Disconnected,
    /// A deadline passed, and the session is over.
    Timeout,
    /// The key is not the reader's.
    KeyRefused,
    /// A frame failed its check, and the session is over.
    Integrity,
    /// The reader turned the command down.
    Refused,
    /// The slot is empty.
    NoCard,
    /// The card of this handle has been removed or reset.
    CardRemoved,
    /// A limit was passed.
    TooLong,
    /// There is no such reader.
    #[cfg(feature = "desktop")]
    NotFound,
    /// Another user holds the reader or the card.
    #[cfg(feature = "desktop")]
    Busy,
    /// The data would travel unciphered, and that was not allowed.
    #[cfg(feature = "desktop")]
    PlainNotAllowed,
    /// The reader broke a rule of its protocol, and the session is over.
    #[cfg(feature = "desktop")]
    Protocol,
}
