//! The start of a service's readers. All are opened at once, and those that are there are handed over in
//! the order of their sources.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cardbridge_runtime::{Instant, JoinSet};
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::keeper::{FirstWord, Household, Keeper};
use super::lookout::Lookout;
use super::roster::Start;
use super::source::Source;
use crate::Result;

/// How long the start waits for PC/SC to list readers that may come later. Its service may have to be
/// started first.
const FIRST_LOOK_TIME: Duration = Duration::from_secs(3);

/// A source's number, and a reader's place among the matches of that source.
type Rank = (usize, usize);

/// Starts the readers, and keeps them for as long as it runs.
pub(super) async fn run(household: Arc<Household>, sources: Vec<Source>) {
    let mut tasks = JoinSet::new();
    let start = match gather(&household, sources, &mut tasks).await {
        Ok(()) => Start::Done,
        Err(error) => Start::Failed(error),
    };
    let has_started = start == Start::Done;
    household.roster.send_modify(|roster| roster.start = start);
    if has_started {
        tasks.join_all().await;
    }
}

async fn gather(
    household: &Arc<Household>,
    sources: Vec<Source>,
    tasks: &mut JoinSet<()>,
) -> Result<()> {
    let (mut keepers, mut lookouts) = (Vec::new(), Vec::new());
    for (number, source) in sources.into_iter().enumerate() {
        if let Some(lookout) = Lookout::of(household, number, &source) {
            household.roster.send_modify(|roster| roster.handle_lookout());
            lookouts.push((number, lookout));
        } else {
            household.enter(Some(number));
            keepers.push((number, Keeper::new(household.clone(), number, source)));
        }
    }
    // All are in the roster by now, so that none takes itself for the last.
    let mut first_words = Vec::new();
    for (number, mut keeper) in keepers {
        first_words.push(((number, 0), keeper.join_start()));
        tasks.spawn(keeper.run());
    }
    // They look in turn, so that a reader which matches several goes to the first.
    let deadline = Instant::now() + FIRST_LOOK_TIME;
    for (number, lookout) in &mut lookouts {
        for (place, mut found) in lookout.first_look(deadline).await?.into_iter().enumerate() {
            first_words.push(((*number, place), found.keeper.join_start()));
            tasks.spawn(found.keep());
        }
    }
    for (_, lookout) in lookouts {
        tasks.spawn(lookout.run());
    }
    hand_over_in_order(household, first_words).await?;
    household.roster.borrow().why_none_is_left().map_or(Ok(()), Err)
}

/// The first reader that fails the start does so at once, whichever others are still being opened.
async fn hand_over_in_order(
    household: &Household,
    first_words: Vec<(Rank, FirstWord)>,
) -> Result<()> {
    let with_rank = |(rank, word): (Rank, FirstWord)| async move { (rank, word.await) };
    let mut words: FuturesUnordered<_> = first_words.into_iter().map(with_rank).collect();
    let mut present = BTreeMap::new();
    while let Some((rank, word)) = words.next().await {
        if let Ok(slots) = word {
            present.insert(rank, slots?);
        }
    }
    present.into_values().try_for_each(|slots| household.hand_over(slots))
}
