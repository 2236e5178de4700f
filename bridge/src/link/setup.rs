//! The start of a session: which protocols carry what, and the ways around a reader's habits.

use secure_msg::Protocol;
use secure_msg::ccid::{self, Icc};
use secure_msg::direct::{Status, class, control, protocol, register};

use super::connection::{Connection, Obstacle};
use super::info::{LinkInfo, Protection};
use super::publisher::Publisher;
use super::settings::LinkSettings;
use crate::error::Cause;
use crate::retry::KeyOutcome;
use crate::transport::interface::Connector;
use crate::transport::wire::Wire;
use crate::{Error, ErrorKind, Remedy, Result, Retry};

/// A session that has begun, and what it has found.
pub(super) struct Opened {
    pub(super) connection: Connection,
    pub(super) info: LinkInfo,
    cards: Vec<Icc>,
}

impl Opened {
    /// Makes it the session that the handles see.
    pub(super) fn publish(self) -> Connection {
        let Self { mut connection, info, cards } = self;
        connection.publisher.came_up(info, &cards);
        connection.come_up();
        connection
    }

    /// Gives up CCID for `cause`. The session goes on if Direct is left.
    async fn without_ccid(mut self, cause: Error) -> Result<Self> {
        if self.info.control.0 == Protocol::Ccid {
            self.connection.close().await;
            return Err(cause.of_link());
        }
        self.connection.drop_ccid();
        self.info.slots = Err(cause);
        self.cards.clear();
        Ok(self)
    }
}

/// How a session is started.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Approach {
    Usual,
    CcidAlone,
    /// Nothing but slot statuses travels this way, unless the caller allows plain APDUs.
    UnsealedCcid,
}

/// Starts one session of a link.
pub(super) struct Setup<'a> {
    connector: &'a dyn Connector,
    settings: &'a LinkSettings,
    publisher: &'a Publisher,
    /// What stood in the way of the last attempt.
    obstacle: Option<Obstacle>,
    key_outcome: KeyOutcome,
}

impl<'a> Setup<'a> {
    pub(super) fn new(
        connector: &'a dyn Connector,
        settings: &'a LinkSettings,
        publisher: &'a Publisher,
    ) -> Self {
        Self { connector, settings, publisher, obstacle: None, key_outcome: KeyOutcome::NothingNew }
    }

    /// Reaches the reader and authenticates. Nothing is published yet.
    pub(super) async fn open(&mut self) -> Result<Opened> {
        let usual = self.attempt(Approach::Usual).await;
        if !self.settings.can_reopen {
            return usual;
        }
        match (usual, self.obstacle) {
            (Ok(usual), Some(Obstacle::OneSession)) => self.try_ccid_alone(usual).await,
            (usual, Some(Obstacle::SealedCcid)) => self.try_unsealed(usual).await,
            (usual, _) => usual,
        }
    }

    pub(super) fn key_outcome(&self) -> KeyOutcome {
        self.key_outcome
    }

    async fn try_ccid_alone(&mut self, mut usual: Opened) -> Result<Opened> {
        if !usual.info.capabilities.seals_ccid && !self.settings.allow_plain {
            return usual.without_ccid(one_unsealed_session()).await;
        }
        usual.connection.wire.reset().await;
        usual.connection.close().await;
        match self.attempt(Approach::CcidAlone).await {
            Ok(opened) => {
                tracing::debug!("the reader has one session at a time, so CCID carries everything");
                Ok(opened)
            }
            Err(_) => self.attempt(Approach::Usual).await,
        }
    }

    /// A reader that does seal refuses the plain command of this approach, so noise is not mistaken
    /// for the habit.
    async fn try_unsealed(&mut self, usual: Result<Opened>) -> Result<Opened> {
        let first_error = match usual {
            Ok(usual) => {
                usual.connection.close().await;
                usual.info.slots.err()
            }
            Err(error) => Some(error),
        };
        let opened = match self.attempt(Approach::UnsealedCcid).await {
            Ok(opened) => opened,
            Err(error) => return Err(first_error.unwrap_or(error)),
        };
        match (&opened.info.slots, first_error) {
            (Err(_), Some(first_error)) => opened.without_ccid(first_error).await,
            _ if self.settings.allow_plain => {
                tracing::warn!(
                    "the reader does not seal CCID on this line, so it is used unsealed"
                );
                Ok(opened)
            }
            _ => {
                let message = "the reader authenticates but does not seal CCID on this line, so \
                               all would travel unciphered";
                opened.without_ccid(ErrorKind::PlainNotAllowed.with(message)).await
            }
        }
    }

    /// A reader that keeps an earlier host's session gets one reset of its port, and a second try.
    async fn attempt(&mut self, approach: Approach) -> Result<Opened> {
        let mut may_reset = self.settings.can_reopen;
        loop {
            self.obstacle = None;
            let wire = Wire::connect(self.connector, &self.settings.transport).await;
            let wire = wire.map_err(Error::of_link)?;
            let mut connection = Connection::new(wire, self.settings, self.publisher.clone());
            let started = connection.start(self.settings, approach).await;
            self.obstacle = connection.obstacle;
            if self.key_outcome != KeyOutcome::Proved {
                self.key_outcome = connection.key_outcome;
            }
            let error = match started {
                Ok((info, cards)) => return Ok(Opened { connection, info, cards }),
                Err(error) => error.before_sending().of_link(),
            };
            let mut was_reset = false;
            if self.obstacle == Some(Obstacle::KeptSession) && may_reset {
                may_reset = false;
                was_reset = connection.wire.reset().await;
            }
            connection.close().await;
            if !was_reset {
                return Err(error);
            }
            tracing::debug!("the reader's port has been reset, to end an earlier session");
        }
    }
}

/// What a session has found out about the slots. It can go on without them.
enum Slots {
    Found(Vec<Icc>),
    Missing(Error),
}

impl Connection {
    async fn start(
        &mut self,
        settings: &LinkSettings,
        approach: Approach,
    ) -> Result<(LinkInfo, Vec<Icc>)> {
        let only =
            if approach == Approach::CcidAlone { Some(Protocol::Ccid) } else { settings.protocol };
        self.seals_ccid = self.wire.capabilities.seals_ccid && approach != Approach::UnsealedCcid;
        self.control = self.open_first_protocol(settings, only).await?;
        // For one slot the proof waits until the link is idle, or until an event gives cause for doubt.
        if self.only_slot.is_none() {
            self.run(self.commands().prove_event_chain()).await?;
        }
        self.slots = self.control;
        let may_add_ccid = self.control == Protocol::Direct && only.is_none();
        let found = match self.find_cards().await {
            Ok(cards) => Slots::Found(cards),
            Err(error) if may_add_ccid && may_lack_class_cc(&error) => {
                self.add_ccid(settings, error).await?
            }
            Err(error) if error.ends_session() => return Err(error),
            Err(error) => Slots::Missing(error),
        };
        let (slots, cards) = match found {
            Slots::Found(cards) => (Ok((self.slots, self.protection(self.slots))), cards),
            Slots::Missing(error) => (Err(error.before_sending()), Vec::new()),
        };
        let capabilities = self.wire.capabilities.clone();
        let info = LinkInfo {
            key: self.key,
            control: (self.control, self.protection(self.control)),
            slots,
            only_slot: self.only_slot,
            allows_plain: settings.allow_plain || capabilities.ordinary,
            capabilities,
            features: self.features,
        };
        Ok((info, cards))
    }

    async fn open_first_protocol(
        &mut self,
        settings: &LinkSettings,
        only: Option<Protocol>,
    ) -> Result<Protocol> {
        let offered = &self.wire.capabilities;
        let may_fall_back = only.is_none() && offered.direct && offered.ccid;
        let first = only.unwrap_or(if offered.direct { Protocol::Direct } else { Protocol::Ccid });
        match self.open_protocol(first, settings).await {
            // The reader has answered on Direct, so the key is not risked a second time on CCID.
            Err(error) if self.key_outcome == KeyOutcome::Unanswered => Err(error),
            // TCP does not tell which protocols are behind it.
            Err(silent) if may_fall_back && silent.kind() == ErrorKind::Timeout => {
                match self.open_protocol(Protocol::Ccid, settings).await {
                    Ok(()) => Ok(Protocol::Ccid),
                    Err(error) if error.kind() == ErrorKind::KeyRefused => Err(error),
                    Err(_) => Err(silent.context(self.wire.capabilities.silence_advice)),
                }
            }
            opened => opened.map(|()| first),
        }
    }

    async fn find_cards(&mut self) -> Result<Vec<Icc>> {
        let mut first = self.run(self.commands().first_status(self.only_slot.unwrap_or(0))).await;
        let is_missing =
            first.as_ref().is_err_and(|error| error.ccid_error() == Some(ccid::error::BAD_SLOT));
        if is_missing && self.only_slot.is_some() {
            self.only_slot = None;
            first = self.run(self.commands().first_status(0)).await;
        }
        let is_sealed_ccid =
            self.slots == Protocol::Ccid && self.protection(self.slots) == Protection::Sealed;
        if is_sealed_ccid
            && self.wire.capabilities.may_not_seal_ccid
            && first.as_ref().is_err_and(Error::ends_session)
        {
            self.obstacle = Some(Obstacle::SealedCcid);
        }
        let (icc, features) = first?;
        self.features = features;
        self.wire.joins_writes = self.slots == Protocol::Direct;
        self.run(self.commands().read_slots(icc)).await
    }

    /// Opens CCID beside Direct, for the slots. An error ends the session.
    async fn add_ccid(&mut self, settings: &LinkSettings, refusal_of_cc: Error) -> Result<Slots> {
        self.slots = Protocol::Ccid;
        let error = match self.open_protocol(Protocol::Ccid, settings).await {
            Ok(()) => match self.find_cards_beside_direct(settings).await {
                Ok(cards) => return Ok(Slots::Found(cards)),
                Err(error) if self.control == Protocol::Ccid => return Err(error),
                Err(error) => error,
            },
            Err(error) if error.has_cause(Cause::OneSessionOnly) => {
                self.obstacle = Some(Obstacle::OneSession);
                error
            }
            // Direct has just proved the key, so a step of this authentication was damaged.
            Err(error) if error.kind() == ErrorKind::KeyRefused => ErrorKind::Protocol
                .with("CCID refused the key that Direct has taken")
                .caused_by(error),
            Err(_) if refusal_of_cc.has_cause(Cause::NoReaderKey) => refusal_of_cc,
            Err(error) => self.explain_missing_ccid(error).await,
        };
        self.drop_ccid();
        if self.wire.capabilities.ccid && !self.has_direct_session().await {
            self.open_protocol(Protocol::Direct, settings).await?;
            self.run(self.commands().prove_event_chain()).await?;
        }
        Ok(Slots::Missing(error))
    }

    /// On some readers CCID's authentication has ended Direct's session.
    async fn find_cards_beside_direct(&mut self, settings: &LinkSettings) -> Result<Vec<Icc>> {
        if self.key.is_some() && !self.has_direct_session().await {
            self.channels[Protocol::Direct as usize] = None;
            if !self.seals_ccid && !settings.allow_plain {
                return Err(one_unsealed_session());
            }
            tracing::debug!("Direct has lost its session, so CCID carries everything");
            self.control = Protocol::Ccid;
        }
        self.find_cards().await
    }

    async fn has_direct_session(&mut self) -> bool {
        self.instruction(Protocol::Direct, class::PROTOCOL, protocol::PING, &[]).await.is_ok()
    }

    fn drop_ccid(&mut self) {
        self.slots = Protocol::Direct;
        self.channels[Protocol::Ccid as usize] = None;
    }

    async fn explain_missing_ccid(&mut self, error: Error) -> Error {
        if !self.wire.capabilities.ccid || error.kind() == ErrorKind::Timeout {
            let address = register::PROFILE.to_be_bytes();
            if let Ok((Status::DONE, value)) = self
                .instruction(Protocol::Direct, class::CONTROL, control::READ_REGISTER, &address)
                .await
                && value
                    .first()
                    .is_none_or(|byte| byte & register::PROFILE_MASK != register::PROFILE_CCID)
            {
                let message =
                    "the reader is not in its CCID profile, the only one that carries APDUs";
                // One silence and a register that was never written prove little.
                let retry = if self.wire.capabilities.ccid && value.is_empty() {
                    Retry::MayHelp
                } else {
                    Retry::Useless
                };
                return ErrorKind::Unsupported
                    .with(message)
                    .with_retry(retry)
                    .with_remedy(Remedy::ChooseCcidProfile);
            }
        }
        error.context("the reader carries APDUs over CCID alone")
    }
}

fn one_unsealed_session() -> Error {
    ErrorKind::PlainNotAllowed.with(
        "the reader has a session on one protocol at a time, and over CCID alone nothing is \
         sealed here",
    )
}

/// The status for an unknown class is not documented for certain, so any but "busy" may be it.
fn may_lack_class_cc(error: &Error) -> bool {
    error.reader_status().is_some_and(|status| Status(status) != Status::BUSY)
}
