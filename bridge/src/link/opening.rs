//! Opening a link's sessions: the first, those after a break, and a last one to cut a card's power.

use std::time::Duration;

use cardbridge_runtime::{Instant, sleep_until, timeout};

use super::connection::Connection;
use super::info::{LinkInfo, Protection};
use super::power::AfterPowerOff;
use super::publisher::Publisher;
use super::settings::LinkSettings;
use super::setup::{Opened, Setup};
use crate::retry::{Decision, Failure, Goal, KeyOutcome, Retries};
use crate::transport::interface::Connector;
use crate::{Error, ErrorKind, Result};

/// How long a link that has ended may take to come back and power its cards off.
const CLEAN_UP_TIME: Duration = Duration::from_secs(3);

/// Opens the sessions of one link.
pub(super) struct Opener {
    pub(super) connector: Box<dyn Connector>,
    pub(super) settings: LinkSettings,
    pub(super) publisher: Publisher,
}

impl Opener {
    pub(super) async fn first(&self) -> Result<Connection> {
        let mut tries = Tries::new(self.settings.first_goal(), &self.settings);
        loop {
            let error = match self.open(&mut tries).await {
                Ok(opened) => match opened.info.slots.clone() {
                    Err(error) if !tries.retries.believes_lack_of_slots(&error) => {
                        opened.connection.close().await;
                        tries.pause_after(Failure::Noise, error).await?;
                        continue;
                    }
                    _ => return Ok(opened.publish()),
                },
                Err(error) => error,
            };
            tries.retries.handle_no_session();
            tries.pause_after(Failure::of(&error), error).await?;
        }
    }

    /// Tries until a session is as good as the last, or until another try would do harm.
    pub(super) async fn again(&self) -> Result<Connection> {
        let mut tries = Tries::new(Goal::NextSession, &self.settings);
        sleep_until(tries.retries.postpone(Instant::now())).await;
        loop {
            match self.open_as_before(&mut tries).await {
                Ok(opened) => return Ok(opened.publish()),
                Err(error) => tries.pause_after(Failure::of(&error), error).await?,
            }
        }
    }

    /// Opens one more session, if cards are still owed a power-off. Nothing of it is published.
    pub(super) async fn power_off_abandoned(&self) {
        let mut owed = self.publisher.abandoned_slots();
        if owed.is_empty() {
            return;
        }
        let clean_up = async {
            let mut tries = Tries::new(Goal::OnlySession, &self.settings);
            let Ok(Opened { mut connection, .. }) = self.open(&mut tries).await else { return };
            let commands = connection.commands();
            for slot in owed.clone() {
                let power_off = commands.insist_on_power_off(slot, AfterPowerOff::Release);
                if connection.run(power_off).await.is_ok() {
                    owed.retain(|&other| other != slot);
                }
            }
            connection.close().await;
        };
        let _ = timeout(CLEAN_UP_TIME, clean_up).await;
        for slot in owed {
            tracing::warn!(
                "the card in slot {slot} may still have power, as the reader cannot be told to \
                 cut it"
            );
        }
    }

    async fn open_as_before(&self, tries: &mut Tries<'_>) -> Result<Opened> {
        let before = self.publisher.read(|state| state.info.clone());
        let opened = self.open(tries).await?;
        if let Err(error) = check_is_as_good(&opened.info, &before) {
            opened.connection.close().await;
            return Err(error);
        }
        Ok(opened)
    }

    async fn open(&self, tries: &mut Tries<'_>) -> Result<Opened> {
        let mut setup = Setup::new(&*self.connector, &self.settings, &self.publisher);
        let opened = setup.open().await;
        tries.retries.handle_key(setup.key_outcome());
        tries.last_key = setup.key_outcome();
        opened
    }
}

/// A session that has lost its slots, or their sealing, would leave a service up and useless.
fn check_is_as_good(now: &LinkInfo, before: &LinkInfo) -> Result<()> {
    let is_sealed = |info: &LinkInfo| matches!(info.slots, Ok((_, Protection::Sealed)));
    if before.slots.is_err() {
        return Ok(());
    }
    now.slots.clone()?;
    if is_sealed(before) && !is_sealed(now) {
        return Err(ErrorKind::Protocol.with("the slots were sealed before, and now they are not"));
    }
    if before.check_apdus().is_ok() { now.check_apdus() } else { Ok(()) }
}

/// The tries at one session: it carries out the policy's decisions, and keeps the log.
struct Tries<'a> {
    retries: Retries,
    goal: Goal,
    settings: &'a LinkSettings,
    last_key: KeyOutcome,
    last_logged: Option<ErrorKind>,
}

impl<'a> Tries<'a> {
    fn new(goal: Goal, settings: &'a LinkSettings) -> Self {
        let retries = Retries::new(goal);
        Self { retries, goal, settings, last_key: KeyOutcome::NothingNew, last_logged: None }
    }

    /// Waits until it is time for the next try, or returns why there is none.
    async fn pause_after(&mut self, failure: Failure, error: Error) -> Result<()> {
        let Decision::TryAt(time) = self.retries.handle_failure(failure, Instant::now()) else {
            return Err(self.explain_end(error).of_link());
        };
        self.log(&error);
        sleep_until(time).await;
        Ok(())
    }

    fn explain_end(&self, error: Error) -> Error {
        if self.last_key != KeyOutcome::Unanswered || !self.retries.is_key_spent() {
            return error;
        }
        let index = self.settings.key_index;
        let message = format!(
            "the reader has not accepted the {index} key in three tries, and more could lock it"
        );
        ErrorKind::KeyRefused.because(message, error)
    }

    /// A failure of the same kind as the last is only logged in detail.
    fn log(&mut self, error: &Error) {
        let doing = match self.goal {
            Goal::NextSession => "cannot reconnect yet",
            Goal::AwaitedSession => "waiting for the reader",
            _ => return tracing::debug!("trying the reader again: {error}"),
        };
        let prefix = &self.settings.log_prefix;
        if self.last_logged == Some(error.kind()) {
            tracing::debug!("{prefix}{doing}: {error}");
        } else {
            tracing::warn!("{prefix}{doing}: {error}");
        }
        self.last_logged = Some(error.kind());
    }
}
