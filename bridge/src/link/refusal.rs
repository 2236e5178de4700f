//! What a reader's refusal means.

use secure_msg::KeyIndex;
use secure_msg::direct::Status;

use crate::error::{Answer, Cause};
use crate::{Error, ErrorKind, Remedy, Retry};

/// The error for a command that the reader answered with `status`, on a link that has proved `key`.
pub(crate) fn reader_refusal(status: Status, key: Option<KeyIndex>) -> Error {
    let refusal = |cure: &str| {
        ErrorKind::Refused
            .with(format!("the reader answered {status}{cure}"))
            .answered(Answer::Reader(status.0))
    };
    match (status, key) {
        (Status::DENIED | Status::AUTHENTICATION | Status::LOCKED, None) => {
            refusal(": it needs a key")
                .with_retry(Retry::Useless)
                .with_cause(Cause::NoReaderKey)
                .with_remedy(Remedy::GiveReaderKey)
        }
        (Status::DENIED | Status::AUTHENTICATION, Some(KeyIndex::User)) => {
            refusal(": it needs the admin key")
                .with_retry(Retry::Useless)
                .with_remedy(Remedy::GiveAdminKey)
        }
        (
            Status::BAD_DATA
            | Status::BAD_PARAMETERS
            | Status::BAD_LENGTH
            | Status::UNKNOWN_INSTRUCTION
            | Status::UNKNOWN_CLASS
            | Status::OVERFLOW,
            _,
        ) => refusal("").with_retry(Retry::Useless),
        _ => refusal(""),
    }
}
