//! Carries TLS sessions to TLS-SE cards, where they end.
//!
//! ```no_run
//! use cardbridge::relay::{Relay, RelayOptions};
//! use cardbridge::{Options, Reader};
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let reader = Reader::open("sim", Options::default().reconnect(true)).await?;
//! let relay = Relay::start(&[reader], RelayOptions::server().forward("127.0.0.1:8080")).await?;
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:4433").await?;
//! relay.serve(listener, std::future::pending()).await;
//! # Ok(()) }
//! ```

mod alert;
mod engine;
mod handshake;
mod hello;
mod keeper;
mod listener;
mod options;
mod pool;
mod pump;
mod record;
mod session;
mod standalone;
mod tickets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

pub use options::RelayOptions;
use pool::Pool;

use crate::{Error, ErrorKind, Reader, Result};

/// The TLS-SE cards of some readers, and the sessions that wait for them. Clones share them.
#[derive(Clone)]
pub struct Relay(Arc<Shared>);

struct Shared {
    pool: Arc<Pool>,
    options: Arc<RelayOptions>,
    _keepers: JoinSet<()>,
}

/// What became of one session.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Report {
    /// Who connected, if it came by a listener.
    pub peer: Option<SocketAddr>,
    /// The name of the card that took it.
    pub name: Option<String>,
    /// That card's reader, counted from 0 as they were given, and its slot.
    pub card: Option<(usize, u8)>,
    /// The APDUs that it took.
    pub apdus: u64,
    /// The bytes that came from the TLS peer.
    pub received: u64,
    /// The bytes that went to the TLS peer.
    pub sent: u64,
    /// How long it lasted.
    pub time: Duration,
    /// Why it ended, unless it ended cleanly.
    pub error: Option<Error>,
}

/// A relay's cards of one name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Name {
    /// The name, in lower case.
    pub name: String,
    /// How many such cards are in.
    pub cards: usize,
    /// How many sessions wait for one.
    pub waiting: usize,
}

impl Relay {
    /// Looks at every slot of `readers`, and follows their cards from then on.
    ///
    /// It fails if APDUs are not allowed, or if no slot has a card that fits nor room for one.
    pub async fn start(readers: &[Reader], options: RelayOptions) -> Result<Self> {
        let options = Arc::new(options);
        let pool = Arc::new(Pool::new(options.clone()));
        let (mut keepers, mut first_looks) = (JoinSet::new(), Vec::new());
        for (number, reader) in readers.iter().enumerate() {
            reader.link().check_apdus()?;
            let slots = match options.slot.map(|slot| reader.slot(slot)) {
                Some(slot) if options.is_client => vec![slot?],
                Some(Err(error)) if number == 0 => return Err(error),
                _ => reader.slots()?,
            };
            for slot in slots {
                let (tell, first_look) = tokio::sync::oneshot::channel();
                keepers.spawn(keeper::keep(pool.clone(), number, slot, tell));
                first_looks.push(first_look);
            }
        }
        let mut failures = Vec::new();
        let slots = first_looks.len();
        for first_look in first_looks {
            failures.extend(first_look.await.ok().and_then(Result::err));
        }
        if failures.len() == slots {
            let none = || ErrorKind::Usage.with("the relay was given no slot");
            return Err(failures.into_iter().next().unwrap_or_else(none));
        }
        failures.iter().for_each(|failure| tracing::info!("{failure}"));
        Ok(Self(Arc::new(Shared { pool, options, _keepers: keepers })))
    }

    /// The names that cards have had, in the order of their slots.
    pub fn names(&self) -> Vec<Name> {
        self.0.pool.names()
    }
}
