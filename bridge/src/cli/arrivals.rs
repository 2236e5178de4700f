//! The readers of a service: those that are there at its start, and with `--wait` those that come later.

use std::time::Duration;

use cardbridge::{Error, ErrorKind, Reader, Result};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use crate::context::Context;

/// With `--wait`, readers that answer within this time are taken in the order of their options, and
/// before the service says that it listens.
const START_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Arrivals<'a> {
    context: &'a Context,
    selectors: Vec<String>,
    /// Each with its place among the `--reader` options, in that order.
    pub(crate) present: Vec<(usize, Reader)>,
    awaited: JoinSet<(usize, Result<Reader>)>,
}

impl<'a> Arrivals<'a> {
    /// Without `--wait` it opens every reader, and a missing one is an error.
    pub(crate) async fn begin(context: &'a Context, selectors: Vec<String>) -> Result<Self> {
        let mut arrivals =
            Self { context, selectors, present: Vec::new(), awaited: JoinSet::new() };
        for (number, selector) in arrivals.selectors.clone().into_iter().enumerate() {
            let options = context.options_for(number)?.reconnect(true);
            if context.wait {
                let opening = async move { Reader::open(&selector, options.wait(true)).await };
                arrivals.awaited.spawn(async move { (number, opening.await) });
            } else {
                let opened = context.open_with(&selector, options).await;
                let reader = opened.map_err(|error| arrivals.name_reader(number, error))?;
                arrivals.present.push((number, reader));
            }
        }
        let deadline = Instant::now() + START_TIME;
        while let Ok(Some((number, opened))) = timeout_at(deadline, arrivals.next()).await {
            match opened {
                Ok(reader) => arrivals.present.push((number, reader)),
                Err(error) if error.kind() == ErrorKind::Usage => {
                    return Err(arrivals.name_reader(number, error));
                }
                Err(error) => arrivals.give_up(number, error)?,
            }
        }
        arrivals.present.sort_by_key(|&(number, _)| number);
        Ok(arrivals)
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
        while let Some((number, opened)) = self.next().await {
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
    fn give_up(&self, number: usize, error: Error) -> Result<()> {
        let error = self.name_reader(number, error);
        if self.present.is_empty() && self.awaited.is_empty() {
            return Err(error);
        }
        tracing::error!("reader {number} is given up: {error}");
        Ok(())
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
        if self.selectors.len() > 1 { error.context(&self.selectors[number]) } else { error }
    }
}

fn no_reader() -> Error {
    ErrorKind::Usage.with("the service has no reader")
}
