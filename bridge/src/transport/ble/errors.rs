//! What the Bluetooth stack's failures mean.

use std::time::Duration;

use crate::{Error, ErrorKind, Result, printable};

const BUSY_TRIES: u32 = 25;
const BUSY_PAUSE: Duration = Duration::from_millis(200);

/// BlueZ refuses a call while it winds up the last connection or scan. It does so under its
/// catch-all name `org.bluez.Error.Failed` too, so only its text tells.
pub(super) async fn when_free<F: Future<Output = btleplug::Result<()>>>(
    call: impl Fn() -> F,
) -> Result<()> {
    for _ in 0..BUSY_TRIES {
        match call().await {
            Err(cause) if cause.to_string().to_lowercase().contains("in progress") => {}
            result => return result.map_err(failed),
        }
        tokio::time::sleep(BUSY_PAUSE).await;
    }
    Err(ErrorKind::Busy.with("BLE: the adapter stays busy with another operation"))
}

/// Apart from `PermissionDenied`, the stacks report a missing bond only in their own words, and
/// btleplug passes on nothing else.
pub(super) fn failed(cause: btleplug::Error) -> Error {
    let text = printable(cause.to_string().as_bytes());
    let lower = text.to_lowercase();
    let is_refusal = matches!(cause, btleplug::Error::PermissionDenied)
        || ["paired", "authent", "authoriz", "encrypt", "permitted"]
            .iter()
            .any(|word| lower.contains(word));
    let kind = if is_refusal { ErrorKind::Forbidden } else { ErrorKind::Disconnected };
    kind.with(format!("BLE: {text}")).caused_by(cause)
}
