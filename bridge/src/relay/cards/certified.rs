//! The cards that use certificates: what they hold, and the way to give them a new one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex};

use cardbridge_runtime::{Instant, timeout_at};
use tokio::sync::{mpsc, oneshot};

use super::named::{SlotId, label};
use crate::relay::renewal::Renewal;
use crate::retry::{Goal, Retries};
use crate::system::lock;
use crate::{Error, ErrorKind, Remedy, Result};

/// A slot keeps its entry while its card is out, so that a renewal cannot miss that card in silence.
#[derive(Default)]
pub(crate) struct CertifiedCards(Mutex<BTreeMap<SlotId, CertifiedCard>>);

#[derive(Clone)]
pub(crate) struct CertifiedCard {
    pub(crate) name: String,
    /// Its certificates in DER, one after the other, if they were read.
    #[cfg_attr(not(feature = "metrics"), allow(dead_code))]
    pub(crate) chain: Vec<u8>,
    /// To its slot's worker, which listens for as long as the card is in service.
    pub(crate) orders: mpsc::Sender<Order>,
}

/// A renewal for one card.
pub(crate) struct Order {
    pub(crate) renewal: Arc<Renewal>,
    /// The worker sends on this before it starts. If that fails, the order was taken back.
    pub(crate) start: oneshot::Sender<()>,
    pub(crate) outcome: oneshot::Sender<Result<()>>,
}

enum OrderResult {
    Loaded,
    /// The card has turned down the PIN or the certificate, as the others would.
    Refused(Error),
    /// The card or its reader has left.
    Missed,
    /// The card did not come free in time, and nothing was sent to it.
    Busy,
}

impl CertifiedCard {
    async fn order(&self, renewal: &Arc<Renewal>, deadline: Instant) -> OrderResult {
        let (start, mut started) = oneshot::channel();
        let (outcome, told) = oneshot::channel();
        let wait_for_start = async {
            let _ = self.orders.send(Order { renewal: renewal.clone(), start, outcome }).await;
            let _ = (&mut started).await;
        };
        if timeout_at(deadline, wait_for_start).await.is_err() {
            started.close();
            if started.try_recv().is_err() {
                return OrderResult::Busy;
            }
        }
        match told.await {
            Ok(Ok(())) => OrderResult::Loaded,
            Ok(Err(error))
                if error.status_word().is_some() || error.kind() == ErrorKind::Unsupported =>
            {
                OrderResult::Refused(error)
            }
            Ok(Err(error)) => {
                tracing::warn!("a card has missed a renewal: {error}");
                OrderResult::Missed
            }
            Err(_) => OrderResult::Missed,
        }
    }
}

impl CertifiedCards {
    /// `None` for a card with a PSK.
    pub(crate) fn note(&self, slot: SlotId, card: Option<CertifiedCard>) {
        match card {
            Some(card) => lock(&self.0).insert(slot, card),
            None => lock(&self.0).remove(&slot),
        };
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn in_service(&self) -> Vec<(SlotId, CertifiedCard)> {
        lock(&self.0).clone().into_iter().filter(|(_, card)| !card.orders.is_closed()).collect()
    }

    pub(crate) async fn renew(
        &self,
        renewal: Renewal,
        mut loaded: impl FnMut(&str, SlotId),
    ) -> Result<()> {
        let mut left = VecDeque::from(self.named(renewal.name.as_deref())?);
        #[cfg(feature = "metrics")]
        for (slot, card) in &left {
            renewal.check_names(&card.chain).map_err(|error| error.context(label(*slot)))?;
        }
        let renewal = Arc::new(renewal);
        let mut missed = Vec::new();
        let mut retries = Retries::new(Goal::Renewal);
        while let Some((slot, card)) = left.pop_front() {
            match card.order(&renewal, Instant::now() + retries.next_pause()).await {
                OrderResult::Loaded => loaded(&card.name, slot),
                OrderResult::Refused(error) => return Err(error.context(label(slot))),
                OrderResult::Missed => missed.push(label(slot)),
                OrderResult::Busy => {
                    tracing::info!(
                        "{}: a renewal waits for the card's session to end",
                        label(slot)
                    );
                    left.push_back((slot, card));
                    // The pause has been spent in that card's queue. This only makes the next one longer.
                    retries.postpone(Instant::now());
                }
            }
        }
        if missed.is_empty() {
            return Ok(());
        }
        Err(ErrorKind::NoCard.with(format!(
            "a card is out of service, and may keep its old certificate ({}): renew again when it \
             is back, or restart the relay if it is gone for good",
            missed.join(", ")
        )))
    }

    fn named(&self, wanted: Option<&str>) -> Result<Vec<(SlotId, CertifiedCard)>> {
        let all = lock(&self.0).clone();
        let names: BTreeSet<_> = all.values().map(|card| card.name.as_str()).collect();
        let listed =
            || names.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        let name = match (wanted, names.first()) {
            (_, None) => {
                return Err(ErrorKind::NoCard
                    .with("no card with a certificate is in service: provision one first"));
            }
            (Some(wanted), _) if names.contains(wanted) => wanted,
            (None, Some(only)) if names.len() == 1 => only,
            _ => {
                let message = format!("the cards with certificates are named {}", listed());
                return Err(ErrorKind::Usage.with(message).with_remedy(Remedy::NameCards));
            }
        };
        let fitting = all.iter().filter(|(_, card)| card.name == name);
        Ok(fitting.map(|(&slot, card)| (slot, card.clone())).collect())
    }
}
