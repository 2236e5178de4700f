//! `tls-se provision`: loads a TLS-SE card.

use std::path::PathBuf;

use cardbridge::files::certificates;
use cardbridge::tls_se::{Applet, Application, Credentials, Psk};
use cardbridge::{ErrorKind, Result};

use super::scp03;
use crate::context::Context;
use crate::io::{input, output, pins};

const PSK_VARIABLE: &str = "CARDBRIDGE_PSK";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The PSK to load: 64 hex digits or 32 raw bytes [default, if nothing else is asked: CARDBRIDGE_PSK]
    #[arg(long, value_name = "FILE")]
    psk_file: Option<PathBuf>,
    /// The card's certificate and its chain, in PEM or DER; it may be given again
    #[arg(long, value_name = "FILE", requires = "private_key", conflicts_with = "psk_file")]
    cert: Vec<PathBuf>,
    /// That certificate's key, in PEM or DER
    #[arg(long, value_name = "FILE", requires = "cert")]
    private_key: Option<PathBuf>,
    /// Authorities to trust. A server card then demands a client certificate
    #[arg(long, value_name = "FILE", conflicts_with = "psk_file")]
    ca: Vec<PathBuf>,
    /// The only server that a client card is to accept
    #[arg(long, value_name = "NAME", requires = "ca")]
    server_name: Option<String>,
    /// The card's own application
    #[arg(long, value_parser = ["echo", "web"])]
    application: Option<String>,
    #[command(flatten)]
    pins: pins::Arguments,
    #[command(flatten)]
    scp03: scp03::Keys,
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let credentials = credentials(arguments)?;
    let secure = arguments.scp03.options()?;
    let has_other_job = credentials.is_some()
        || arguments.application.is_some()
        || arguments.pins.changes_pin()
        || arguments.pins.reset_user_pin;
    let psk = if has_other_job && arguments.psk_file.is_none() {
        // The variable may be left over from an earlier command, and the card's PSK cannot be read back.
        if input::variable(PSK_VARIABLE).is_some() {
            output::note(format_args!(
                "note: {PSK_VARIABLE} is not loaded with other work: add --psk-file, or load it \
                 alone"
            ));
        }
        None
    } else {
        input::secret(arguments.psk_file.as_deref(), PSK_VARIABLE, "a PSK", 32)?
    };
    let psk = psk.map(|bytes| Psk::new(&bytes)).transpose()?;
    if psk.is_none() && !has_other_job && !arguments.pins.admin_pin {
        return Err(ErrorKind::Usage
            .with("there is nothing to load: give --psk-file, --cert, --ca or --change-pin"));
    }
    let (pin, change) = arguments.pins.read()?;

    let done = |what: &str| output::done(what, context.json);

    let mut applet = Applet::open(context.claim().await?.connect().await?, secure.as_ref()).await?;
    if arguments.pins.reset_user_pin {
        applet.reset_user_pin(&pin).await?;
        done("user PIN reset to 0000")?;
    } else {
        applet.verify(&pin).await?;
    }
    if arguments.pins.admin_pin {
        done("admin PIN accepted")?;
    }
    if let Some(psk) = &psk {
        applet.set_psk(psk).await?;
        done("PSK loaded")?;
    }
    if let Some(credentials) = &credentials {
        applet.set_credentials(credentials).await?;
        done("certificates loaded")?;
    }
    if let Some(name) = &arguments.application {
        applet
            .set_application(if name == "web" { Application::Web } else { Application::Echo })
            .await?;
        done("application chosen")?;
    }
    if let Some(change) = &change {
        applet.change_pin(&change.old, &change.new).await?;
        // Scripts compare this line, so the PIN's owner goes into a note.
        done("PIN changed")?;
        output::note(format_args!("note: that is the {} PIN", change.owner));
    }
    Ok(())
}

fn credentials(arguments: &Arguments) -> Result<Option<Credentials>> {
    let key_file = arguments.private_key.as_deref();
    let chain = certificates::chain(&arguments.cert, output::note)?;
    if let Some(cause) = certificates::why_out_of_date(&chain) {
        output::note(format_args!("warning: {cause}, and is loaded all the same"));
    }
    let mut all = certificates::credentials(&chain, key_file, &arguments.ca, output::note)?;
    if let Some(name) = &arguments.server_name {
        all = all.server_name(name)?;
    }
    Ok((!arguments.cert.is_empty() || !arguments.ca.is_empty()).then_some(all))
}
