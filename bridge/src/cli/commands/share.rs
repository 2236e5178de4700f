//! `share`: offers the readers' slots to other machines, over the sealed link.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::time::Duration;

use cardbridge::share::{HostReport, Share, ShareOptions};
use cardbridge::{ErrorKind, Key, Reader, Result, Selector};
use futures_util::future::OptionFuture;
use serde_json::json;

use crate::arrivals::Arrivals;
use crate::context::Context;
use crate::io::input;
use crate::io::output::{note_fields, say};
use crate::io::tcp_port::bind;
use crate::io::values::{address, seconds};

const DEFAULT_ADDRESS: &str = "127.0.0.1:3998";
/// An idle host's keep-alive, and some time for its way.
const LEAST_SILENCE: Duration = Duration::from_secs(7);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The key that hosts must prove; `cardbridge key generate` makes one
    #[arg(long, value_name = "FILE")]
    host_key_file: PathBuf,
    /// Where hosts connect: HOST:PORT, or a port on loopback [default, without --ble: 127.0.0.1:3998]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<String>,
    /// Be a BLE reader too, on Linux
    #[arg(long)]
    ble: bool,
    /// The name to advertise
    #[arg(long, value_name = "NAME", default_value = "cardbridge", requires = "ble")]
    ble_name: String,
    /// Drop a host that has been silent this long, and power its cards off; at least 7 [default: 20]
    #[arg(long, value_name = "SECONDS", value_parser = silence)]
    silence: Option<Duration>,
}

fn silence(text: &str) -> Result<Duration, String> {
    let time = seconds(text)?;
    if time < LEAST_SILENCE {
        let least = LEAST_SILENCE.as_secs();
        return Err(format!("the least is {least}, since an idle host speaks only every 5 s"));
    }
    Ok(time)
}

impl Arguments {
    /// The file may be stdin, so it is read before signals are caught.
    pub(crate) fn host_key(&self) -> Result<Key> {
        let bytes = input::secret_file(&self.host_key_file, "a host key", 16)?;
        Key::from_slice(&bytes).ok_or_else(|| ErrorKind::Usage.with("a host key is 16 bytes"))
    }
}

pub(crate) async fn run(context: &Context, arguments: &Arguments, key: Key) -> Result<()> {
    let is_json = context.json;
    let mut options = ShareOptions::new(key).on_report(move |report| log_host(report, is_json));
    if let Some(time) = arguments.silence {
        options = options.silence(time);
    }
    let arrivals = Arrivals::begin(context, expanded_selectors(context).await?).await?;
    let share = Share::without_readers(options);
    // `--slot` has the same number in each reader.
    let chosen_slot = OnceCell::new();
    let add = async |number, reader: &Reader| {
        if chosen_slot.get().is_none() {
            let _ = chosen_slot.set(context.named_slot(reader).await?.map(|slot| slot.number()));
        }
        share.add_reader(number, reader, chosen_slot.get().copied().flatten()).await
    };
    for (number, reader) in &arrivals.present {
        context.despite_breaks(reader, async || add(*number, reader).await).await?;
    }

    let listen = arguments.listen.as_deref().or((!arguments.ble).then_some(DEFAULT_ADDRESS));
    let port = OptionFuture::from(listen.map(bind)).await.transpose()?;
    if let Some((listener, local)) = &port {
        share.check_port(listener)?;
        say(format_args!("listening on {local}"))?;
    }
    let on_ble =
        OptionFuture::from(arguments.ble.then(|| advertise(&share, context, &arguments.ble_name)));
    let on_tcp = OptionFuture::from(port.map(|(listener, _)| share.serve(listener)));
    tokio::select! {
        Some(error) = on_tcp => Err(error),
        Some(result) = on_ble => result,
        error = arrivals.take_late_ones(add, share.failed()) => Err(error),
    }
}

/// PC/SC shows each slot as a reader of its own, and all that match are shared.
async fn expanded_selectors(context: &Context) -> Result<Vec<String>> {
    let mut expanded = Vec::new();
    for selector in context.selectors() {
        match selector.parse::<Selector>()?.expand().await {
            Ok(matches) => expanded.extend(matches),
            Err(_) if context.wait => expanded.push(selector),
            Err(error) => return Err(error),
        }
    }
    Ok(expanded)
}

#[cfg(all(feature = "ble", target_os = "linux"))]
async fn advertise(share: &Share, context: &Context, name: &str) -> Result<()> {
    let serving = share.advertise(name, context.adapter.as_deref()).await?;
    say(format_args!("advertising as {name}"))?;
    serving.await;
    Ok(())
}

#[cfg(not(all(feature = "ble", target_os = "linux")))]
async fn advertise(_: &Share, _: &Context, _: &str) -> Result<()> {
    Err(ErrorKind::Usage.with("--ble needs Linux, and a build with the feature `ble`"))
}

fn log_host(report: &HostReport, is_json: bool) {
    let HostReport { peer, apdus, time, .. } = report;
    let error = report.error.as_ref().map(ToString::to_string);
    if is_json {
        note_fields(
            "host",
            json!({ "peer": peer, "apdus": apdus, "seconds": time.as_secs_f64(), "error": error }),
        );
    } else {
        tracing::info!(
            "host peer={peer} apdus={apdus} ms={} end: {}",
            time.as_millis(),
            error.as_deref().unwrap_or("closed")
        );
    }
}
