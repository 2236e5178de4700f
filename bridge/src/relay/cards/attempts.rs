//! Keeps a relay from locking a card out. A card deletes its SCP03 key set after 32 failed
//! authentications in a row, and it counts an unfinished one as failed.
//!
//! A lost link or a forged notification looks like a new card, so neither earns a new attempt.

use crate::card::scp03::read_cplc;
use crate::card::slot::Card;
use crate::error::Cause;
use crate::{Error, ErrorKind, Retry};

/// How many authentications in a row may be cut short, as by a bad contact.
const MAX_UNFINISHED: u32 = 8;
/// How often a card that can be recognised is tried, when it is taken out and put back.
const MAX_INSERTIONS: u32 = 3;

/// One slot's record.
#[derive(Default)]
pub(crate) struct Attempts {
    unfinished: u32,
    barred: Option<BarredCard>,
}

struct BarredCard {
    fingerprint: Fingerprint,
    /// The slot's count of proven removals when the card was barred.
    removals: u64,
    insertions: u32,
}

/// What a card tells of itself without a key.
struct Fingerprint {
    atr: Vec<u8>,
    cplc: Option<Vec<u8>>,
}

impl Attempts {
    /// Whether `card` may be sent an authentication.
    pub(crate) async fn allow(&mut self, card: &Card) -> bool {
        let Some(barred) = &self.barred else { return true };
        let (then, now) = (&barred.fingerprint, Fingerprint::of(card).await);
        let has_same_cplc = then.cplc.as_ref().zip(now.cplc).map(|(then, now)| *then == now);
        if then.atr != now.atr || has_same_cplc == Some(false) {
            self.barred = None;
            return true;
        }
        let was_taken_out = card.slot().proven_removals() > barred.removals;
        was_taken_out && (has_same_cplc.is_none() || barred.insertions < MAX_INSERTIONS)
    }

    pub(crate) fn note_success(&mut self) {
        *self = Self::default();
    }

    /// Returns whether the card is barred from now on. `removals` is the slot's count from before
    /// the attempt.
    pub(crate) async fn note_failure(&mut self, card: &Card, error: &Error, removals: u64) -> bool {
        if error.retry() != Retry::Harmful {
            return false;
        }
        self.unfinished += 1;
        let is_certain =
            error.kind() == ErrorKind::KeyRefused || error.has_cause(Cause::LevelNotOffered);
        if !is_certain && self.unfinished < MAX_UNFINISHED {
            return false;
        }
        let insertions = self.barred.as_ref().map_or(0, |barred| barred.insertions) + 1;
        let fingerprint = Fingerprint::of(card).await;
        *self =
            Self { unfinished: 0, barred: Some(BarredCard { fingerprint, removals, insertions }) };
        true
    }
}

impl Fingerprint {
    async fn of(card: &Card) -> Self {
        Self { atr: card.atr().into(), cplc: read_cplc(&mut card.clone()).await.ok() }
    }
}
