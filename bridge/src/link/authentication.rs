//! Opening one protocol: its authentication, or else a first ping.

use secure_msg::auth::{self, AwaitProof};
use secure_msg::direct::{Status, class, protocol};
use secure_msg::{Key, KeyIndex, Protocol};

use super::channel::Channel;
use super::connection::{Connection, Obstacle};
use super::in_flight::malformed;
use super::info::Protection;
use super::settings::LinkSettings;
use crate::error::{Answer, Cause};
use crate::retry::KeyOutcome;
use crate::system::random;
use crate::{ErrorKind, Remedy, Result, Retry};

impl Connection {
    pub(super) async fn open_protocol(
        &mut self,
        via: Protocol,
        settings: &LinkSettings,
    ) -> Result<()> {
        self.wire.open(via).await?;
        self.channels[via as usize] = Some(Channel::new(via, settings.observer.clone()));
        let opened = match &settings.key {
            Some(key) if !self.wire.capabilities.ordinary => {
                self.authenticate(via, key, settings.key_index).await
            }
            _ if via == Protocol::Ccid => Ok(()),
            _ => self.first_instruction(via, protocol::PING, &[]).await.map(drop),
        };
        if opened.is_err() {
            self.channels[via as usize] = None;
        }
        opened
    }

    async fn authenticate(&mut self, via: Protocol, key: &Key, index: KeyIndex) -> Result<()> {
        let refusal = |status: Status| {
            let error = match status {
                Status::LOCKED => ErrorKind::KeyRefused.with(format!(
                    "the reader refused the {index} key: it is locked, as after too many wrong \
                     keys"
                )),
                Status::AUTHENTICATION | Status::DENIED => {
                    ErrorKind::KeyRefused.with(format!("the reader refused the {index} key"))
                }
                _ => {
                    ErrorKind::Protocol.with(format!("the reader will not authenticate: {status}"))
                }
            };
            error.answered(Answer::Reader(status.0))
        };
        let unproven = |cause| match cause {
            secure_msg::Error::WrongKey => ErrorKind::KeyRefused
                .with(format!("the reader did not prove that it has the {index} key")),
            _ => malformed(cause),
        };
        self.channel(via)?.begin_authentication();
        let request = auth::request(index);
        let step = self.first_instruction(via, protocol::AUTHENTICATE, &request);
        let challenge = match step.await? {
            (Status::FOLLOWING, challenge) => challenge,
            // The key has just been proved on Direct, so it is not the key that is refused.
            (status, _) if self.protection(Protocol::Direct) == Protection::Sealed => {
                let message = format!(
                    "the reader will not authenticate CCID while Direct has a session: {status}"
                );
                return Err(ErrorKind::Refused
                    .with(message)
                    .with_retry(Retry::Useless)
                    .with_cause(Cause::OneSessionOnly)
                    .with_remedy(Remedy::UseCcidAlone));
            }
            (status, _) => {
                // No key has been tried yet. The cause may be an earlier host's session on the other protocol.
                if matches!(status, Status::DENIED | Status::BUSY) {
                    self.obstacle = Some(Obstacle::KeptSession);
                }
                return Err(refusal(status));
            }
        };
        let (waiting, answer) = AwaitProof::new(key, random()?, &challenge).map_err(unproven)?;
        let before = self.key_outcome;
        let sent = if before == KeyOutcome::Proved { before } else { KeyOutcome::Unanswered };
        self.key_outcome = sent;
        let verdict = self.instruction(via, class::PROTOCOL, protocol::FOLLOWING, &answer).await?;
        self.key_outcome = before;
        let keys = match verdict {
            (Status::DONE, proof) => waiting.handle_proof(&proof).map_err(unproven)?,
            (Status::BUSY, _) => {
                // The reader has had the key, and this may be its word for a wrong one.
                self.key_outcome = sent;
                return Err(refusal(Status::BUSY));
            }
            // The status for a wrong key is not documented, so any other refusal is taken for one.
            (status, _) => {
                return Err(refusal(Status::AUTHENTICATION).answered(Answer::Reader(status.0)));
            }
        };
        self.key_outcome = KeyOutcome::Proved;
        let seals = via == Protocol::Direct || self.seals_ccid;
        let early = self.channel(via)?.finish_authentication(&keys, seals);
        tracing::debug!("authenticated over {via} with the {index} key");
        early.iter().try_for_each(|event| self.handle_event(event))
    }

    /// The first instruction of a session. A reader that is still in the last host's session may
    /// take it for a bad frame, and may or may not leave that session then.
    async fn first_instruction(
        &mut self,
        via: Protocol,
        code: u8,
        data: &[u8],
    ) -> Result<(Status, Vec<u8>)> {
        for _ in 0..2 {
            match self.instruction(via, class::PROTOCOL, code, data).await {
                Ok((Status::PROTOCOL, _)) => {}
                Err(error)
                    if error.kind() == ErrorKind::Timeout
                        && self.channel(via)?.saw_stale_response() =>
                {
                    break;
                }
                outcome => return outcome,
            }
        }
        self.obstacle = Some(Obstacle::KeptSession);
        Err(ErrorKind::Protocol.with(
            "the reader keeps an earlier sealed session, and takes no new authentication: switch \
             it off and on",
        ))
    }
}
