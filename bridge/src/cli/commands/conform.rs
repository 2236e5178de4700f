//! `conform`: runs the firmware checks, and prints what they found.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cardbridge::conform::{self, Finding, Plan, Progress, Survey, Verdict};
use cardbridge::files::text::bad;
use cardbridge::{ErrorKind, Result, Selector};
use cardbridge_trace::overwriting;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::context::Context;
use crate::io::output::{note, say, table};
use crate::io::progress;
use crate::io::values::seconds;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Run only the checks with this in their name, such as auth or direct.tamper.mac
    #[arg(long, value_name = "TEXT")]
    filter: Vec<String>,
    /// A card that is in returns each APDU's data, as the simulator's echo card does: check every
    /// APDU case and size too
    #[arg(long)]
    echo_card: bool,
    /// Send wrong keys even to a reader that is set to lock itself after some
    #[arg(long)]
    risk_lock_out: bool,
    /// Keep a BLE link alive this long, to learn whether the reader sleeps all the same
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    watch_sleep: Option<Duration>,
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let selector: Selector = context.selector()?.parse()?;
    let key = context.key()?.or(selector.default_key()).ok_or_else(|| {
        ErrorKind::Usage.with("the checks need the reader's key: give --key-file or CARDBRIDGE_KEY")
    })?;
    let options =
        context.options()?.key(key).timeout(context.timeout.unwrap_or(Duration::from_secs(2)));
    let junit = arguments.junit.as_deref().map(create_junit).transpose()?;
    let connector = selector.connector(&options).await?;
    let checked = AtomicUsize::new(0);
    let progress = |progress: Progress<'_>| match progress {
        Progress::Checked(finding) => {
            let count = checked.fetch_add(1, Ordering::Relaxed) + 1;
            let line = format!("check {count}: {} {}", finding.verdict, finding.name);
            tracing::debug!("{line}");
            progress::show(line);
        }
        Progress::LockOut(tries) => note(format_args!(
            "warning: this reader locks itself after {tries} wrong keys. {}",
            if arguments.risk_lock_out {
                "They are sent all the same."
            } else {
                "The checks that send some are skipped, unless you add --risk-lock-out."
            }
        )),
        _ => {}
    };
    let mut plan = Plan::default();
    plan.filters = arguments.filter.clone();
    plan.risks_lock_out = arguments.risk_lock_out;
    plan.sleep_watch = arguments.watch_sleep;
    plan.has_echo_card = arguments.echo_card;
    let survey = conform::survey(&connector, &options, &plan, progress).await?;
    let Survey { findings, readings, apdus_tried, .. } = &survey;
    let caveat = survey.caveat();
    if let Some(file) = junit {
        let written = as_junit(findings, *apdus_tried, caveat.as_deref()).serialize(file);
        written
            .map_err(|cause| ErrorKind::Io.with(format!("cannot write the JUnit file: {cause}")))?;
    }
    if context.json {
        say(survey.report(selector.to_string().split(':').next().unwrap_or_default()))?;
    } else {
        print_table(findings)?;
        if !readings.is_empty() {
            say("\nWhere the vendor's manual is silent:")?;
            table(
                readings
                    .iter()
                    .map(|reading| [reading.question.into(), reading.answer.clone()])
                    .collect(),
            )?;
        }
        say("")?;
        if let Some(caveat) = caveat {
            say(caveat)?;
        }
        say(Verdict::ALL.map(|verdict| format!("{} {verdict}", survey.count(verdict))).join(", "))?;
    }
    match survey.count(Verdict::Fail) {
        0 => Ok(()),
        failed => {
            Err(ErrorKind::Protocol.with(format!("{failed} of {} checks failed", findings.len())))
        }
    }
}

fn create_junit(path: &Path) -> Result<File> {
    let is_junit = |start: &[u8]| String::from_utf8_lossy(start).contains("<testsuite");
    overwriting::check(path, "JUnit report", is_junit)
        .map_err(|cause| bad(path.display(), cause))?;
    File::create(path).map_err(|cause| bad(path.display(), cause))
}

fn print_table(findings: &[Finding]) -> Result<()> {
    let mut rows = vec![["RESULT", "CHECK", "STANDING", "RULE"].map(String::from)];
    for Finding { verdict, name, standing, rule, detail, .. } in findings {
        rows.push([verdict.to_string(), name.clone(), standing.to_string(), (*rule).into()]);
        if !detail.is_empty() {
            rows.push([String::new(), String::new(), String::new(), format!("> {detail}")]);
        }
    }
    table(rows)?;
    let mut diagnoses: Vec<_> =
        findings.iter().filter_map(|finding| finding.diagnosis.as_ref()).collect();
    diagnoses.dedup();
    diagnoses.iter().try_for_each(|diagnosis| say(format_args!("\nDiagnosis: {diagnosis}")))
}

fn as_junit(findings: &[Finding], apdus_tried: usize, caveat: Option<&str>) -> Report {
    let mut suite = TestSuite::new("cardbridge conform");
    suite.add_property(("apdus_tried", apdus_tried.to_string().as_str()));
    if let Some(caveat) = caveat {
        suite.set_system_out(caveat);
    }
    for finding in findings {
        let Finding { name, rule, standing, detail, .. } = finding;
        let diagnosis =
            finding.diagnosis.as_ref().map_or(String::new(), |text| format!(" Diagnosis: {text}"));
        let mut status = match finding.verdict {
            Verdict::Fail => TestCaseStatus::non_success(NonSuccessKind::Failure),
            Verdict::Skip => TestCaseStatus::skipped(),
            _ => TestCaseStatus::success(),
        };
        status.set_message(format!("{detail}{diagnosis}"));
        let mut case = TestCase::new(name, status);
        case.set_classname(name.split('.').next().unwrap_or_default()).set_time(finding.time);
        case.set_system_out(format!("{}: {rule} ({standing}). {detail}", finding.verdict));
        suite.add_test_case(case);
    }
    let mut report = Report::new("cardbridge");
    report.add_test_suite(suite);
    report
}
