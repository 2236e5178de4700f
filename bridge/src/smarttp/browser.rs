//! The listening port. A connection is handed on only with a whole request that has passed the filter, so
//! those that a browser opens in advance take none of the card's few places.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::error_page::{ErrorPage, Trouble};
use super::filter::RequestFilter;
use super::options::{MAX_SERVERS, SmartTpOptions};
use super::socket::{Filled, Socket};
use crate::service::admission::{Admission, Dismissal};
use crate::service::listener::{BASE_RESERVE, Connection, Listener};
use crate::service::origin::Origin;
use crate::service::waiting_room::{NoTurn, QueueLimit, WaitingRoom};

/// How many connections may have sent no request yet.
const MAX_NEWCOMERS: usize = 256;
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// How many requests may wait for the card.
const MAX_WAITING: usize = 256;
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// A connection with a request for the card.
pub(super) struct Browser {
    pub(super) socket: Socket,
    /// Its address and its request, for the log.
    pub(super) name: String,
}

impl Browser {
    pub(super) async fn refuse(self, page: ErrorPage) {
        tracing::warn!("{} is refused: {}", self.name, page.cause);
        self.socket.abort(&page).await;
    }
}

/// The browsers that have no session with the card yet.
pub(super) struct Browsers {
    own_names: Arc<[String]>,
    admission: Admission,
    /// An offer is the way to hand one browser to the card.
    room: WaitingRoom<oneshot::Sender<Browser>>,
    limit: QueueLimit,
}

impl Browsers {
    pub(super) fn new(options: &SmartTpOptions) -> Arc<Self> {
        Arc::new(Self {
            own_names: options.own_names.clone().into(),
            admission: Admission::new(MAX_NEWCOMERS, REQUEST_TIME.min(options.silence)),
            room: WaitingRoom::default(),
            limit: QueueLimit::new(MAX_WAITING, LONGEST_WAIT),
        })
    }

    pub(super) async fn listen(self: &Arc<Self>, port: TcpListener) -> Infallible {
        let max_connections = 2 * (MAX_NEWCOMERS + MAX_WAITING);
        let reserve = &|| BASE_RESERVE + MAX_SERVERS;
        let listener =
            Listener { port, admission: self.admission.clone(), max_connections, reserve };
        listener.run(|connection| self.clone().greet(connection)).await
    }

    /// Waits for the browser whose turn it is. One that was about to be handed over is lost if this is
    /// dropped.
    pub(super) async fn next(&self) -> Browser {
        loop {
            let (offer, taken) = oneshot::channel();
            self.room.offer(offer);
            if let Ok(browser) = taken.await {
                return browser;
            }
        }
    }

    async fn greet(self: Arc<Self>, connection: Connection<TcpListener>) {
        let Connection { socket, peer, newcomer } = connection;
        let Ok(local) = socket.local_addr() else { return };
        let mut socket =
            Socket::new(socket, Some(RequestFilter::new(self.own_names.clone(), local)));
        let greeting = newcomer.unless_dismissed(socket.fill()).await;
        let origin = newcomer.origin();
        drop(newcomer);
        let request = socket.filter.as_ref().map_or("", |filter| &filter.request);
        let browser = Browser { name: format!("browser {peer} \"{request}\""), socket };
        match greeting {
            Ok(Filled::Data) => self.queue(browser, origin).await,
            Ok(Filled::Refused(page)) => self.see_off(origin, browser.refuse(page)).await,
            Ok(Filled::Ended) | Err(Dismissal::TooSlow) => {
                self.see_off(origin, browser.socket.close(&[])).await
            }
            Err(Dismissal::Displaced) => {}
        }
    }

    async fn queue(&self, mut browser: Browser, origin: Origin) {
        let no_turn = loop {
            match self.room.take(origin, &self.limit).await {
                Ok(offer) => match offer.send(browser) {
                    Ok(()) => return,
                    Err(unwanted) => browser = unwanted,
                },
                Err(no_turn) => break no_turn,
            }
        };
        let cause = match no_turn {
            NoTurn::Full => {
                format!("{MAX_WAITING} requests wait for the card already, which is the limit")
            }
            NoTurn::TimedOut => {
                format!("it waited {} s for the card, which is the limit", LONGEST_WAIT.as_secs())
            }
        };
        self.see_off(origin, browser.refuse(ErrorPage::unavailable(Trouble::Busy, cause))).await;
    }

    /// A connection that is being closed counts as a newcomer, so that many of them shut nobody out.
    async fn see_off(&self, origin: Origin, closing: impl Future<Output = ()>) {
        let _ = self.admission.admit(origin).unless_dismissed(closing).await;
    }
}
