//! The result of a check.

use std::fmt;
use std::time::Duration;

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
        f.pad(match self {
            Self::Vendor => "vendor",
            Self::Safety => "safety",
            Self::Inferred => "inferred",
            Self::Ours => "ours",
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pass => "pass",
            Self::Warn => "warn",
            Self::Fail => "fail",
            Self::Skip => "skip",
        })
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
    /// What was seen. A check that passed has none, unless it met a limit of the reader's.
    pub detail: String,
    /// The known mistake that explains a failure.
    pub diagnosis: Option<String>,
    /// How long it took.
    pub time: Duration,
}
