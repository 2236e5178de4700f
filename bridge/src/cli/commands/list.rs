//! `list`: the readers in reach.

use std::pin::pin;
use std::time::Duration;

use cardbridge::{Found, Result};
use serde_json::{Value, json};

use crate::context::Context;
use crate::io::output::{note, say, table};
use crate::io::values::seconds;
use crate::io::waiting::counting_seconds;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How long to listen for BLE readers
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "3")]
    scan: Duration,
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let options = context.options()?;
    let listing =
        counting_seconds("looking for readers", pin!(cardbridge::list(&options, arguments.scan)))
            .await;
    if context.json {
        let readers: Value = listing.readers.iter().map(facts).collect();
        let notes: Value = listing.notes.iter().map(ToString::to_string).collect();
        return say(json!({ "readers": readers, "notes": notes }));
    }
    if listing.readers.is_empty() {
        note("No reader is in reach. --reader sim needs no hardware.");
    } else {
        let head =
            ["SELECTOR", "NAME", "SERIAL", "PROTOCOLS", "SIGNAL", "ACCESS"].map(String::from);
        table([head].into_iter().chain(listing.readers.iter().map(row)).collect())?;
    }
    listing.notes.iter().for_each(|cause| note(format_args!("note: {cause}")));
    Ok(())
}

fn protocols(found: &Found) -> Vec<String> {
    found.protocols.iter().map(|protocol| protocol.to_string().to_lowercase()).collect()
}

fn row(found: &Found) -> [String; 6] {
    let or_dash = |text: Option<String>| text.unwrap_or("-".into());
    let needs_quotes = found.selector.contains(' ');
    [
        if needs_quotes { format!("\"{}\"", found.selector) } else { found.selector.clone() },
        or_dash(found.name.clone()),
        or_dash(found.serial.clone()),
        protocols(found).join(","),
        or_dash(found.rssi.map(|rssi| format!("{rssi} dBm"))),
        found.access.as_ref().map_or_else(ToString::to_string, |()| "ok".into()),
    ]
}

fn facts(found: &Found) -> Value {
    json!({
        "selector": found.selector,
        "name": found.name,
        "serial": found.serial,
        "protocols": protocols(found),
        "rssi": found.rssi,
        "error": found.access.as_ref().err().map(ToString::to_string),
    })
}
