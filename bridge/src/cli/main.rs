//! `cardbridge`: the command line. It parses and prints; the library does the work.

#![forbid(unsafe_code)]

mod args;
mod commands;
mod context;
mod help;
mod io;
mod scope;

use std::process::ExitCode;

use cardbridge::{Error, ErrorKind, Result};
use clap::FromArgMatches;

use crate::args::{Arguments, Command, Service, Task, TlsSeCommand};
use crate::commands::{
    apdu, conform, control, info, key, list, manual, pcsc, provision, relay, scp03, share, smarttp,
    trace, watch,
};
use crate::context::Context;
use crate::io::hints::hint;
use crate::io::signals::Signals;
use crate::io::streams::Patience;
use crate::io::{log, output, progress, streams};

fn main() -> ExitCode {
    // Windows gives the main thread 1 MiB, which the nested futures of an unoptimised build overflow.
    // This is what the other systems give it.
    const STACK_SIZE: usize = 8 << 20;
    if cfg!(windows)
        && let Ok(thread) = std::thread::Builder::new().stack_size(STACK_SIZE).spawn(run_program)
    {
        return thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    }
    run_program()
}

fn run_program() -> ExitCode {
    let matches = help::for_parsing().get_matches();
    let Arguments { context, command } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = command.sorted();
    let patience = match command {
        Command::Service(_) => {
            streams::start_service_log(output::dropped_lines);
            Patience::Short
        }
        Command::Task(_) => Patience::Endless,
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
    let Err(error) = result.and_then(|()| output::flush(patience)) else {
        return ExitCode::SUCCESS;
    };
    let status = report(&error, &context);
    let _ = output::flush(patience);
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
            let work = async {
                run_task(context, task).await?;
                context.release_claims().await
            };
            (signals.unless_stopped(work).await.unwrap_or(Ok(())), signals)
        }
    };
    progress::clear();
    let fatal = signals.fatal();
    context.close_readers().await;
    match fatal {
        Some(signal) => {
            let _ = output::flush(Patience::Short);
            Err(signal.end_process())
        }
        None => result,
    }
}

async fn run_service(context: &Context, service: Service, signals: &mut Signals) -> Result<()> {
    // The usual limit of 1,024 descriptors is less than a full queue needs.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    match service {
        Service::Serve(arguments) => relay::serve(context, &arguments, signals.catch()).await,
        Service::Connect(arguments) => relay::connect(context, &arguments, signals.catch()).await,
        Service::Pcsc(arguments) => signals.until_stopped(pcsc::run(context, &arguments)).await,
        Service::Share(arguments) => {
            let key = arguments.host_key()?;
            signals.until_stopped(share::run(context, &arguments, key)).await
        }
        Service::SmartTp(arguments) => {
            signals.until_stopped(smarttp::run(context, &arguments)).await
        }
        Service::Watch => signals.until_stopped(watch::run(context)).await,
    }
}

async fn run_task(context: &Context, task: Task) -> Result<()> {
    match task {
        #[cfg(feature = "sim")]
        Task::Demo => commands::demo::run(context).await,
        Task::List(arguments) => list::run(context, &arguments).await,
        Task::Info => info::run(context).await,
        Task::Apdu(arguments) => apdu::run(context, &arguments).await,
        Task::TlsSe(TlsSeCommand::Provision(arguments)) => {
            provision::run(context, &arguments).await
        }
        #[cfg(unix)]
        Task::TlsSe(TlsSeCommand::Renew(arguments)) => {
            commands::renew::run(context, &arguments).await
        }
        Task::LoadSmartTp(arguments) => smarttp::provision::run(context, &arguments).await,
        #[cfg(unix)]
        Task::InstallDriver(arguments) => pcsc::install(context, &arguments).await,
        Task::Control(command) => control::run(context, command).await,
        Task::Key(command) => key::run(context, &command).await,
        Task::Scp03(arguments) => scp03::run(context, &arguments).await,
        Task::Conform(arguments) => conform::run(context, &arguments).await,
        Task::Trace { file, pcapng: None } => trace::print(&file, context.json),
        Task::Trace { file, pcapng: Some(pcapng) } => trace::convert(&file, &pcapng),
        Task::Completions { shell } => manual::completions(shell, help::in_full()),
        Task::Man { folder } => manual::man(folder.as_deref(), help::in_full()),
    }
}
