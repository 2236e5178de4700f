//! `share`: offers the readers' slots to other machines, over the sealed link.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use cardbridge::files::secrets;
use cardbridge::share::{CommonKey, HostReport, KeyFolder, Share, ShareOptions};
use cardbridge::{Key, Result};
use futures_util::future::OptionFuture;
use serde_json::json;

use crate::context::Context;
use crate::io::output::{note, note_fields, say};
use crate::io::tcp_port::bind;
use crate::io::values::{address, seconds};

const DEFAULT_ADDRESS: &str = "127.0.0.1:3998";
/// An idle host's keep-alive, and some time for its way.
const LEAST_SILENCE: Duration = Duration::from_secs(7);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// One key that all hosts prove; `cardbridge key generate` makes one
    #[arg(long, value_name = "FILE", required_unless_present = "host_keys")]
    host_key_file: Option<PathBuf>,
    /// A folder with a file NAME.key for each host; files may be added and deleted at any time
    #[arg(long, value_name = "DIR")]
    host_keys: Option<PathBuf>,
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
    /// Take a card from a host that has sent it nothing for this long, when someone else wants it
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    yield_after: Option<Duration>,
    /// Pass on all commands of class FF, which are for the reader itself and can change its settings
    #[arg(long)]
    allow_reader_commands: bool,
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
    pub(crate) fn host_key(&self) -> Result<Option<Key>> {
        self.host_key_file.as_deref().map(|path| secrets::key(path, "a host key", note)).transpose()
    }
}

pub(crate) async fn run(context: &Context, arguments: &Arguments, key: Option<Key>) -> Result<()> {
    let is_json = context.json;
    let mut options = key
        .clone()
        .map_or_else(ShareOptions::without_common_key, ShareOptions::new)
        .allow_reader_commands(arguments.allow_reader_commands)
        .on_report(move |report| log_host(report, is_json));
    if let Some(time) = arguments.silence {
        options = options.silence(time);
    }
    let mut link = context.options()?.reconnect(true);
    if let Some(time) = arguments.yield_after {
        options = options.yield_after(time);
        link = link.yield_after(time);
    }
    let source = |selector: &String| Ok(context.source(selector, link.clone())?.each_match());
    let readers =
        context.readers(context.selectors().iter().map(source).collect::<Result<Vec<_>>>()?);
    let share = context.opening(pin!(Share::with_readers(&readers, options))).await?;
    let folder = arguments.host_keys.as_deref().map(|path| open_folder(path, &share, key));
    let follow_keys = OptionFuture::from(folder.transpose()?.map(KeyFolder::follow));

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
        Some(error) = follow_keys => Err(error),
        error = share.failed() => Err(error),
    }
}

fn open_folder(path: &Path, share: &Share, common_key: Option<Key>) -> Result<KeyFolder> {
    let common_key = common_key.map(|key| CommonKey { key, name: "--host-key-file" });
    let folder = KeyFolder::open(path, share, common_key)?;
    if folder.is_empty() {
        let cure = format!("cardbridge key generate {}", path.join("NAME.key").display());
        tracing::warn!("no host has a key of its own yet: run `{cure}` as this service's user");
    }
    Ok(folder)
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
    Err(cardbridge::ErrorKind::Usage.with("--ble needs Linux, and a build with the feature `ble`"))
}

fn log_host(report: &HostReport, is_json: bool) {
    let HostReport { peer, name, apdus, time, .. } = report;
    let error = report.error.as_ref().map(ToString::to_string);
    if is_json {
        note_fields(
            "host",
            json!({ "peer": peer, "name": name, "apdus": apdus, "seconds": time.as_secs_f64(), "error": error }),
        );
    } else {
        tracing::info!(
            "host peer={peer} apdus={apdus} ms={}{} end: {}",
            time.as_millis(),
            name.as_ref().map(|name| format!(" name={name}")).unwrap_or_default(),
            error.as_deref().unwrap_or("closed")
        );
    }
}
