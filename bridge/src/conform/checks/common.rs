//! What the checks share.

use futures_util::future::BoxFuture;
use secure_msg::direct::{Status, class};
use secure_msg::{Protocol, ccid};

use crate::conform::finding::Standing;
use crate::conform::frames::Answer;
use crate::conform::probe::Probe;
use crate::conform::stop::{Result, Stop};

/// A class that the vendor's manual does not use.
pub(crate) const NO_CLASS: u8 = 0x33;

pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) standing: Standing,
    pub(crate) rule: &'static str,
    pub(crate) run: for<'a> fn(&'a mut Probe<'_>) -> BoxFuture<'a, Result>,
}

impl Check {
    /// Whether the rule is about something that CCID lacks.
    pub(crate) fn is_for_direct_alone(&self) -> bool {
        self.name.starts_with("event.") || self.is_announced()
    }

    /// Whether the rule binds only a reader that announces it.
    pub(crate) fn is_announced(&self) -> bool {
        self.name.starts_with("side-by-side.")
    }

    pub(crate) fn needs_echo_card(&self) -> bool {
        self.name.starts_with("echo.")
    }

    /// A reader may count an authentication that is left unfinished as a wrong key too.
    pub(crate) fn may_count_as_wrong_key(&self) -> bool {
        self.name.starts_with("auth.") && !["auth.proof", "auth.old-keys"].contains(&self.name)
    }
}

pub(super) fn require(holds: bool, otherwise: impl Into<String>) -> Result {
    if holds { Ok(()) } else { differs(otherwise) }
}

pub(super) fn differs(detail: impl Into<String>) -> Result {
    Err(Stop::Differs(detail.into()))
}

pub(super) fn require_status(answer: &Answer, expected: Status) -> Result {
    require(answer.status == expected, format!("the status is {}, not {expected}", answer.status))
}

/// A command that does no harm even if a reader runs it garbled: what it asks for is in its header.
pub(crate) fn harmless(probe: &mut Probe<'_>) -> Result<Vec<u8>> {
    Ok(match probe.protocol {
        Protocol::Direct => probe.command(class::ECHO, 0, &[0x5A; 40])?,
        _ => ccid::Message::new(ccid::kind::GET_SLOT_STATUS, 0, 1, &[]).encode()?,
    })
}

/// A session in which a sound command has worked, so that a refusal after it means something.
pub(super) async fn working_session(probe: &mut Probe<'_>) -> Result {
    probe.seal_up().await?;
    let command = harmless(probe)?;
    probe.exchange(&command).await.map(drop)
}

/// Any error status, silence or a dropped connection is a refusal.
pub(super) async fn require_refusal(
    probe: &mut Probe<'_>,
    wire: &[u8],
    what: &str,
) -> Result<Option<Answer>> {
    let answer = probe.provoke(wire).await?;
    require(!answer.as_ref().is_some_and(Answer::was_run), format!("the reader ran {what}"))?;
    Ok(answer)
}
