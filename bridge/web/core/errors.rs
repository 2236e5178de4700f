//! Errors on their way to and from JavaScript.

use cardbridge::{Error, ErrorKind, Retry};
use wasm_bindgen::JsValue;

use crate::values::property;

/// The kinds that a device's JavaScript reports.
const DEVICE_KINDS: [ErrorKind; 7] = [
    ErrorKind::Usage,
    ErrorKind::NotFound,
    ErrorKind::Busy,
    ErrorKind::Forbidden,
    ErrorKind::Unsupported,
    ErrorKind::Disconnected,
    ErrorKind::Io,
];

/// The facts from which the TypeScript makes a `CardbridgeError`.
pub(crate) fn to_js(error: Error) -> JsValue {
    object! {
        "kind": error.kind().name(),
        "message": error.to_string(),
        "mayHaveRun": error.may_have_run(),
        "retry": match error.retry() {
            Retry::Harmful => "harmful",
            Retry::Useless => "useless",
            _ => "may-help",
        },
        "statusWord": error.status_word().map(|status| status.0),
        "triesLeft": error.tries_left(),
        "readerStatus": error.reader_status(),
    }
}

/// Whatever else a device throws counts as a lost connection.
pub(crate) fn from_js(thrown: JsValue) -> Error {
    let name = property(&thrown, "kind").as_string().unwrap_or_default();
    let kind = DEVICE_KINDS.into_iter().find(|kind| kind.name() == name);
    let message = property(&thrown, "message").as_string().or(thrown.as_string());
    kind.unwrap_or(ErrorKind::Disconnected).with(message.unwrap_or("the stream has failed".into()))
}
