//! The task that owns the transport and the chains, and runs one request at a time.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};

use super::chores::{Chores, power_off_all};
use super::connection::Connection;
use super::event::Event;
use super::opening::Opener;
use super::publisher::Publisher;
use super::request::{Call, Reply, Request, closed};
use super::settings::LinkSettings;
use super::state::{Id, State};
use crate::system::{LONGEST_WAIT, reached};
use crate::transport::interface::Connector;
use crate::{Error, Result};

/// Further callers wait for a turn, in order.
const QUEUE: usize = 64;
/// How long a closing link waits for a command whose caller has gone.
const ORPHAN_TIME: Duration = Duration::from_secs(1);

/// The handles' ends of the task's channels.
pub(crate) struct LinkHandle {
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) dropped_claims: mpsc::UnboundedSender<(u8, Id)>,
    /// Set ahead of a `Close`, which has to wait behind the command in hand.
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
    tokio::spawn(Link { opener, inbox: Inbox { queue, dropped, closing } }.run(connection));
    Ok(LinkHandle { calls, dropped_claims, is_closing, state, events })
}

struct Link {
    opener: Opener,
    inbox: Inbox,
}

struct Inbox {
    queue: mpsc::Receiver<Call>,
    dropped: mpsc::UnboundedReceiver<(u8, Id)>,
    closing: watch::Receiver<bool>,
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
        let last_cause = loop {
            let end = match self.serve(&mut connection).await {
                Err(error) if !*self.inbox.closing.borrow() => End::Broke(error),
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
            tracing::warn!("the link is down: {cause}; reconnecting");
            let reopened = tokio::select! {
                reopened = self.opener.again() => reopened,
                () = self.inbox.refuse_until_closed(&cause, &publisher) => break closed(),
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
            tracing::info!("the link is up again");
        };
        publisher.went_down(&last_cause);
        let mut clean_up = pin!(self.opener.power_off_abandoned());
        tokio::select! {
            biased;
            () = &mut clean_up => {}
            () = self.inbox.refuse_until_closed(&last_cause, &publisher) => clean_up.await,
        }
    }

    /// Runs a session until it breaks, or until it is no longer wanted.
    async fn serve(&mut self, connection: &mut Connection) -> Result<()> {
        let keepalive = self.opener.settings.keepalive;
        let idle_time = keepalive.unwrap_or(LONGEST_WAIT);
        // It is set anew only when it rings, and not for each command, which would slow those down.
        let (mut idle_since, mut alarm) = (Instant::now(), pin!(sleep(idle_time)));
        let mut chores = Chores::default();
        loop {
            let chores_due = chores.next_due(connection);
            let has_chores_now = chores_due.is_some_and(|due| due <= Instant::now());
            tokio::select! {
                () = async {}, if has_chores_now => chores.run(connection).await?,
                () = reached(chores_due), if chores_due.is_some() => {}
                Some((slot, claim)) = self.inbox.dropped.recv() => connection.publisher.end_claim(slot, claim),
                call = self.inbox.queue.recv() => {
                    let Some(call) = call.filter(|call| !matches!(call.request, Request::Close)) else {
                        return power_off_all(connection).await;
                    };
                    self.answer(connection, &mut chores, call).await?;
                    idle_since = Instant::now();
                }
                heard = connection.listen() => heard?,
                () = &mut alarm, if keepalive.is_some() => {
                    if idle_since.elapsed() >= idle_time {
                        connection.keep_alive().await?;
                        idle_since = Instant::now();
                    }
                    alarm.as_mut().reset(idle_since + idle_time);
                }
            }
        }
    }

    /// An error ends the session, and the caller gets it too.
    async fn answer(
        &mut self,
        connection: &mut Connection,
        chores: &mut Chores,
        call: Call,
    ) -> Result<()> {
        let Call { request, mut reply } = call;
        while let Ok((slot, claim)) = self.inbox.dropped.try_recv() {
            connection.publisher.end_claim(slot, claim);
        }
        let result = match bring_up_to_date(connection, chores).await {
            Err(error) => Err(error.before_sending()),
            Ok(()) if reply.is_closed() => return Ok(()),
            // Without a new session the card could not be powered off, so then it is waited for.
            Ok(()) => tokio::select! {
                biased;
                result = run_request(connection, request) => result,
                () = self.inbox.orphaned(&mut reply), if self.opener.settings.can_reopen => Err(closed()),
            },
        };
        match result {
            Err(error) if error.ends_session() => {
                let _ = reply.send(Err(error.clone().of_link()));
                Err(error)
            }
            result => {
                let _ = reply.send(result);
                Ok(())
            }
        }
    }
}

impl Inbox {
    /// Waits until the link is closing, and the command in hand has had its time with no caller.
    async fn orphaned(&mut self, reply: &mut oneshot::Sender<Result<Reply>>) {
        reply.closed().await;
        // An error means that every handle has gone, which closes the link too.
        let _ = self.closing.wait_for(|&is_closing| is_closing).await;
        sleep(ORPHAN_TIME).await;
    }

    /// While the link is down callers fail at once: a command held back could run long after it
    /// was wanted.
    async fn refuse_until_closed(&mut self, cause: &Error, publisher: &Publisher) {
        loop {
            tokio::select! {
                biased;
                Some((slot, claim)) = self.dropped.recv() => publisher.end_claim(slot, claim),
                call = self.queue.recv() => match call {
                    None | Some(Call { request: Request::Close, .. }) => return,
                    Some(Call { reply, .. }) => drop(reply.send(Err(cause.clone()))),
                },
            }
        }
    }
}

/// A request must see every notification that has arrived before it.
async fn bring_up_to_date(connection: &mut Connection, chores: &mut Chores) -> Result<()> {
    connection.catch_up()?;
    connection.settle_stale_events().await?;
    chores.run(connection).await
}

async fn run_request(connection: &mut Connection, request: Request) -> Result<Reply> {
    let mut reply = Reply::default();
    match request {
        Request::Instruction { class, code, data } => {
            let (status, data) = connection.callers_instruction(class, code, &data).await?;
            reply.status = status.0;
            reply.data = data;
        }
        Request::Claim { slot, claim } => {
            connection.check_slot(slot)?;
            connection.publisher.take_claim(slot, claim)?;
        }
        Request::Release { slot, claim } => {
            connection.publisher.end_claim(slot, claim);
            if connection.publisher.abandoned_slots().contains(&slot) {
                connection.insist_on_power_off(slot).await?;
            }
        }
        Request::PowerOn { slot, claim, mode } => {
            let card = connection.power_on(slot, claim, mode).await?;
            reply.card = card.id;
            reply.data = card.atr.to_vec();
            reply.insertion = connection.publisher.read(|state| state.slot(slot)?.insertion);
        }
        Request::PowerOff { slot, card } => {
            if connection.is_alive(slot, card) {
                connection.insist_on_power_off(slot).await?;
            }
        }
        Request::Transmit { slot, card, apdu } => {
            reply.data = connection.transmit(slot, card, &apdu).await?
        }
        Request::Close => return Err(closed()),
    }
    Ok(reply)
}
