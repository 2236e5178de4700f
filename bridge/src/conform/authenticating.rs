//! A probe's authentications, and its first look at a reader.

use secure_msg::Protocol;
use secure_msg::auth::{self, AwaitProof, SessionKeys};
use secure_msg::direct::{Status, class, protocol};
use secure_msg::mistakes::Sealer;

use super::frames::Answer;
use super::probe::Probe;
use super::stop::{Result, Stop};
use crate::system::random;
use crate::transport::wire::Wire;
use crate::{Error, ErrorKind};

pub(super) const STUCK: &str = "the reader keeps an earlier sealed session, and takes no new \
                                authentication: switch it off and on";

impl Probe<'_> {
    /// Why the protocol is not there, if it is not. A refused key is an error.
    pub(super) async fn look(&mut self) -> crate::Result<Option<Error>> {
        let mut wire = Wire::connect(self.connector, &self.options.link.transport).await?;
        if wire.capabilities.ordinary {
            return Err(
                ErrorKind::Usage.with("an ordinary reader has no SpringCore protocol to test")
            );
        }
        let opened = wire.open(self.protocol).await;
        self.wire = Some(wire);
        if let Err(cause) = opened {
            return Ok(Some(cause));
        }
        let first = self.command(class::PROTOCOL, protocol::PING, &[])?;
        let sent = self.send(&first).await;
        let response = self.response_within(self.options.link.transport.timeout).await;
        if sent.is_ok() && matches!(response, Ok(None)) {
            return Ok(Some(
                ErrorKind::Timeout.with("the reader says nothing; another program may be using it"),
            ));
        }
        let tried = async {
            let (_, answer) = self.challenge().await?;
            self.ask(class::PROTOCOL, protocol::FOLLOWING, &answer).await
        };
        match tried.await {
            Ok(answer) if answer.status != Status::DONE => {
                let index = self.options.link.key_index;
                Err(ErrorKind::KeyRefused
                    .with(format!("the reader refused the {index} key ({})", answer.status)))
            }
            Ok(_) => Ok(None),
            Err(Stop::Stuck) => Err(ErrorKind::Protocol.with(STUCK)),
            Err(_) => {
                self.disconnect().await;
                Ok(None)
            }
        }
    }

    /// A reader that leaves CCID plain fails a sealed command, and runs a plain one.
    pub(super) async fn learn_whether_ccid_is_sealed(&mut self) {
        let is_in_doubt = self.wire().await.is_ok_and(|wire| wire.capabilities.may_not_seal_ccid);
        if self.protocol != Protocol::Ccid || !is_in_doubt {
            return;
        }
        let runs_sealed = self.runs_a_ping().await;
        if runs_sealed {
            return;
        }
        self.seals_ccid = false;
        let runs_plain = self.runs_a_ping().await;
        self.seals_ccid = !runs_plain;
    }

    async fn runs_a_ping(&mut self) -> bool {
        let Ok(_) = self.authenticate().await else { return false };
        let answer = self.ask(class::PROTOCOL, protocol::PING, &[]).await;
        answer.is_ok_and(|answer| answer.was_run())
    }

    /// The first step of an authentication, however the last check left the reader.
    pub(super) async fn raw_challenge(&mut self) -> Result<Answer> {
        let request = auth::request(self.options.link.key_index);
        self.sealer = None;
        // A reader may take the first try for a plain command in its session, and need a second.
        for needs_new_connection in [false, true] {
            let command = self.command(class::PROTOCOL, protocol::AUTHENTICATE, &request)?;
            match self.provoke(&command).await {
                Ok(Some(answer)) if answer.status == Status::FOLLOWING => return Ok(answer),
                Ok(_) if !needs_new_connection => {}
                _ => self.end_sessions().await,
            }
        }
        match self.ask(class::PROTOCOL, protocol::AUTHENTICATE, &request).await? {
            answer if answer.status == Status::PROTOCOL => Err(Stop::Stuck),
            answer => Ok(answer),
        }
    }

    /// The same, with the right answer to it.
    pub(super) async fn challenge(&mut self) -> Result<(AwaitProof, [u8; 32])> {
        let challenge = self.raw_challenge().await?;
        if challenge.status != Status::FOLLOWING || challenge.data.len() != 16 {
            let status = challenge.status;
            let len = challenge.data.len();
            return Err(Stop::Broken(format!(
                "the challenge has the status {status} and {len} bytes, not FF and 16"
            )));
        }
        Ok(AwaitProof::new(&self.key, random()?, &challenge.data)?)
    }

    pub(super) async fn authenticate(&mut self) -> Result<SessionKeys> {
        let (waiting, answer) = self.challenge().await?;
        self.events.clear();
        let proof = self.ask(class::PROTOCOL, protocol::FOLLOWING, &answer).await?;
        if proof.status != Status::DONE {
            return Err(Stop::Broken(format!("the right key was refused with {}", proof.status)));
        }
        let wrong = |_| {
            Stop::Broken("the reader's proof is not the host's nonce, rotated and ciphered".into())
        };
        let keys = waiting.handle_proof(&proof.data).map_err(wrong)?;
        let seals = self.protocol == Protocol::Direct
            || (self.seals_ccid && self.wire().await?.capabilities.seals_ccid);
        self.sealer = seals.then(|| Sealer::new(self.protocol, &keys));
        self.steps = [0; 3];
        Ok(keys)
    }

    /// A session that is sealed.
    pub(super) async fn seal_up(&mut self) -> Result {
        self.authenticate().await?;
        if self.sealer.is_some() {
            return Ok(());
        }
        let place = if self.seals_ccid { "over USB" } else { "on this line" };
        Err(Stop::Skip(format!("CCID is not sealed {place}")))
    }
}
