//! Runs the checks, and judges what they saw.

use std::time::Duration;

use cardbridge_runtime::{Instant, timeout};
use secure_msg::Protocol;

use super::authenticating::STUCK;
use super::checks::common::Check;
use super::finding::{Finding, Standing, Verdict};
use super::probe::Probe;
use super::readings::{Reading, Seen};
use super::stop::Stop;
use super::{checks, diagnosis, readings};
use crate::reader::options::Options;
use crate::transport::interface::Connector;
use crate::{Error, ErrorKind, Result};

/// One check has this many timeouts in all.
const CHECK_TIMEOUTS: u32 = 150;
/// One that sends long APDUs has this many, since a card at 9600 baud takes minutes over them.
const ECHO_CHECK_TIMEOUTS: u32 = 1500;

/// What a [`survey`] is to do. The default is every reading, and every check that any card allows.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Plan {
    /// If there are any, only the checks with one of these in their name run, and no reading is learnt.
    pub filters: Vec<String>,
    /// Send wrong keys even to a reader that is set to lock itself.
    pub risks_lock_out: bool,
    /// How long to keep a BLE link alive, to see whether the reader sleeps.
    pub sleep_watch: Option<Duration>,
    /// A card is in that answers each APDU with its data and `9000`, so the checks that need one run
    /// too. They fail if there is none.
    pub has_echo_card: bool,
}

/// What a [`survey`] tells as it goes.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// At most this many checks will run. It comes first.
    Planned(usize),
    /// A check has ended.
    Checked(&'a Finding),
    /// The reader locks itself after this many wrong keys. None has been sent yet.
    LockOut(u8),
}

/// All that was learnt of a reader. It holds no key.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Survey {
    /// The checks.
    pub findings: Vec<Finding>,
    /// What it does where the vendor's manual is silent.
    pub readings: Vec<Reading>,
    /// Its vendor, product, firmware and version, as far as it tells them.
    pub facts: Vec<(&'static str, String)>,
    /// How many APDUs were sent for a card. With none, the findings say nothing of the way to it.
    pub apdus_tried: usize,
}

/// Runs the checks whose names have one of `filters` in them, or all, and tells `progress` of each.
///
/// A check that fails is a [`Finding`], and no error.
///
/// # Errors
///
/// Only if nothing could be tested: [`Usage`](crate::ErrorKind::Usage) with no key or no such
/// check, and else as for [`Reader::open`](crate::Reader::open).
pub async fn run(
    connector: &dyn Connector,
    options: &Options,
    filters: &[String],
    mut progress: impl FnMut(&Finding),
) -> Result<Vec<Finding>> {
    let plan = Plan { filters: filters.into(), ..Plan::default() };
    let tell = |step: Progress<'_>| match step {
        Progress::Checked(finding) => progress(finding),
        Progress::Planned(_) => {}
        Progress::LockOut(tries) => {
            tracing::warn!("the reader locks itself after {tries} wrong keys, so it is sent none")
        }
    };
    Ok(run_checks(connector, options, &plan, tell).await?.0)
}

/// As [`run`], and then learns which reading of each unknown the reader follows.
///
/// # Errors
///
/// As for [`run`].
pub async fn survey(
    connector: &dyn Connector,
    options: &Options,
    plan: &Plan,
    progress: impl FnMut(Progress<'_>),
) -> Result<Survey> {
    let (findings, seen) = run_checks(connector, options, plan, progress).await?;
    let mut survey = Survey { findings, apdus_tried: seen.apdus_tried, ..Survey::default() };
    if plan.filters.is_empty()
        && let Some(key) = &options.link.key
        && let Some(&protocol) = seen.protocols.first()
    {
        let mut probe = Probe::new(connector, options, protocol, key.clone());
        probe.seals_ccid = seen.seals_ccid;
        survey.facts = readings::facts(&mut probe).await;
        survey.readings = readings::learn(&mut probe, &seen, plan.sleep_watch).await;
        probe.disconnect().await;
    }
    Ok(survey)
}

fn full_name(protocol: Protocol, check: &Check) -> String {
    format!("{protocol}.{}", check.name).to_lowercase()
}

async fn run_checks(
    connector: &dyn Connector,
    options: &Options,
    plan: &Plan,
    mut progress: impl FnMut(Progress<'_>),
) -> Result<(Vec<Finding>, Seen)> {
    let filters = &plan.filters;
    let mut lock_out = None;
    let mut seen = Seen {
        protocols: Vec::new(),
        seals_ccid: true,
        may_send_wrong_keys: true,
        first_states: None,
        apdus_tried: 0,
    };
    let key = options
        .link
        .key
        .clone()
        .ok_or_else(|| ErrorKind::Usage.with("the checks need the reader's key"))?;
    let mut findings = Vec::new();
    let mut absence = None;
    let planned = [Protocol::Direct, Protocol::Ccid].map(|protocol| {
        let is_wanted = |check: &&Check| {
            options.link.protocol.is_none_or(|only| only == protocol)
                && (protocol == Protocol::Direct || !check.is_for_direct_alone())
                && (plan.has_echo_card || !check.needs_echo_card())
                && (filters.is_empty()
                    || filters.iter().any(|part| full_name(protocol, check).contains(part)))
        };
        (protocol, checks::all().filter(is_wanted).collect::<Vec<_>>())
    });
    progress(Progress::Planned(planned.iter().map(|(_, wanted)| wanted.len()).sum()));
    for (protocol, wanted) in planned {
        if wanted.is_empty() {
            continue;
        }
        let mut probe = Probe::new(connector, options, protocol, key.clone());
        let missing = probe.look().await.map_err(Error::of_link)?;
        if missing.is_none() {
            seen.protocols.push(protocol);
            probe.learn_whether_ccid_is_sealed().await;
            seen.seals_ccid &= probe.seals_ccid;
            if lock_out.is_none()
                && let Some(tries) = readings::lock_out(&mut probe).await
            {
                lock_out = Some(tries);
                seen.may_send_wrong_keys = plan.risks_lock_out;
                progress(Progress::LockOut(tries));
            }
        }
        let mut is_diagnosed = false;
        let mut diagnosis = None;
        for check in wanted {
            let start = Instant::now();
            let result = match &missing {
                Some(_) if check.is_announced() => Err(Stop::NotAnnounced),
                Some(cause) => Err(Stop::Skip(format!("no {protocol}: {cause}"))),
                None if check.may_count_as_wrong_key() && !seen.may_send_wrong_keys => {
                    Err(Stop::Skip("the reader would lock itself".into()))
                }
                None => attempt(&mut probe, check, options).await,
            };
            // Such a check is listed only if it was asked for by name.
            if matches!(result, Err(Stop::NotAnnounced)) && filters.is_empty() {
                continue;
            }
            if matches!(result, Err(Stop::Seal(_))) && !is_diagnosed {
                is_diagnosed = true;
                diagnosis = diagnosis::diagnose(&mut probe).await;
            }
            let finding = judge(
                check,
                full_name(protocol, check),
                result,
                diagnosis.clone(),
                start.elapsed(),
            );
            progress(Progress::Checked(&finding));
            findings.push(finding);
        }
        probe.disconnect().await;
        seen.first_states = seen.first_states.or(probe.cards.first_states);
        seen.apdus_tried += probe.cards.apdus_tried;
        absence = absence.or(missing);
    }
    match absence {
        Some(cause) if seen.protocols.is_empty() => Err(cause.of_link()),
        _ if findings.is_empty() => Err(no_such_check(filters)),
        _ => Ok((findings, seen)),
    }
}

fn no_such_check(filters: &[String]) -> Error {
    ErrorKind::Usage.with(if filters.iter().any(|part| part.contains("echo")) {
        "no check has that in its name; those named echo run only if the card is said to echo"
    } else {
        "no check has that in its name"
    })
}

async fn attempt(probe: &mut Probe<'_>, check: &Check, options: &Options) -> Result<(), Stop> {
    let timeouts = if check.needs_echo_card() { ECHO_CHECK_TIMEOUTS } else { CHECK_TIMEOUTS };
    let limit = options.link.transport.timeout * timeouts;
    let result = timeout(limit, (check.run)(probe)).await;
    let result = result.unwrap_or_else(|_| Err(Stop::Broken(format!("it took over {limit:?}"))));
    if matches!(result, Err(Stop::Broken(_))) {
        probe.disconnect().await;
    }
    result
}

fn judge(
    check: &Check,
    name: String,
    result: Result<(), Stop>,
    diagnosis: Option<String>,
    time: Duration,
) -> Finding {
    let binds = matches!(check.standing, Standing::Vendor | Standing::Safety);
    let diagnosis = if matches!(result, Err(Stop::Seal(_))) { diagnosis } else { None };
    let (verdict, detail) = match result {
        Ok(()) => (Verdict::Pass, String::new()),
        Err(Stop::Limited(detail)) => (Verdict::Pass, detail),
        Err(Stop::Stuck) => (Verdict::Skip, STUCK.into()),
        Err(Stop::NotAnnounced) => (Verdict::Skip, "the reader does not announce it".into()),
        Err(Stop::Skip(detail)) => (Verdict::Skip, detail),
        Err(Stop::Differs(detail)) if !binds => (Verdict::Warn, detail),
        Err(Stop::Odd(detail)) => (Verdict::Warn, detail),
        Err(Stop::Differs(detail) | Stop::Broken(detail) | Stop::Seal(detail)) => {
            (Verdict::Fail, detail)
        }
    };
    Finding { name, rule: check.rule, standing: check.standing, verdict, detail, diagnosis, time }
}
