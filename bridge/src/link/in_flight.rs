//! The commands that have left and have no answer yet, and which of them a response belongs to.

use cardbridge_runtime::Instant;
use secure_msg::ccid::{self, Outcome};
use secure_msg::direct::{self, Status, class};
use secure_msg::{Protocol, Wiped};
use tokio::sync::oneshot;

use super::notifications::Notifications;
use super::patience::Patience;
use crate::{Error, ErrorKind, Result};

/// What a session's jobs and its connection share. Both run in the link's task.
#[derive(Default)]
pub(super) struct Mailbox {
    pub(super) sequence: u8,
    pub(super) notifications: Notifications,
    /// Is told of the next good event.
    pub(super) event_waiter: Option<oneshot::Sender<Result<()>>>,
    /// Whether an event has been passed over, and no good one has come yet.
    pub(super) saw_stale_event: bool,
    /// Why no command can be sent any more.
    pub(super) broken: Option<Error>,
}

/// A command that is yet to be sealed and sent.
pub(super) struct Outgoing {
    pub(super) plain: Wiped,
    pub(super) exchange: Exchange,
}

/// One command that waits for its response.
pub(super) struct Exchange {
    pub(super) awaits: Awaits,
    pub(super) patience: Patience,
    /// Gets the plain frame. Under [`Awaits::SideBySide`] it gets the CCID message in that.
    pub(super) answer: oneshot::Sender<Result<Wiped>>,
}

/// How a command's response is known.
#[derive(Clone, Copy)]
pub(super) enum Awaits {
    /// It is the next on Direct that no other command takes.
    Direct,
    /// By slot and sequence number, over CCID.
    Ccid(ccid::Message<'static>),
    /// The same, in class `CC`.
    SideBySide(ccid::Message<'static>),
}

impl Awaits {
    pub(super) fn protocol(self) -> Protocol {
        if matches!(self, Self::Ccid(_)) { Protocol::Ccid } else { Protocol::Direct }
    }
}

/// Why a response has been given to no command.
#[derive(Debug, Clone, Copy)]
pub(super) enum Stray {
    Unasked,
    Mismatched,
}

/// In the order in which they have left.
#[derive(Default)]
pub(super) struct InFlight(Vec<Exchange>);

impl InFlight {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, exchange: Exchange) {
        self.0.push(exchange);
    }

    /// The command whose deadline comes first. Commands arrive in order, so of those that are still on
    /// their way only the first can be late.
    pub(super) fn most_urgent(&self) -> Option<&Patience> {
        let all = self.0.iter().map(|exchange| &exchange.patience);
        let next_to_arrive = all.clone().find(|patience| patience.is_on_its_way());
        let arrived = all.filter(|patience| !patience.is_on_its_way());
        arrived.chain(next_to_arrive).min_by_key(|patience| patience.deadline())
    }

    /// See [`Patience::forgive_absence`].
    pub(super) fn forgive_absence(&mut self, now: Instant) {
        self.0.iter_mut().for_each(|exchange| exchange.patience.forgive_absence(now));
    }

    pub(super) fn wait_on(&mut self, time: Instant) {
        self.0.iter_mut().for_each(|exchange| exchange.patience.wait_on(time));
    }

    pub(super) fn fail_all(&mut self, error: &Error) {
        for exchange in self.0.drain(..) {
            let _ = exchange.answer.send(Err(error.clone().after_sending()));
        }
    }

    /// Hands a plain response to its command. It returns a stray one's cause, or an error for one that
    /// cannot be read.
    pub(super) fn handle_response(&mut self, via: Protocol, frame: Wiped) -> Result<Option<Stray>> {
        if !self.0.iter().any(|exchange| exchange.awaits.protocol() == via) {
            return Ok(Some(Stray::Unasked));
        }
        if via == Protocol::Ccid {
            return self.handle_ccid(via, frame);
        }
        let response = direct::Message::parse(&frame).map_err(malformed)?;
        let mut beside = self.places_of(|awaits| matches!(awaits, Awaits::SideBySide(_)));
        let (first, second) = (beside.next(), beside.next());
        drop(beside);
        let Some(first) = first.filter(|_| response.class == class::CC) else {
            let place = self.places_of(|awaits| matches!(awaits, Awaits::Direct)).next();
            return Ok(self.answer(place, Ok(frame)));
        };
        match (Status(response.code), second) {
            (Status::DONE, _) => self.handle_ccid(via, response.data.to_vec().into()),
            // A bare status names no slot, so it is only understood if there is one command.
            (status, None) => Ok(self.answer(Some(first), Err(refusal(status)))),
            (_, Some(_)) => Ok(Some(Stray::Mismatched)),
        }
    }

    fn handle_ccid(&mut self, via: Protocol, message: Wiped) -> Result<Option<Stray>> {
        let reply = ccid::Message::parse(&message).map_err(malformed)?;
        let is_answered = |awaits: Awaits| match awaits {
            Awaits::Ccid(command) | Awaits::SideBySide(command) => {
                awaits.protocol() == via && reply.answers(&command)
            }
            Awaits::Direct => false,
        };
        let place = self.places_of(is_answered).next();
        if let (Some(place), Outcome::MoreTime) = (place, reply.outcome()) {
            let patience = self.0[place].patience;
            if !patience.is_heard_of() {
                self.handle_progress_of(&patience);
            }
            // `bError` says how many waiting times the card wants (CCID 1.1, 6.2.6).
            self.0[place].patience.handle_extension(reply.parameters[1], Instant::now());
            return Ok(None);
        }
        Ok(self.answer(place, Ok(message)))
    }

    fn places_of(&self, fits: impl Fn(Awaits) -> bool) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(move |&place| fits(self.0[place].awaits))
    }

    fn answer(&mut self, place: Option<usize>, answer: Result<Wiped>) -> Option<Stray> {
        let Some(place) = place else { return Some(Stray::Mismatched) };
        let answered = self.0.remove(place);
        self.handle_progress_of(&answered.patience);
        let _ = answered.answer.send(answer);
        None
    }

    fn handle_progress_of(&mut self, moved: &Patience) {
        if self.0.is_empty() {
            return;
        }
        let now = Instant::now();
        self.0.iter_mut().for_each(|exchange| exchange.patience.handle_progress_of(moved, now));
    }
}

/// The error for a slot's command that class `CC` has answered with a bare `status`. No other key and no
/// other argument would change that, but time may.
pub(super) fn refusal(status: Status) -> Error {
    ErrorKind::Refused
        .with(format!("the reader answered {status}"))
        .answered(crate::error::Answer::Reader(status.0))
        .after_sending()
}

pub(super) fn malformed(cause: secure_msg::Error) -> Error {
    ErrorKind::Protocol.because("the reader's frame is malformed", cause).after_sending()
}
