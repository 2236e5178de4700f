//! Runs the target that `TARGET` names under libFuzzer.

#![no_main]

// The command line's file readers are no part of the library, so they are built in from its source.
#[path = "../../bridge/src/cli/certificates.rs"]
mod certificates;
mod files;
#[path = "../../bridge/src/cli/input.rs"]
mod input;
#[path = "../../bridge/src/cli/script.rs"]
#[expect(dead_code, reason = "a script is read and not sent")]
mod script;
mod targets;
#[path = "../../bridge/src/cli/trace/mod.rs"]
mod trace;

/// In place of the command line's: it prints nothing, and checks that a terminal could show it.
mod output {
    pub(crate) fn say(line: impl ToString) -> cardbridge::Result<()> {
        assert!(!line.to_string().contains(char::is_control));
        Ok(())
    }

    pub(crate) fn note(line: impl ToString) {
        let _ = say(line);
    }
}

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let mut all = targets::ALL.iter().chain(&files::ALL);
    all.find(|(known, _)| *known == name).expect("TARGET names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
