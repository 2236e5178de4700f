//! `pcsc`: offers the slots to PC/SC programs.

#[cfg(unix)]
mod driver;
#[cfg(unix)]
mod install;

use cardbridge::{Error, ErrorKind, Reader, Result, Slot, vpcd};
use futures_util::stream::{FuturesUnordered, StreamExt};

use crate::arrivals::Arrivals;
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
    let reader = Arrivals::begin(context, vec![context.selector()?]).await?.only().await?;
    let slots = chosen_slots(context, &reader).await?;
    let mut count = slots.len();
    let mut offers = FuturesUnordered::new();
    for slot in slots {
        offers.push(offer(slot, &arguments.vpcd)?);
    }
    loop {
        tokio::select! {
            Some(end) = offers.next() => return Err(end),
            slot = next_slot(context, &reader, count) => offers.push(offer(slot?, &arguments.vpcd)?),
        }
        count += 1;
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

async fn chosen_slots(context: &Context, reader: &Reader) -> Result<Vec<Slot>> {
    reader.link().check_apdus()?;
    match context.despite_breaks(reader, async || context.named_slot(reader).await).await? {
        Some(slot) => Ok(vec![slot]),
        None => reader.slot(0).and_then(|_| reader.slots()),
    }
}

/// Waits for a slot that the reader gains beyond the `count` that are offered. An error means that
/// the reader is closed.
async fn next_slot(context: &Context, reader: &Reader, count: usize) -> Result<Slot> {
    match u8::try_from(count) {
        Ok(number) if !context.has_named_slot() => reader.wait_for_slot(number).await,
        _ => Err(reader.closed().await),
    }
}
