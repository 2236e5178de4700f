//! `smarttp`: lends a card our sockets, so that it is a web server and a proxy.

pub(crate) mod provision;

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use cardbridge::Result;
use cardbridge::smarttp::{SmartTp, SmartTpOptions};

use crate::context::Context;
use crate::io::output::say;
use crate::io::tcp_port::bind;
use crate::io::values::{address, seconds};

#[derive(clap::Args)]
#[group(id = "service")]
pub(crate) struct Arguments {
    /// Where browsers connect: HOST:PORT, or a port on loopback
    #[arg(long, value_name = "ADDR", value_parser = address, default_value = "127.0.0.1:8080")]
    listen: String,
    /// A server that the card may connect to; it may be given again [default: none]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    allow: Vec<String>,
    /// End a session in which nothing moves for this long [default: 20]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    silence: Option<Duration>,
    /// End every session after this long [default: 600]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    max_session: Option<Duration>,
    /// End a session in which the card sends more than this [default: 8388608]
    #[arg(long, value_name = "BYTES")]
    max_bytes: Option<u64>,
    #[command(subcommand)]
    pub(crate) command: Option<Command>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Load pages, trust anchors and virtual files onto the card, or change its PIN
    Provision(Box<provision::Arguments>),
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let (own_name, _) = arguments.listen.rsplit_once(':').unwrap_or_default();
    let mut options = SmartTpOptions::default().own_name(own_name);
    for server in &arguments.allow {
        options = options.allow(server)?;
    }
    if let Some(time) = arguments.silence {
        options = options.silence(time);
    }
    if let Some(time) = arguments.max_session {
        options = options.max_session(time);
    }
    if let Some(bytes) = arguments.max_bytes {
        options = options.max_bytes(bytes);
    }
    let (listener, local) = bind(&arguments.listen).await?;
    let readers = context.only_reader(&selector(context)?)?;
    let service = context.opening(pin!(SmartTp::with_readers(&readers, options))).await?;
    announce(local)?;
    Err(service.serve(listener).await)
}

fn announce(local: SocketAddr) -> Result<()> {
    say(format_args!("listening on {local}"))?;
    tracing::info!("open http://{local}/ in a browser");
    if !local.ip().is_loopback() {
        tracing::warn!(
            "other machines can reach this port, and the PIN and the pages cross the network \
             unciphered"
        );
    }
    Ok(())
}

/// The simulator's default card does not speak SmartTP.
fn selector(context: &Context) -> Result<String> {
    let selector = context.selector()?;
    Ok(if selector == "sim" { "sim:smarttp".into() } else { selector })
}
