//! A probe's commands, and its waits for responses and events.

use std::time::Duration;

use cardbridge_runtime::{Instant, timeout_at};
use secure_msg::Endpoint;
use secure_msg::direct::{self, Status, class};

use super::frames::Answer;
use super::probe::Probe;
use super::stop::{Result, Stop};
use crate::ErrorKind;

/// Every reader must take a short APDU, sealed.
const SHORTEST_BUFFER: usize = 300;
const MAX_HELD_EVENTS: usize = 256;
/// A reader may refuse by saying nothing. The probe takes silence for a refusal once it has lasted
/// ten times as long as the reader's slowest answer, and at least this long.
const MIN_SILENCE: Duration = Duration::from_millis(300);

impl Probe<'_> {
    pub(super) async fn ask(&mut self, class: u8, code: u8, data: &[u8]) -> Result<Answer> {
        let command = self.command(class, code, data)?;
        self.exchange(&command).await
    }

    /// Sends a sound frame, sealed if there is a session, and insists on a sound answer.
    pub(super) async fn exchange(&mut self, plain: &[u8]) -> Result<Answer> {
        let start = Instant::now();
        let answer = self.exchange_within(plain, self.patience()).await?;
        self.slowest = self.slowest.max(start.elapsed());
        if answer.is_overflow() {
            let len = self.last_command_len;
            if len > SHORTEST_BUFFER {
                return Err(Stop::Skip(format!(
                    "the reader's buffer takes no frame of {len} bytes"
                )));
            }
            if self.sealer.is_some() {
                return Err(self.unanswered(format!("the answer is a plain {}", answer.status)));
            }
        }
        Ok(answer)
    }

    /// The same, with `wait` for sending and as much for the answer, which may be an overflow.
    pub(super) async fn exchange_within(&mut self, plain: &[u8], wait: Duration) -> Result<Answer> {
        let usual = self.options.link.transport.timeout;
        self.wire().await?.timeout = wait.max(usual);
        let sent = self.send_ahead(plain).await;
        if let Some(wire) = &mut self.wire {
            wire.timeout = usual;
        }
        sent?;
        self.owed_answer(wait).await
    }

    /// Insists on a sound answer to the last command, or on an overflow.
    pub(super) async fn owed_answer(&mut self, wait: Duration) -> Result<Answer> {
        self.last_response = match self.response_within(wait).await {
            Ok(Some(response)) => response,
            lost => {
                let stop = self.unanswered(match lost {
                    Err(Stop::Broken(cause)) => cause,
                    _ => format!("no answer within {wait:?}"),
                });
                self.disconnect().await;
                return Err(stop);
            }
        };
        let answer = self.read_last()?;
        let is_unsound = !answer.is_sealed || answer.status == Status::PROTOCOL;
        if self.sealer.is_some() && is_unsound && !answer.is_overflow() {
            let form = if answer.is_sealed { "sealed" } else { "plain" };
            return Err(self.unanswered(format!("the answer is a {form} {}", answer.status)));
        }
        Ok(answer)
    }

    fn unanswered(&self, what: String) -> Stop {
        if self.sealer.is_none() {
            return Stop::Broken(what);
        }
        let number = self.steps[Endpoint::Command as usize];
        Stop::Seal(format!("sealed command {number}, of {} bytes: {what}", self.last_command_len))
    }

    /// Sends a sound frame, and does not wait for its answer.
    pub(super) async fn send_ahead(&mut self, plain: &[u8]) -> Result {
        let wire = self.seal(plain);
        self.last_command_len = wire.len();
        self.observe(Endpoint::Command, &wire, Some(plain));
        self.send(&wire).await
    }

    /// The next response, whatever it answers. `None` is silence.
    pub(super) async fn next_answer(&mut self, time: Duration) -> Result<Option<Answer>> {
        self.response_within(time).await?.map(|response| self.read(&response)).transpose()
    }

    /// Sends bytes as they are. `None` is silence or a dropped connection.
    pub(super) async fn provoke(&mut self, wire: &[u8]) -> Result<Option<Answer>> {
        self.observe(Endpoint::Command, wire, None);
        self.send(wire).await?;
        match self.response_within(self.silence()).await {
            Ok(Some(response)) => self.read(&response).map(Some),
            Err(error) if self.wire.is_some() => Err(error),
            _ => {
                self.disconnect().await;
                Ok(None)
            }
        }
    }

    /// How long the reader has for a frame that it owes.
    fn patience(&self) -> Duration {
        if self.is_impatient { self.silence() } else { self.options.link.transport.timeout }
    }

    fn silence(&self) -> Duration {
        let usual = if self.slowest.is_zero() {
            self.options.link.transport.timeout
        } else {
            self.slowest * 10
        };
        usual.max(MIN_SILENCE).min(self.options.link.transport.timeout)
    }

    pub(super) async fn send(&mut self, wire: &[u8]) -> Result {
        let protocol = self.protocol;
        Ok(self.wire().await?.send(protocol, wire).await?)
    }

    pub(super) async fn response_within(&mut self, time: Duration) -> Result<Option<Vec<u8>>> {
        let deadline = Instant::now() + time;
        loop {
            match self.receive(deadline).await? {
                Some((Endpoint::Response, frame)) => return Ok(Some(frame)),
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    /// Holds events back for [`event`](Self::event).
    async fn receive(&mut self, deadline: Instant) -> Result<Option<(Endpoint, Vec<u8>)>> {
        while Instant::now() < deadline {
            let Ok(frame) = timeout_at(deadline, self.wire().await?.receive()).await else { break };
            if frame.as_ref().is_err_and(|error| error.kind() == ErrorKind::Disconnected) {
                self.wire = None;
            }
            let frame = frame?;
            match frame.endpoint {
                _ if frame.protocol != self.protocol => continue,
                Endpoint::Command => {
                    return Err(Stop::Broken("the reader sent a frame marked as a command".into()));
                }
                Endpoint::Event if self.events.len() < MAX_HELD_EVENTS => {
                    self.events.push_back(frame.bytes.clone())
                }
                _ => {}
            }
            return Ok(Some((frame.endpoint, frame.bytes)));
        }
        Ok(None)
    }

    /// Opens events until the one that PING_EVENT raised; a card may have moved meanwhile.
    pub(super) async fn event(&mut self) -> Result {
        let wait = self.patience();
        let deadline = Instant::now() + wait;
        loop {
            while let Some(wire) = self.events.pop_front() {
                let plain = self.open(Endpoint::Event, &wire)?;
                if ![class::CC, class::READER].contains(&direct::Message::parse(&plain)?.class) {
                    return Ok(());
                }
            }
            if self.receive(deadline).await?.is_none() {
                return Err(Stop::Differs(format!("PING_EVENT raised no event within {wait:?}")));
            }
        }
    }
}
