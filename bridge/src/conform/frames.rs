//! How a probe seals a frame, and what it makes of one from the reader.

use secure_msg::ccid::{self, Outcome, kind};
use secure_msg::direct::{self, Status};
use secure_msg::hex::Hex;
use secure_msg::mistakes::Flaw;
use secure_msg::{Endpoint, Protocol};

use super::probe::Probe;
use super::stop::{Result, Stop};
use crate::link::observer::Observed;

const MAC_LEN: usize = 8;

pub(super) struct Answer {
    pub(super) is_sealed: bool,
    /// For a CCID message that is no Escape, `DONE` or `FAILED`.
    pub(super) status: Status,
    pub(super) data: Vec<u8>,
    pub(super) plain: Vec<u8>,
}

impl Answer {
    /// A frame that does not fit cannot be opened, so its refusal is plain.
    pub(super) fn is_overflow(&self) -> bool {
        !self.is_sealed && self.status == Status::OVERFLOW
    }

    /// Whether the command got past the reader's checks.
    pub(super) fn was_run(&self) -> bool {
        [Status::DONE, Status::UNKNOWN_CLASS, Status::UNKNOWN_INSTRUCTION].contains(&self.status)
    }
}

impl Probe<'_> {
    pub(super) fn seal(&mut self, plain: &[u8]) -> Vec<u8> {
        match &mut self.sealer {
            Some(sealer) => sealer.seal(Endpoint::Command, plain),
            None => plain.to_vec(),
        }
    }

    pub(super) fn read_last(&mut self) -> Result<Answer> {
        self.read(&self.last_response.clone())
    }

    pub(super) fn read(&mut self, wire: &[u8]) -> Result<Answer> {
        self.protocol.check_frame(Endpoint::Response, wire)?;
        let is_sealed = self.protocol.is_sealed(wire);
        let plain = if is_sealed { self.open(Endpoint::Response, wire)? } else { wire.to_vec() };
        if !is_sealed {
            self.observe(Endpoint::Response, wire, Some(wire));
        }
        let (status, data) = match self.protocol {
            Protocol::Direct => direct::Message::parse(&plain).map(|m| (Status(m.code), m.data))?,
            _ => match ccid::Message::parse(&plain)? {
                ccid::Message { kind: kind::ESCAPE_REPLY, data: [status, data @ ..], .. } => {
                    (Status(*status), data)
                }
                reply if reply.outcome() == Outcome::Done => (Status::DONE, reply.data),
                reply => (Status::FAILED, reply.data),
            },
        };
        Ok(Answer { is_sealed, status, data: data.to_vec(), plain: plain.clone() })
    }

    pub(super) fn open(&mut self, endpoint: Endpoint, wire: &[u8]) -> Result<Vec<u8>> {
        let opened = self.sealer.as_mut().map(|sealer| sealer.open(endpoint, wire, MAC_LEN));
        self.observe(endpoint, wire, opened.as_ref().and_then(|opened| opened.as_deref().ok()));
        let flaw = match opened {
            Some(Ok(plain)) => return Ok(plain),
            None => return Err(Stop::Odd(format!("a sealed {endpoint} came outside a session"))),
            Some(Err(Flaw::Plain)) => "is plain".into(),
            Some(Err(Flaw::Length)) => "is not whole blocks and a MAC".into(),
            Some(Err(Flaw::Mac(at))) => {
                format!("has a wrong MAC from byte {}", wire.len() - MAC_LEN + at)
            }
            Some(Err(_)) => format!("has bad padding before byte {}", wire.len() - MAC_LEN),
        };
        let number = self.steps[endpoint as usize] + 1;
        let start = Hex(&wire[..wire.len().min(48)]);
        Err(Stop::Seal(format!("{endpoint} {number} of the session {flaw}: {start}")))
    }

    pub(super) fn observe(&mut self, endpoint: Endpoint, wire: &[u8], plain: Option<&[u8]>) {
        let moves_chain = plain.is_some() && self.protocol.is_sealed(wire);
        let mut chain = None;
        if moves_chain && let Some(&mac) = wire.last_chunk() {
            self.steps[endpoint as usize] += 1;
            chain = Some((self.steps[endpoint as usize], mac));
        }
        if let Some(observer) = &self.options.link.observer {
            observer.frame(&Observed { protocol: self.protocol, endpoint, wire, plain, chain });
        }
    }
}
