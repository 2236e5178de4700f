//! Learns what a reader does where the vendor's manual is silent.

use std::time::Duration;

use cardbridge_runtime::Instant;
use secure_msg::auth::{self, AwaitProof};
use secure_msg::ccid::Icc;
use secure_msg::direct::{Status, class, control, item, protocol, register};
use secure_msg::{Key, KeyIndex, Protocol};

use super::authenticating::STUCK;
use super::checks::common::NO_CLASS;
use super::probe::Probe;
use super::stop::{Result, Stop};
use crate::printable;
use crate::system::{LONGEST_WAIT, random};

const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// What a reader does about one thing that the vendor's manual leaves open.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// A short name, such as `short-writes`.
    pub name: &'static str,
    /// What is not known.
    pub question: &'static str,
    /// `yes`, `no` or a status in hex, perhaps with a reason after a colon; or `unknown:` and why.
    pub answer: String,
}

/// What the checks have shown already.
pub(super) struct Seen {
    pub(super) protocols: Vec<Protocol>,
    pub(super) seals_ccid: bool,
    pub(super) may_send_wrong_keys: bool,
    /// Each slot's state, before any check powered a card on or off.
    pub(super) first_states: Option<Vec<Icc>>,
    pub(super) apdus_tried: usize,
}

pub(super) async fn learn(
    probe: &mut Probe<'_>,
    seen: &Seen,
    sleep_watch: Option<Duration>,
) -> Vec<Reading> {
    let first = probe.protocol;
    let mut readings = Vec::new();
    macro_rules! learn {
        ($name:literal, $question:literal, $answer:expr) => {
            let answer = $answer.unwrap_or_else(unknown);
            readings.push(Reading { name: $name, question: $question, answer });
            probe.end_sessions().await;
            probe.protocol = first;
        };
    }
    learn!(
        "short-writes",
        "Does it join BLE writes of under 512 bytes?",
        joins_writes(probe).await
    );
    learn!(
        "new-session",
        "Does it take a plain AUTHENTICATE in a sealed session?",
        takes_new_session(probe).await
    );
    learn!("unknown-class", "Which status does an unknown class get?", unknown_class(probe).await);
    learn!("wrong-key", "Which status does a wrong key get?", wrong_key(probe, seen).await);
    learn!(
        "two-sessions",
        "Can Direct and CCID have a session at once?",
        has_two_sessions(probe, seen).await
    );
    learn!(
        "sealed-ccid",
        "Is CCID sealed on a serial line or a network?",
        seals_ccid(probe, seen).await
    );
    learn!("auto-power", "Does it power a card by itself?", powers_cards(seen));
    learn!("sleeps", "Does it sleep in spite of a keep-alive?", sleeps(probe, sleep_watch).await);
    readings
}

/// After how many wrong answers the key in use is locked, if the reader says that it ever is.
pub(super) async fn lock_out(probe: &mut Probe<'_>) -> Option<u8> {
    let value = read(probe, control::READ_REGISTER, &register::LOCK_OUT.to_be_bytes()).await?;
    let both = value.get(1)?;
    let tries =
        if probe.options.link.key_index == KeyIndex::Admin { both >> 4 } else { both & 0x0F };
    (tries > 0).then_some(tries)
}

/// The serial number is left out, as a report is meant to be passed on.
pub(super) async fn facts(probe: &mut Probe<'_>) -> Vec<(&'static str, String)> {
    let mut facts = Vec::new();
    for (name, item) in [
        ("vendor", item::VENDOR),
        ("product", item::PRODUCT),
        ("firmware", item::FIRMWARE_NAME),
        ("revision", item::FIRMWARE),
        ("version", item::VERSION),
    ] {
        if let Some(text) = read(probe, control::GET_DATA, &[item]).await {
            facts.push((name, printable(&text)));
        }
    }
    facts
}

async fn read(probe: &mut Probe<'_>, code: u8, data: &[u8]) -> Option<Vec<u8>> {
    probe.authenticate().await.ok()?;
    let answer = probe.ask(class::CONTROL, code, data).await.ok()?;
    (answer.status == Status::DONE).then_some(answer.data)
}

fn unknown(stop: Stop) -> String {
    match stop {
        Stop::NotAnnounced => "unknown".into(),
        Stop::Stuck => format!("unknown: {STUCK}"),
        Stop::Skip(why)
        | Stop::Limited(why)
        | Stop::Differs(why)
        | Stop::Odd(why)
        | Stop::Broken(why)
        | Stop::Seal(why) => format!("unknown: {why}"),
    }
}

fn require(holds: bool, otherwise: &str) -> Result {
    if holds { Ok(()) } else { Err(Stop::Skip(otherwise.into())) }
}

fn yes_if(holds: bool) -> Result<String> {
    Ok(if holds { "yes" } else { "no" }.into())
}

async fn require_ble(probe: &mut Probe<'_>) -> Result {
    require(probe.wire().await?.capabilities.long_write_size.is_some(), "it is not on BLE")
}

async fn joins_writes(probe: &mut Probe<'_>) -> Result<String> {
    require_ble(probe).await?;
    probe.authenticate().await?;
    let ping = probe.command(class::PROTOCOL, protocol::PING, &[])?;
    let via = probe.protocol;
    let wire = probe.seal(&ping);
    probe.wire().await?.send_in_parts(via, &wire, 20).await?;
    let response = probe.response_within(probe.options.link.transport.timeout).await;
    yes_if(matches!(response, Ok(Some(frame)) if via.is_sealed(&frame)))
}

async fn takes_new_session(probe: &mut Probe<'_>) -> Result<String> {
    match probe.seal_up().await {
        Err(Stop::Stuck) => Ok("no".into()),
        Err(other) => Err(other),
        Ok(()) => yes_if(authenticates_at_once(probe).await?),
    }
}

/// One try on the connection as it is, where `Probe::authenticate` would make a new one.
async fn authenticates_at_once(probe: &mut Probe<'_>) -> Result<bool> {
    probe.sealer = None;
    let request = probe.command(
        class::PROTOCOL,
        protocol::AUTHENTICATE,
        &auth::request(probe.options.link.key_index),
    )?;
    let Ok(Some(challenge)) = probe.provoke(&request).await else { return Ok(false) };
    let Ok((_, answer)) = AwaitProof::new(&probe.key, random()?, &challenge.data) else {
        return Ok(false);
    };
    Ok(probe.ask(class::PROTOCOL, protocol::FOLLOWING, &answer).await?.status == Status::DONE)
}

async fn unknown_class(probe: &mut Probe<'_>) -> Result<String> {
    probe.authenticate().await?;
    Ok(format!("{:02X}", probe.ask(NO_CLASS, 0, &[]).await?.status.0))
}

async fn wrong_key(probe: &mut Probe<'_>, seen: &Seen) -> Result<String> {
    require(seen.may_send_wrong_keys, "the reader would lock itself")?;
    let challenge = probe.raw_challenge().await?;
    let (_, answer) = AwaitProof::new(&Key::new(random()?), random()?, &challenge.data)?;
    Ok(format!("{:02X}", probe.ask(class::PROTOCOL, protocol::FOLLOWING, &answer).await?.status.0))
}

async fn has_two_sessions(probe: &mut Probe<'_>, seen: &Seen) -> Result<String> {
    require(seen.protocols.len() == 2, "only one protocol was tried")?;
    probe.authenticate().await?;
    let direct = probe.sealer.take();
    probe.wire().await?.open(Protocol::Ccid).await?;
    probe.protocol = Protocol::Ccid;
    let has_second_session = authenticates_at_once(probe).await?;
    if !has_second_session {
        return Ok("no: it refuses the second".into());
    }
    probe.protocol = Protocol::Direct;
    probe.sealer = direct;
    match probe.ask(class::PROTOCOL, protocol::PING, &[]).await {
        Ok(_) => Ok("yes".into()),
        Err(_) => Ok("no: the second ends the first".into()),
    }
}

async fn seals_ccid(probe: &mut Probe<'_>, seen: &Seen) -> Result<String> {
    require(probe.wire().await?.capabilities.may_not_seal_ccid, "it is on neither")?;
    require(seen.protocols.contains(&Protocol::Ccid), "CCID was not tried")?;
    yes_if(seen.seals_ccid)
}

/// The checks leave each card off, so the answer is about a card that was put in just before they ran.
fn powers_cards(seen: &Seen) -> Result<String> {
    let cards =
        seen.first_states.as_ref().ok_or_else(|| Stop::Skip("no slot was reached".into()))?;
    require(cards.iter().any(|&icc| icc != Icc::Absent), "no card is in")?;
    Ok(if cards.contains(&Icc::Active) {
        "yes: unless an earlier host left the card powered"
    } else {
        "no: unless an earlier host powered the card off"
    }
    .into())
}

async fn sleeps(probe: &mut Probe<'_>, watch: Option<Duration>) -> Result<String> {
    require_ble(probe).await?;
    let watch = watch.ok_or_else(|| Stop::Skip("it was not watched".into()))?.min(LONGEST_WAIT);
    probe.authenticate().await?;
    let start = Instant::now();
    while start.elapsed() < watch {
        probe.ask(class::PROTOCOL, protocol::PING, &[]).await?;
        probe.response_within(KEEP_ALIVE.min(watch)).await?;
        if probe.wire().await?.is_asleep() {
            return Ok(format!("yes: within {} s", start.elapsed().as_secs()));
        }
    }
    Ok(format!("no: not in {watch:?}"))
}
