//! `cardbridge`: the command line. It parses and prints; the library does the work.

#![forbid(unsafe_code)]

mod args;
mod commands;
mod context;
mod help;
mod io;
mod scope;

use std::pin::pin;
use std::process::ExitCode;

use cardbridge::{Error, ErrorKind, Result};
use clap::FromArgMatches;
use futures_util::future::LocalBoxFuture;

use crate::args::{Arguments, Command, Service, Task, TlsSeCommand};
use crate::commands::{
    apdu, conform, control, info, key, list, manual, pcsc, provision, relay, scp03, share, smarttp,
    trace, watch,
};
use crate::context::Context;
use crate::io::hints::hint;
use crate::io::signals::Signals;
use crate::io::streams::ExitWait;
use crate::io::{log, output, progress, streams};

fn main() -> ExitCode {
    let matches = help::for_parsing().get_matches();
    let Arguments { context, command } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = command.sorted();
    let exit_wait = match command {
        Command::Service(_) => {
            streams::start_service_log(output::dropped_lines);
            ExitWait::Short
        }
        Command::Task(_) => ExitWait::Endless,
    };
    if context.json && command.has_json_log() {
        output::log_json();
    }
    log::start(context.verbose);
    scope::warn_of_unused_options(&matches, &context);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result =
        runtime.map_err(|cause| ErrorKind::Io.with(cause.to_string())).and_then(|runtime| {
            let result = runtime.block_on(run_and_close(&context, command));
            // A read of stdin cannot be cancelled, and must not hold up the exit.
            runtime.shutdown_background();
            result
        });
    let Err(error) = result.and_then(|()| output::flush(exit_wait)) else {
        return ExitCode::SUCCESS;
    };
    let status = report(&error, &context);
    let _ = output::flush(exit_wait);
    status
}

fn report(error: &Error, context: &Context) -> ExitCode {
    output::note(format_args!("error: {error}"));
    if let Some(hint) = hint(error, context.given_key()) {
        output::note(hint);
    }
    ExitCode::from(match error.kind() {
        ErrorKind::Usage | ErrorKind::PlainNotAllowed => 2,
        ErrorKind::KeyRefused | ErrorKind::Integrity => 3,
        _ => 1,
    })
}

/// Whatever ends the command, the cards are powered off and the readers let go before the exit.
async fn run_and_close(context: &Context, command: Command) -> Result<()> {
    let (result, mut signals) = match command {
        Command::Service(service) => {
            // It may come from stdin, and that wait is still to end at any signal.
            context.key()?;
            let mut signals = Signals::for_service();
            (run_service(context, service, &mut signals).await, signals)
        }
        Command::Task(task) => {
            // Signals are caught from the task's first wait on, when files and PINs have been read.
            let mut signals = Signals::for_command();
            (signals.unless_stopped(pin!(run_task(context, task))).await.unwrap_or(Ok(())), signals)
        }
    };
    progress::clear();
    let fatal = signals.fatal();
    context.close_readers().await;
    match fatal {
        Some(signal) => {
            let _ = output::flush(ExitWait::Short);
            Err(signal.end_process())
        }
        None => result,
    }
}

async fn run_service(context: &Context, service: Service, signals: &mut Signals) -> Result<()> {
    // The usual limit of 1,024 descriptors is less than a full queue needs.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let until_stopped = match &service {
        Service::Serve(arguments) => {
            return on_heap(|| relay::serve(context, arguments, signals.catch())).await;
        }
        Service::Connect(arguments) => {
            return on_heap(|| relay::connect(context, arguments, signals.catch())).await;
        }
        Service::Pcsc(arguments) => on_heap(|| pcsc::run(context, arguments)),
        Service::Share(arguments) => {
            let key = arguments.host_key()?;
            on_heap(|| share::run(context, arguments, key))
        }
        Service::SmartTp(arguments) => on_heap(|| smarttp::run(context, arguments)),
        Service::Watch => on_heap(|| watch::run(context)),
    };
    signals.catch().unless_stopped(until_stopped).await.unwrap_or(Ok(()))
}

async fn run_task(context: &Context, task: Task) -> Result<()> {
    let work = match &task {
        #[cfg(feature = "sim")]
        Task::Demo => on_heap(|| commands::demo::run(context)),
        Task::List(arguments) => on_heap(|| list::run(context, arguments)),
        Task::Info => on_heap(|| info::run(context)),
        Task::Apdu(arguments) => on_heap(|| apdu::run(context, arguments)),
        Task::TlsSe(TlsSeCommand::Provision(arguments)) => {
            on_heap(|| provision::run(context, arguments))
        }
        #[cfg(unix)]
        Task::TlsSe(TlsSeCommand::Renew(arguments)) => {
            on_heap(|| commands::renew::run(context, arguments))
        }
        Task::LoadSmartTp(arguments) => on_heap(|| smarttp::provision::run(context, arguments)),
        #[cfg(unix)]
        Task::InstallDriver(arguments) => on_heap(|| pcsc::install(context, arguments)),
        Task::Control(command) => on_heap(|| control::run(context, command)),
        Task::Key(command) => on_heap(|| key::run(context, command)),
        Task::Scp03(arguments) => on_heap(|| scp03::run(context, arguments)),
        Task::Conform(arguments) => on_heap(|| conform::run(context, arguments)),
        Task::Trace { file, pcapng: None } => return trace::print(file, context.json),
        Task::Trace { file, pcapng: Some(pcapng) } => return trace::convert(file, pcapng),
        Task::Completions { shell } => return manual::completions(*shell, help::in_full()),
        Task::Man { folder } => return manual::man(folder.as_deref(), help::in_full()),
    };
    work.await?;
    context.release_claims().await
}

/// Makes a command's future in a call of its own. Without optimisation, a function that made them all
/// itself would keep room for each of them on the stack.
fn on_heap<'a, F>(start: impl FnOnce() -> F) -> LocalBoxFuture<'a, Result<()>>
where
    F: Future<Output = Result<()>> + 'a,
{
    Box::pin(start())
}
