//! The task that owns the transport and the chains. It runs one session after another.

use std::pin::pin;

use tokio::sync::{broadcast, mpsc, watch};

use super::callers::Callers;
use super::connection::Connection;
use super::event::Event;
use super::opening::Opener;
use super::publisher::Publisher;
use super::request::{Call, closed};
use super::session;
use super::settings::LinkSettings;
use super::state::{Id, State};
use crate::transport::interface::Connector;
use crate::{Error, Result};

/// Further callers wait for a turn, in order.
const QUEUE: usize = 64;

/// The handles' ends of the task's channels.
pub(crate) struct LinkHandle {
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) dropped_claims: mpsc::UnboundedSender<(u8, Id)>,
    /// Set ahead of a `Close`, which has to wait behind the commands in hand.
    pub(crate) is_closing: watch::Sender<bool>,
    pub(crate) state: watch::Receiver<State>,
    pub(crate) events: broadcast::Receiver<Event>,
}

/// Opens the first session, and leaves a task to run it.
pub(crate) async fn start(
    connector: Box<dyn Connector>,
    settings: LinkSettings,
) -> Result<LinkHandle> {
    let (publisher, state, events) = Publisher::new();
    let opener = Opener { connector, settings, publisher };
    let connection = opener.first().await?;
    let (calls, queue) = mpsc::channel(QUEUE);
    let (dropped_claims, dropped) = mpsc::unbounded_channel();
    let (is_closing, closing) = watch::channel(false);
    cardbridge_runtime::spawn(
        Link { opener, callers: Callers { queue, dropped, closing } }.run(connection),
    );
    Ok(LinkHandle { calls, dropped_claims, is_closing, state, events })
}

struct Link {
    opener: Opener,
    callers: Callers,
}

/// Why a session has ended.
enum End {
    /// The link is no longer wanted.
    Closed,
    Broke(Error),
}

impl Link {
    async fn run(mut self, mut connection: Connection) {
        let publisher = self.opener.publisher.clone();
        let prefix = self.opener.settings.log_prefix.clone();
        let last_cause = loop {
            let end = match session::run(&mut connection, &mut self.callers, &self.opener.settings)
                .await
            {
                Err(error) if !*self.callers.closing.borrow() => End::Broke(error),
                _ => End::Closed,
            };
            let End::Broke(error) = end else {
                let cause = closed().of_link();
                publisher.went_down(&cause);
                connection.close().await;
                break cause;
            };
            let cause = error.before_sending().of_link();
            publisher.went_down(&cause);
            publisher.announce(Event::Disconnected(cause.clone()));
            connection.close().await;
            if !self.opener.settings.reconnect {
                break cause;
            }
            tracing::warn!("{prefix}the link is down: {cause}; reconnecting");
            let reopened = tokio::select! {
                reopened = self.opener.again() => reopened,
                () = self.callers.refuse_until_closed(&cause, &publisher) => break closed(),
            };
            match reopened {
                Ok(next) => connection = next,
                // No session is opened to clean up, since that would send the key once more.
                Err(cause) => {
                    publisher.went_down(&cause);
                    publisher.announce(Event::Disconnected(cause));
                    return;
                }
            }
            tracing::info!("{prefix}the link is up again");
        };
        publisher.went_down(&last_cause);
        let mut clean_up = pin!(self.opener.power_off_abandoned());
        tokio::select! {
            biased;
            () = &mut clean_up => {}
            () = self.callers.refuse_until_closed(&last_cause, &publisher) => clean_up.await,
        }
    }
}
