//! The readers that `share` offers.

use std::cell::OnceCell;
use std::time::Duration;

use cardbridge::share::Share;
use cardbridge::{Error, Reader, Result};

use crate::arrivals::Arrivals;
use crate::context::Context;

/// What it returns adds the readers that come later, and ends when no reader is left.
pub(super) async fn add_present_ones<'a>(
    context: &'a Context,
    share: &'a Share,
    yield_after: Option<Duration>,
) -> Result<impl Future<Output = Error> + 'a> {
    let arrivals = Arrivals::begin_watching(context, yield_after).await?;
    // `--slot` has the same number in each reader.
    let chosen_slot = OnceCell::new();
    let add = async move |number, reader: &Reader| {
        if chosen_slot.get().is_none() {
            let _ = chosen_slot.set(context.named_slot(reader).await?.map(|slot| slot.number()));
        }
        share.add_reader(number, reader, chosen_slot.get().copied().flatten()).await
    };
    for (number, reader) in &arrivals.present {
        context.despite_breaks(reader, async || add(*number, reader).await).await?;
    }
    Ok(arrivals.take_late_ones(add, share.failed()))
}
