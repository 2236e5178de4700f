//! `serve` and `connect`.

mod control;
mod log;
mod names;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use cardbridge::relay::{Metrics, ProxyVersion, Relay, RelayOptions};
use cardbridge::{ErrorKind, Options, Readers, Result, Selector, Source};
use futures_util::future::OptionFuture;
use secure_msg::hex::Hex;
use tokio::sync::Notify;

pub(super) use self::control::CONTROL_SOCKET;
use self::control::Control;
use self::log::{log_session, summary};
use self::names::{SlotName, name_slots, slot_name};
use super::scp03;
use crate::context::Context;
use crate::io::output::say;
use crate::io::pipes::WatchedStdin;
use crate::io::signals::{Signal, Signals};
use crate::io::tcp_port::bind;
use crate::io::values::{address, seconds};

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// Where TLS clients connect: HOST:PORT, or a port on loopback
    #[arg(long, value_name = "ADDR", value_parser = address, default_value = "127.0.0.1:4433")]
    listen: String,
    /// Pass the plain text to this TCP service; with NAME=, for the cards of that name
    /// [default: the card's own application answers]
    #[arg(long, value_name = "[NAME=]HOST:PORT", value_parser = forward)]
    forward: Vec<(Option<String>, String)>,
    /// Name the card in a slot, in place of the name in its ATR. READER counts the --reader options from 0
    #[arg(long, value_name = "NAME=[READER/]SLOT", value_parser = slot_name)]
    name: Vec<SlotName>,
    /// Each client must start with a PROXY header, of version 1 or 2, whose address then counts as its own
    #[arg(long)]
    accept_proxy: bool,
    /// Tell the back end the client's address in a PROXY header. Version 2 adds the server name [default: 1]
    #[arg(long, value_name = "VERSION", num_args = 0..=1, default_missing_value = "1")]
    #[arg(value_parser = proxy_version, requires = "forward")]
    send_proxy: Option<ProxyVersion>,
    /// Have /ready answer 503 while the back end takes no connection
    #[arg(long, requires_all = ["forward", "metrics"])]
    check_back_end: bool,
    #[command(flatten)]
    service: ServiceArguments,
}

#[derive(clap::Args)]
pub(crate) struct Connect {
    /// The TLS server
    #[arg(value_name = "HOST:PORT", value_parser = address)]
    server: String,
    /// The name that the card is to find in the server's certificate [default: HOST]
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Take plain clients here, in place of stdin and stdout
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<String>,
    #[command(flatten)]
    service: ServiceArguments,
}

#[derive(clap::Args)]
struct ServiceArguments {
    /// How many clients may wait for a card [default: 1024]
    #[arg(long, value_name = "N")]
    queue: Option<usize>,
    /// End a session that idles this long while others wait for its card [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    idle: Option<Duration>,
    /// End a session whose request has had no answer this long while others wait [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    answer_time: Option<Duration>,
    /// End every session after this long, however busy it is [default: no limit]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    max_session: Option<Duration>,
    /// How long open sessions have to finish after SIGTERM [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    drain: Option<Duration>,
    /// Serve Prometheus metrics here, and a readiness check at /ready
    #[arg(long, value_name = "ADDR", value_parser = address)]
    metrics: Option<String>,
    /// Take new certificates from `tls-se renew` on this Unix socket [default: /run/cardbridge-serve/control.sock]
    #[arg(long, value_name = "PATH", num_args = 0..=1, default_missing_value = CONTROL_SOCKET)]
    control: Option<PathBuf>,
    #[command(flatten)]
    scp03: scp03::Keys,
}

impl ServiceArguments {
    fn apply(&self, mut options: RelayOptions) -> Result<RelayOptions> {
        if let Some(secure) = self.scp03.options()? {
            options = options.scp03(secure);
        }
        if let Some(count) = self.queue {
            options = options.max_waiting(count);
        }
        if let Some(time) = self.idle {
            options = options.contended_idle(time);
        }
        if let Some(time) = self.answer_time {
            options = options.contended_answer(time);
        }
        if let Some(time) = self.max_session {
            options = options.max_session(time);
        }
        if let Some(time) = self.drain {
            options = options.drain_time(time);
        }
        Ok(options.read_certificates(self.metrics.is_some() || self.control.is_some()))
    }
}

fn proxy_version(text: &str) -> Result<ProxyVersion, &'static str> {
    match text.trim_start_matches('v') {
        "1" => Ok(ProxyVersion::One),
        "2" => Ok(ProxyVersion::Two),
        _ => Err("the version is 1 or 2"),
    }
}

fn forward(text: &str) -> Result<(Option<String>, String), &'static str> {
    match text.rsplit_once('=') {
        Some((name, target)) => Ok((Some(name.into()), address(target)?)),
        None => Ok((None, address(text)?)),
    }
}

pub(crate) async fn serve(
    context: &Context,
    arguments: &Serve,
    signals: &mut Signals,
) -> Result<()> {
    let mut options = RelayOptions::server()
        .accept_proxy(arguments.accept_proxy)
        .check_back_ends(arguments.check_back_end);
    if let Some(version) = arguments.send_proxy {
        options = options.send_proxy(version);
    }
    for (at, (name, target)) in arguments.forward.iter().enumerate() {
        if arguments.forward[..at].iter().any(|(earlier, _)| earlier == name) {
            return Err(ErrorKind::Usage.with("--forward is given twice for the same cards"));
        }
        options = match name {
            Some(name) => options.forward_name(name, target),
            None => options.forward(target),
        };
    }
    let selectors = context.selectors();
    let is_simulated = selectors[0].parse::<Selector>()?.is_simulator();
    let ready = |relay: &Relay, local: SocketAddr| {
        let names = relay.names();
        for name in arguments.forward.iter().filter_map(|(name, _)| name.as_ref()) {
            if names.iter().all(|known| known.name != name.to_lowercase()) {
                tracing::warn!("--forward names \"{name}\", and no card has that name yet");
            }
        }
        if is_simulated && !context.json && !selectors[0].contains("cert=") {
            let psk = Hex(&std::array::from_fn::<_, 32, _>(|at| at as u8 + 1)).to_string();
            let _ = say(format_args!(
                "openssl s_client -connect {local} -tls1_3 -ciphersuites TLS_AES_128_CCM_SHA256 \
                 -groups P-256 -psk {psk}"
            ));
        }
    };
    let mut sources = sources(context, &selectors, &context.options()?.reconnect(true))?;
    name_slots(&mut sources, &arguments.name)?;
    let (listen, readers) = (&arguments.listen, context.readers(sources));
    run_service(context, &readers, listen, &arguments.service, options, signals, ready).await
}

pub(crate) async fn connect(
    context: &Context,
    arguments: &Connect,
    signals: &mut Signals,
) -> Result<()> {
    let mut options = RelayOptions::client(&arguments.server);
    if let Some(name) = &arguments.server_name {
        options = options.server_name(name);
    }
    // The simulator's default card is a server, which is of no use here.
    let as_client = |selector: String| {
        if selector == "sim" { "sim:tls-se,role=client".into() } else { selector }
    };
    let selectors: Vec<_> = context.selectors().into_iter().map(as_client).collect();
    let link = context.options()?.reconnect(arguments.listen.is_some());
    let readers = context.readers(sources(context, &selectors, &link)?);
    if let Some(listen) = &arguments.listen {
        let service = &arguments.service;
        return run_service(context, &readers, listen, service, options, signals, |_, _| ()).await;
    }
    if let ServiceArguments { queue: Some(_), .. }
    | ServiceArguments { idle: Some(_), .. }
    | ServiceArguments { answer_time: Some(_), .. }
    | ServiceArguments { drain: Some(_), .. }
    | ServiceArguments { metrics: Some(_), .. } = arguments.service
    {
        return Err(ErrorKind::Usage
            .with("--queue, --idle, --answer-time, --drain and --metrics need --listen"));
    }
    if arguments.service.control.is_some() {
        return Err(ErrorKind::Usage.with("--control needs --listen"));
    }
    let session = Box::pin(async {
        let relay = start(context, &readers, &arguments.service, options).await?;
        if context.wait {
            wait_for_card(&relay).await?;
        }
        let report = relay.connect(WatchedStdin::new(), tokio::io::stdout()).await;
        tracing::debug!("{}", summary(&report));
        match report.error {
            Some(error) => Err(error),
            None => Ok(()),
        }
    });
    signals
        .unless_stopped(session)
        .await
        .unwrap_or(Err(ErrorKind::Io.with("a signal cut the session off")))
}

fn sources(context: &Context, selectors: &[String], options: &Options) -> Result<Vec<Source>> {
    selectors.iter().map(|selector| context.source(selector, options.clone())).collect()
}

async fn start(
    context: &Context,
    readers: &Readers,
    service: &ServiceArguments,
    options: RelayOptions,
) -> Result<Relay> {
    context.opening(pin!(Relay::with_readers(readers, service.apply(options)?))).await
}

async fn wait_for_card(relay: &Relay) -> Result<()> {
    if !relay.is_ready(None) {
        tracing::info!("waiting for a card");
    }
    tokio::select! {
        () = relay.wait_for_card() => Ok(()),
        cause = relay.failed() => Err(cause),
    }
}

async fn run_service(
    context: &Context,
    readers: &Readers,
    listen: &str,
    service: &ServiceArguments,
    mut options: RelayOptions,
    signals: &mut Signals,
    ready: impl FnOnce(&Relay, SocketAddr),
) -> Result<()> {
    let is_json = context.json;
    let metrics = Metrics::default();
    let counter = metrics.clone();
    options = options.on_report(move |report| {
        // A load balancer's health check connects and leaves.
        if report.received > 0
            || report.card.is_some()
            || report.error.as_ref().is_none_or(|e| e.kind() != ErrorKind::Tls)
        {
            counter.count(report);
            log_session(report, is_json);
        }
    });
    let metrics_port =
        OptionFuture::from(service.metrics.as_deref().map(bind)).await.transpose()?;
    let (listener, local) = bind(listen).await?;
    let control = service.control.as_deref().map(Control::listen).transpose()?;
    let start = start(context, readers, service, options);
    let Some(relay) = signals.unless_stopped(Box::pin(start)).await.transpose()? else {
        return Ok(());
    };
    if relay.names().is_empty() {
        tracing::warn!("no TLS-SE card is in yet");
    }
    say(format_args!("listening on {local}"))?;
    if let Some((listener, local)) = metrics_port {
        say(format_args!("metrics on {local}"))?;
        tokio::spawn(metrics.serve(listener, relay.clone()));
    }
    if let Some(control) = control {
        control.serve(relay.clone());
    }
    ready(&relay, local);

    let drain = Notify::new();
    let stop_now = async {
        if signals.next().await == Signal::TERMINATE {
            tracing::info!("taking no more clients; a second signal ends the open sessions");
            drain.notify_one();
            signals.next().await;
        }
    };
    tokio::select! {
        () = relay.serve(listener, drain.notified()) => Ok(()),
        () = stop_now => Ok(()),
        cause = relay.failed() => Err(cause),
    }
}
