//! `pcsc`: offers the slots to PC/SC programs.

#[cfg(unix)]
mod driver;
#[cfg(unix)]
mod install;

use std::pin::pin;

use cardbridge::{Error, ErrorKind, Result, Slot, vpcd};
use tokio::task::JoinSet;

use crate::context::Context;
use crate::io::output::say;
use crate::io::values::address;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where vpcd waits for the card of slot 0; slot N takes the port N higher
    #[arg(long, value_name = "HOST:PORT", value_parser = address, default_value = "127.0.0.1:35963")]
    vpcd: String,
    #[cfg(unix)]
    #[command(flatten)]
    driver: driver::Arguments,
    #[cfg(unix)]
    #[command(subcommand)]
    command: Option<Command>,
}

#[cfg(unix)]
#[derive(clap::Subcommand)]
enum Command {
    /// Copy our driver into place, and write the reader's entry for pcscd
    Install(install::Arguments),
}

#[cfg(unix)]
impl Arguments {
    pub(crate) fn is_install(&self) -> bool {
        self.command.is_some()
    }
}

#[cfg(unix)]
pub(crate) async fn install(context: &Context, arguments: &Arguments) -> Result<()> {
    match (&arguments.command, &arguments.driver.socket) {
        (Some(Command::Install(arguments)), None) => install::run(context, arguments).await,
        _ => Err(ErrorKind::Usage.with("give --socket after `install`")),
    }
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    #[cfg(unix)]
    if let Some(socket) = &arguments.driver.socket {
        return driver::serve(context, socket, &arguments.driver).await;
    }
    let readers = context.only_reader(&context.selector()?)?;
    let mut arrival = context.opening(pin!(readers.next_slot())).await?;
    let mut offers = JoinSet::new();
    loop {
        offers.spawn(offer(arrival.slot, &arguments.vpcd)?);
        arrival = readers.next_slot().await?;
    }
}

fn offer(slot: Slot, first_address: &str) -> Result<impl Future<Output = Error> + use<>> {
    let (host, port) = first_address.rsplit_once(':').unwrap_or_default();
    let port = port.parse::<u16>().ok().and_then(|port| port.checked_add(slot.number().into()));
    let port =
        port.ok_or_else(|| ErrorKind::Usage.with("--vpcd leaves no port for the last slot"))?;
    let address = format!("{host}:{port}");
    say(format_args!("slot {} goes to the vpcd at {address}", slot.number()))?;
    Ok(async move { vpcd::offer(&slot, &address).await })
}
