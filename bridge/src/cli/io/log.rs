//! The log on stderr: lines of text, or of JSON.

use std::fmt;
use std::io::{self, IsTerminal};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use super::output;
use super::progress;
use super::streams::LineWriter;

pub(crate) fn start(verbosity: u8) {
    let level = [Level::INFO, Level::DEBUG, Level::TRACE][usize::from(verbosity.min(2))];
    // Other crates' logs could hold what passes through them.
    let ours = Targets::new().with_target("cardbridge", level).with_target("device_sim", level);
    let stderr = || {
        progress::clear();
        LineWriter
    };
    let format = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_target(false)
        .log_internal_errors(false);
    let format = if output::logs_json() {
        format.event_format(Json).boxed()
    } else if io::stderr().is_terminal() {
        format.without_time().boxed()
    } else {
        format.boxed()
    };
    tracing_subscriber::registry().with(format).with(ours).init();
}

struct Json;

impl<S, N> FormatEvent<S, N> for Json
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        writeln!(writer, "{}", output::log_line(*event.metadata().level(), &message))
    }
}
