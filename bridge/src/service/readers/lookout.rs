//! A source that stands for every matching reader, and the looks for new ones.

use std::sync::Arc;
use std::time::Duration;

use cardbridge_runtime::{Instant, sleep, timeout_at};
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::keeper::{Household, Keeper};
use super::source::{Place, Source};
use crate::transport::interface::Connector;
use crate::transport::selector::Selector;
use crate::transport::watch::Watch;
use crate::{ErrorKind, Remedy, Result};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A reader that has been given up is found again, but only after this long.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(super) struct Lookout {
    household: Arc<Household>,
    source: Source,
    selector: Selector,
    watch: Watch,
    /// The source's own number, until the first match has got it.
    unused_number: Option<usize>,
}

/// A reader that has been found. No look finds it again while this lives.
pub(super) struct Match {
    pub(super) keeper: Keeper,
    connector: Arc<dyn Connector>,
}

impl Lookout {
    /// `None` if the source is one reader.
    pub(super) fn of(household: &Arc<Household>, number: usize, source: &Source) -> Option<Self> {
        let Place::Selector(selector) = &source.place else { return None };
        let watch = selector.watch(&source.options).filter(|_| source.takes_each_match)?;
        Some(Self {
            household: household.clone(),
            source: source.clone(),
            selector: selector.clone(),
            watch,
            unused_number: Some(number),
        })
    }

    /// The readers that are there at the start. If they may come later, the look ends at `deadline`.
    pub(super) async fn first_look(&mut self, deadline: Instant) -> Result<Vec<Match>> {
        let waits = self.source.waits();
        let found = if waits {
            match timeout_at(deadline, self.look(waits)).await {
                Ok(Err(error)) if error.kind() == ErrorKind::Unsupported => return Err(error),
                Ok(Ok(found)) => found,
                Ok(Err(_)) | Err(_) => Vec::new(),
            }
        } else {
            self.look(waits).await?
        };
        if found.is_empty() && waits {
            tracing::info!("waiting for a reader that matches {}", self.selector);
        } else if found.is_empty() {
            self.require_match().await?;
        }
        Ok(found)
    }

    /// Looks for ever, and keeps each reader that it finds.
    pub(super) async fn run(mut self) {
        let mut kept = FuturesUnordered::new();
        let mut was_failing = false;
        loop {
            let mut look = Box::pin(async {
                sleep(LOOK_INTERVAL).await;
                self.look(true).await
            });
            let outcome = loop {
                tokio::select! {
                    outcome = &mut look => break outcome,
                    Some(()) = kept.next() => {}
                }
            };
            let is_failing = outcome.is_err();
            match outcome {
                Ok(found) => kept.extend(found.into_iter().map(Match::keep)),
                Err(_) if was_failing => {}
                Err(error) => tracing::warn!("cannot look for new readers yet: {error}"),
            }
            was_failing = is_failing;
        }
    }

    /// The opening of each reader that it finds `waits`, or else has one try.
    async fn look(&mut self, waits: bool) -> Result<Vec<Match>> {
        let mut found = Vec::new();
        for (selector, connector) in self.watch.new_readers().await? {
            let connector: Arc<dyn Connector> = connector.into();
            let mut source = self.source.clone();
            source.place = Place::Connector(connector.clone(), Some(selector));
            source.options = source.options.reconnect(true).wait(waits);
            let number = self.household.enter(self.unused_number.take());
            found.push(Match {
                keeper: Keeper::new(self.household.clone(), number, source),
                connector,
            });
        }
        Ok(found)
    }

    /// A look that finds nothing is no error if an earlier source has taken all that match.
    async fn require_match(&self) -> Result<()> {
        // With a name, `expand` has an error of its own, which lists the readers.
        if self.selector.expand().await? == ["pcsc"] {
            let error = ErrorKind::NotFound.with("there is no PC/SC reader: plug one in");
            return Err(error.with_remedy(Remedy::WaitForReader));
        }
        Ok(())
    }
}

impl Match {
    pub(super) async fn keep(self) {
        self.keeper.run().await;
        sleep(PAUSE_AFTER_FAILURE).await;
        drop(self.connector);
    }
}
