//! Tests a reader's firmware against the rules of its protocols.
//!
//! It sends wrong keys and damaged frames. It changes no key or register, and powers no card.

mod checks;
mod diagnosis;
mod probe;

use std::fmt;
use std::time::Duration;

use secure_msg::Protocol;
use tokio::time::{Instant, timeout};

use crate::transport::Connector;
use crate::{Error, ErrorKind, Options, Result};
use checks::Check;
use probe::{Probe, Stop};

/// One check has this many timeouts in all.
const CHECK_TIMEOUTS: u32 = 150;

/// Where a rule comes from, which decides what breaking it means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// The vendor's manual, or the CCID specification. Breaking it fails.
    Vendor,
    /// Breaking it is plainly unsafe, and fails.
    Safety,
    /// Our reading where the vendor is silent. A difference is a warning.
    Inferred,
    /// This project's own choice. A difference is a warning.
    Ours,
}

/// How a check ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The rule holds.
    Pass,
    /// The reader differs from a rule that is not the vendor's.
    Warn,
    /// The reader breaks a rule, hangs, babbles or vanishes.
    Fail,
    /// The reader lacks the feature.
    Skip,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The result of one check.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Finding {
    /// Its protocol and its name, such as `direct.auth.wrong-key`.
    pub name: String,
    /// The rule.
    pub rule: &'static str,
    /// Where the rule comes from.
    pub standing: Standing,
    /// How it ended.
    pub verdict: Verdict,
    /// What was seen, unless it passed.
    pub detail: String,
    /// The known mistake that explains a failure.
    pub diagnosis: Option<String>,
    /// How long it took.
    pub time: Duration,
}

/// Runs the checks whose names have one of `filters` in them, or all, and tells `progress` of each.
///
/// An error means that nothing could be tested: no such check, no reader, or a refused key.
pub async fn run(
    connector: &dyn Connector,
    options: &Options,
    filters: &[String],
    mut progress: impl FnMut(&Finding),
) -> Result<Vec<Finding>> {
    let key = options
        .key
        .clone()
        .ok_or_else(|| ErrorKind::Usage.with("the checks need the reader's key"))?;
    let (mut findings, mut absence) = (Vec::new(), None);
    let mut is_any_there = false;
    for protocol in [Protocol::Direct, Protocol::Ccid] {
        let name = |check: &Check| format!("{protocol}.{}", check.name).to_lowercase();
        let is_wanted = |check: &Check| {
            options.protocol.is_none_or(|only| only == protocol)
                && (protocol == Protocol::Direct || !check.name.starts_with("event."))
                && (filters.is_empty() || filters.iter().any(|part| name(check).contains(part)))
        };
        let wanted: Vec<_> = checks::all().filter(|check| is_wanted(check)).collect();
        if wanted.is_empty() {
            continue;
        }
        let mut probe = Probe::new(connector, options, protocol, key.clone());
        let missing = probe.look().await.map_err(Error::of_link)?;
        is_any_there |= missing.is_none();
        let mut diagnosis = None;
        for check in wanted {
            let start = Instant::now();
            let result = match &missing {
                Some(cause) => Err(Stop::Skip(format!("no {protocol}: {cause}"))),
                None => attempt(&mut probe, check, options).await,
            };
            if matches!(result, Err(Stop::Seal(_))) && diagnosis.is_none() {
                diagnosis = Some(diagnosis::diagnose(&mut probe).await);
            }
            let finding =
                judge(check, name(check), result, diagnosis.clone().flatten(), start.elapsed());
            progress(&finding);
            findings.push(finding);
        }
        probe.disconnect().await;
        absence = absence.or(missing);
    }
    match absence {
        Some(cause) if !is_any_there => Err(cause.of_link()),
        _ if findings.is_empty() => Err(ErrorKind::Usage.with("no check has that in its name")),
        _ => Ok(findings),
    }
}

async fn attempt(probe: &mut Probe<'_>, check: &Check, options: &Options) -> Result<(), Stop> {
    let limit = options.timeout * CHECK_TIMEOUTS;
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
    let diagnosis = diagnosis.filter(|_| matches!(result, Err(Stop::Seal(_))));
    let (verdict, detail) = match result {
        Ok(()) => (Verdict::Pass, String::new()),
        Err(Stop::Skip(detail)) => (Verdict::Skip, detail),
        Err(Stop::Differs(detail)) if !binds => (Verdict::Warn, detail),
        Err(Stop::Odd(detail)) => (Verdict::Warn, detail),
        Err(Stop::Differs(detail) | Stop::Broken(detail) | Stop::Seal(detail)) => {
            (Verdict::Fail, detail)
        }
    };
    Finding { name, rule: check.rule, standing: check.standing, verdict, detail, diagnosis, time }
}
