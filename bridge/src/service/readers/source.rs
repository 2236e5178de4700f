//! Where a service's readers come from.

use std::fmt;
use std::sync::Arc;

use super::taking::Plan;
use crate::Result;
use crate::link::observer::Observer;
use crate::reader::handle::Reader;
use crate::reader::options::Options;
use crate::transport::interface::Connector;
use crate::transport::selector::Selector;

/// One of the places where [`Readers`](crate::Readers) looks for a reader.
///
/// With [`Options::wait`] the reader may come later, and may leave and return. Without that, the service
/// starts only if the reader is there. An open [`Reader`] converts into a source too.
#[derive(Clone)]
#[must_use]
pub struct Source {
    pub(super) place: Place,
    pub(super) options: Options,
    pub(super) plan: Plan,
    /// Whether the selector stands for every reader that matches it.
    pub(super) takes_each_match: bool,
    observer_for: Option<Arc<ObserverMaker>>,
}

#[derive(Clone)]
pub(super) enum Place {
    Selector(Selector),
    /// With the selector that it was found under, if any.
    Connector(Arc<dyn Connector>, Option<String>),
    Open(Reader),
}

type ObserverMaker = dyn Fn(usize) -> Arc<dyn Observer> + Send + Sync;

impl Source {
    /// The reader that a [`Selector`] names.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if `selector` is none.
    pub fn new(selector: &str, options: Options) -> Result<Self> {
        Ok(Self::at(Place::Selector(selector.parse()?), options))
    }

    /// The reader that `connector` reaches.
    pub fn with_connector(connector: impl Connector + 'static, options: Options) -> Self {
        Self::at(Place::Connector(Arc::new(connector), None), options)
    }

    fn at(place: Place, options: Options) -> Self {
        let may_return = options.link.reconnect || options.link.waits;
        Self {
            place,
            options: options.reconnect(may_return),
            plan: Plan::default(),
            takes_each_match: false,
            observer_for: None,
        }
    }

    /// Has a `pcsc` selector stand for every reader that matches it, now or later. Any other selector
    /// still names one reader.
    pub fn each_match(self) -> Self {
        Self { takes_each_match: true, ..self }
    }

    /// Takes only the slot with this number or name. A TLS server takes the other slots too, and this
    /// one has its default card.
    pub fn slot(mut self, number_or_name: &str) -> Self {
        self.plan.chosen = Some(number_or_name.into());
        self
    }

    /// For a relay: gives any card in the slot with this number or name the name `card`.
    pub fn name_slot(mut self, number_or_name: &str, card: &str) -> Self {
        self.plan.card_names.push((number_or_name.into(), card.into()));
        self
    }

    /// Gives each reader of this source an [observer](Options::observer), which is made from the
    /// reader's number.
    pub fn observers(
        self,
        observer_for: impl Fn(usize) -> Arc<dyn Observer> + Send + Sync + 'static,
    ) -> Self {
        Self { observer_for: Some(Arc::new(observer_for)), ..self }
    }

    pub(super) fn waits(&self) -> bool {
        self.options.link.waits
    }

    /// What the log calls the reader.
    pub(super) fn label(&self) -> Option<String> {
        match &self.place {
            Place::Selector(selector) => Some(selector.to_string()),
            Place::Connector(_, selector) => selector.clone(),
            Place::Open(_) => None,
        }
    }

    pub(super) async fn open(&self, number: usize) -> Result<Reader> {
        let mut options = self.options.clone();
        if let Some(observer_for) = &self.observer_for {
            options = options.observer(observer_for(number));
        }
        match &self.place {
            Place::Selector(selector) => Reader::open(&selector.to_string(), options).await,
            Place::Connector(connector, _) => {
                Reader::with_connector(connector.clone(), options).await
            }
            Place::Open(reader) => Ok(reader.clone()),
        }
    }
}

impl From<Reader> for Source {
    fn from(reader: Reader) -> Self {
        Self::at(Place::Open(reader), Options::default())
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Source").field(&self.label()).finish()
    }
}
