//! `--control`: the socket for `tls-se renew`.

use std::path::Path;

use cardbridge::Result;
use cardbridge::relay::Relay;

pub(crate) const CONTROL_SOCKET: &str = "/run/cardbridge-serve/control.sock";

#[cfg(unix)]
pub(super) struct Control(tokio::net::UnixListener);

#[cfg(unix)]
impl Control {
    pub(super) fn listen(path: &Path) -> Result<Self> {
        cardbridge::unix_socket::listen(path, None).map(Self)
    }

    pub(super) fn serve(self, relay: Relay) {
        tokio::spawn(cardbridge::relay::control::serve(self.0, relay, with_cure));
    }
}

#[cfg(unix)]
fn with_cure(error: &cardbridge::Error) -> String {
    match error.tries_left() {
        Some(0) => {
            format!("{error}. Stop `serve`, and run `cardbridge tls-se provision --admin-pin`.")
        }
        _ => crate::io::hints::with_hint(error),
    }
}

#[cfg(not(unix))]
pub(super) enum Control {}

#[cfg(not(unix))]
impl Control {
    pub(super) fn listen(_: &Path) -> Result<Self> {
        Err(cardbridge::ErrorKind::Usage
            .with("--control needs Unix. Here, stop the service and use `tls-se provision`"))
    }

    pub(super) fn serve(self, _: Relay) {
        match self {}
    }
}
