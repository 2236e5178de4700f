//! The readers of a service: those that are there at its start, and those that come later.

use std::time::Duration;

use cardbridge::transport::{Connector, Watch};
use cardbridge::{Error, ErrorKind, Options, Reader, Result, Selector};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::context::Context;
use crate::io::waiting::counting_seconds;

/// With `--wait`, readers that answer within this time are taken in the order of their options, and
/// before the service says that it listens.
const START_TIME: Duration = Duration::from_secs(1);
/// How often new readers are looked for.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A watch finds a reader again that has been given up, but only after this long.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(crate) struct Arrivals<'a> {
    context: &'a Context,
    selectors: Vec<String>,
    /// Each with its place among the `--reader` options, in that order.
    pub(crate) present: Vec<(usize, Reader)>,
    awaited: JoinSet<(usize, Result<Reader>)>,
    watched: Vec<Watched>,
    next_look: Instant,
    yield_after: Option<Duration>,
}

/// A selector that stands for every reader which matches it.
struct Watched {
    watch: Watch,
    /// A failure is logged when it begins.
    is_failing: bool,
}

impl<'a> Arrivals<'a> {
    /// Without `--wait` it opens every reader, and a missing one is an error.
    pub(crate) async fn begin(context: &'a Context, selectors: Vec<String>) -> Result<Self> {
        let mut arrivals = Self::new(context, None);
        for selector in selectors {
            arrivals.open_first(selector, None).await?;
        }
        arrivals.gather().await
    }

    /// As [`begin`](Self::begin), but a `pcsc` selector stands for all that match it, now or later.
    pub(crate) async fn begin_watching(
        context: &'a Context,
        yield_after: Option<Duration>,
    ) -> Result<Self> {
        let mut arrivals = Self::new(context, yield_after);
        for text in context.selectors() {
            let selector: Selector = text.parse()?;
            match selector.watch(&arrivals.options_for(arrivals.selectors.len())?) {
                Some(watch) => arrivals.open_matches(&selector, watch).await?,
                None => arrivals.open_first(text, None).await?,
            }
        }
        arrivals.gather().await
    }

    fn new(context: &'a Context, yield_after: Option<Duration>) -> Self {
        Self {
            context,
            selectors: Vec::new(),
            present: Vec::new(),
            awaited: JoinSet::new(),
            watched: Vec::new(),
            next_look: Instant::now(),
            yield_after,
        }
    }

    fn options_for(&self, number: usize) -> Result<Options> {
        let options = self.context.options_for(number)?.reconnect(true);
        Ok(match self.yield_after {
            Some(idle) => options.yield_after(idle),
            None => options,
        })
    }

    async fn open_matches(&mut self, selector: &Selector, mut watch: Watch) -> Result<()> {
        let found = match watch.new_readers().await {
            Err(error) if self.context.wait && error.kind() != ErrorKind::Unsupported => Vec::new(),
            found => found?,
        };
        if found.is_empty() && self.context.wait {
            tracing::info!("waiting for a reader that matches {selector}");
        } else if found.is_empty() {
            // It may be that an earlier option has taken all that match.
            require_match(selector).await?;
        }
        for (name, connector) in found {
            self.open_first(name, Some(connector)).await?;
        }
        self.watched.push(Watched { watch, is_failing: false });
        Ok(())
    }

    /// Opens a reader that is known at the start.
    async fn open_first(
        &mut self,
        selector: String,
        connector: Option<Box<dyn Connector>>,
    ) -> Result<()> {
        if self.context.wait {
            return self.await_reader(selector, connector);
        }
        let number = self.selectors.len();
        let options = self.options_for(number)?;
        let opened = match connector {
            None => self.context.open_with(&selector, options).await,
            Some(connector) => {
                let opening = Reader::with_connector(connector, options);
                let opened = counting_seconds(format!("opening {selector}"), opening).await;
                opened.inspect(|reader| self.context.close_at_exit(reader))
            }
        };
        self.selectors.push(selector);
        let reader = opened.map_err(|error| self.name_reader(number, error))?;
        self.present.push((number, reader));
        Ok(())
    }

    fn await_reader(
        &mut self,
        selector: String,
        connector: Option<Box<dyn Connector>>,
    ) -> Result<()> {
        let number = self.selectors.len();
        let options = self.options_for(number)?.wait(true);
        self.selectors.push(selector.clone());
        self.awaited.spawn(async move {
            let opened = match connector {
                None => Reader::open(&selector, options).await,
                Some(connector) => Reader::with_connector(connector, options).await,
            };
            (number, opened)
        });
        Ok(())
    }

    /// Takes the awaited readers that answer at once.
    async fn gather(mut self) -> Result<Self> {
        let deadline = Instant::now() + START_TIME;
        while let Ok(Some((number, opened))) = timeout_at(deadline, self.next()).await {
            match opened {
                Ok(reader) => self.present.push((number, reader)),
                Err(error) if error.kind() == ErrorKind::Usage => {
                    return Err(self.name_reader(number, error));
                }
                Err(error) => self.give_up(number, error)?,
            }
        }
        self.present.sort_by_key(|&(number, _)| number);
        Ok(self)
    }

    /// The one reader of a service that takes no more, once it has come.
    pub(crate) async fn only(mut self) -> Result<Reader> {
        match self.present.pop() {
            Some((_, reader)) => Ok(reader),
            None => self.next().await.ok_or_else(no_reader)?.1,
        }
    }

    /// Gives each reader that comes later to `take`. It returns when none is left to wait for or to
    /// serve: `all_failed` tells when those that were taken have ended.
    pub(crate) async fn take_late_ones(
        mut self,
        take: impl AsyncFn(usize, &Reader) -> Result<()>,
        all_failed: impl Future<Output = Error>,
    ) -> Error {
        while let Some((number, opened)) = self.next_while_watching().await {
            let reader = match opened {
                Ok(reader) => reader,
                Err(error) => match self.give_up(number, error) {
                    Ok(()) => continue,
                    Err(last) => return last,
                },
            };
            match self.context.despite_breaks(&reader, async || take(number, &reader).await).await {
                Ok(()) => {
                    tracing::info!("the reader {} has come", self.selectors[number]);
                    self.present.push((number, reader));
                }
                Err(error) => {
                    reader.close().await;
                    if let Err(last) = self.give_up(number, error) {
                        return last;
                    }
                }
            }
        }
        all_failed.await
    }

    /// Goes on without a reader. It returns the error if the service can have no other.
    fn give_up(&mut self, number: usize, error: Error) -> Result<()> {
        let error = self.name_reader(number, error);
        let may_find_more = !self.watched.is_empty() && error.kind() != ErrorKind::Usage;
        if self.present.is_empty() && self.awaited.is_empty() && !may_find_more {
            return Err(error);
        }
        self.next_look = Instant::now() + PAUSE_AFTER_FAILURE;
        tracing::error!("reader {number} is given up: {error}");
        Ok(())
    }

    async fn next_while_watching(&mut self) -> Option<(usize, Result<Reader>)> {
        while !self.watched.is_empty() {
            match timeout_at(self.next_look, self.next()).await {
                Ok(Some(arrival)) => return Some(arrival),
                _ => sleep_until(self.next_look).await,
            }
            self.look_for_new_readers().await;
            self.next_look = Instant::now() + LOOK_INTERVAL;
        }
        self.next().await
    }

    async fn look_for_new_readers(&mut self) {
        let mut found = Vec::new();
        for Watched { watch, is_failing } in &mut self.watched {
            let outcome = watch.new_readers().await;
            let was_failing = std::mem::replace(is_failing, outcome.is_err());
            match outcome {
                Ok(readers) => found.extend(readers),
                Err(_) if was_failing => {}
                Err(error) => tracing::warn!("cannot look for new readers yet: {error}"),
            }
        }
        for (selector, connector) in found {
            if let Err(error) = self.await_reader(selector, Some(connector)) {
                tracing::error!("a new reader cannot be opened: {error}");
            }
        }
    }

    /// Cancel safe.
    async fn next(&mut self) -> Option<(usize, Result<Reader>)> {
        let joined = self.awaited.join_next().await?;
        let (number, opened) =
            joined.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()));
        if let Ok(reader) = &opened {
            self.context.close_at_exit(reader);
        }
        Some((number, opened))
    }

    fn name_reader(&self, number: usize, error: Error) -> Error {
        let is_one_of_several = self.selectors.len().max(self.context.selectors().len()) > 1;
        if is_one_of_several { error.context(&self.selectors[number]) } else { error }
    }
}

async fn require_match(selector: &Selector) -> Result<()> {
    // With a name, `expand` has an error of its own, which lists the readers.
    if selector.expand().await? == ["pcsc"] {
        return Err(
            ErrorKind::NotFound.with("there is no PC/SC reader: plug one in, or give --wait")
        );
    }
    Ok(())
}

fn no_reader() -> Error {
    ErrorKind::Usage.with("the service has no reader")
}
