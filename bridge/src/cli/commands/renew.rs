//! `tls-se renew`: gives a running relay a new certificate for its cards.

use std::path::PathBuf;
use std::time::Duration;

use cardbridge::files::certificates;
use cardbridge::relay::{Renewal, control};
use cardbridge::tls_se::Pin;
use cardbridge::{ErrorKind, Result};

use super::relay::CONTROL_SOCKET;
use crate::context::Context;
use crate::io::input;
use crate::io::output::{note, say};

/// A card is renewed only between two sessions, and a hook must not hang behind an endless one.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The new certificate and its chain, in PEM or DER; it may be given again
    #[arg(long, value_name = "FILE", required = true)]
    cert: Vec<PathBuf>,
    /// That certificate's key, in PEM or DER
    #[arg(long, value_name = "FILE")]
    private_key: PathBuf,
    /// Renew the cards of this name [default: the only name that has certificates]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// The socket of `serve --control`
    #[arg(long, value_name = "PATH", default_value = CONTROL_SOCKET)]
    control: PathBuf,
    /// Trust these authorities from now on [default: each card keeps its own]
    #[arg(long, value_name = "FILE")]
    ca: Vec<PathBuf>,
    /// Trust no authority from now on, so that clients need no certificate
    #[arg(long, conflicts_with = "ca")]
    no_ca: bool,
    /// Take a certificate that has no host name in common with the cards' present one
    #[arg(long)]
    other_names: bool,
    /// The cards' user PIN [default: CARDBRIDGE_PIN, else a prompt]
    #[arg(long, value_name = "FILE")]
    pin_file: Option<PathBuf>,
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let chain = certificates::chain(&arguments.cert, note)?;
    if let Some(cause) = certificates::why_out_of_date(&chain) {
        return Err(ErrorKind::Usage.with(format!(
            "{cause}, so no card was changed. Check the file, and this machine's clock"
        )));
    }
    let key_file = Some(arguments.private_key.as_path());
    let credentials = certificates::credentials(&chain, key_file, &arguments.ca, note)?;
    let pin = input::pin(arguments.pin_file.as_deref(), "--pin-file", "CARDBRIDGE_PIN", "PIN: ")?;
    let mut renewal = Renewal::new(credentials, Pin::user(pin.as_bytes())?)
        .replace_all(arguments.no_ca || !arguments.ca.is_empty())
        .allow_other_names(arguments.other_names);
    if let Some(name) = &arguments.name {
        renewal = renewal.name(name);
    }
    let loaded = |card: serde_json::Value| match context.json {
        true => say(card),
        false => say(format_args!(
            "renewed name={} card={}/{}",
            card["name"], card["reader"], card["slot"]
        )),
    };
    let patience = context.timeout.unwrap_or(PATIENCE);
    match tokio::time::timeout(patience, control::renew(&arguments.control, &renewal, loaded)).await
    {
        Ok(Err(error)) if error.kind() == ErrorKind::Io => Err(ErrorKind::Io.with(format!(
            "{error}; start `serve` with --control, and run this as its user or as root"
        ))),
        Ok(outcome) => outcome,
        Err(_) => Err(ErrorKind::Timeout.with(format!(
            "a card has not come free within {patience:?}, and keeps its old certificate. The log \
             of `serve` names it. Raise --timeout, or give `serve` a --max-session"
        ))),
    }
}
