//! Runs the target that `TARGET` names under libFuzzer.

#![no_main]

mod io {
    /// In place of the command line's: it prints nothing, and checks that a terminal could show it.
    pub(crate) mod output {
        pub(crate) fn say(line: impl ToString) -> cardbridge::Result<()> {
            assert!(!line.to_string().contains(char::is_control));
            Ok(())
        }

        pub(crate) fn note(line: impl ToString) {
            let _ = say(line);
        }
    }
}
// The printing of a trace is no part of the library, so it is built in from its source.
#[path = "../../bridge/src/cli/commands/trace.rs"]
mod trace;

mod answers;
mod files;
mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let mut all = targets::ALL.iter().chain(&files::ALL).chain([&answers::TARGET]);
    all.find(|(known, _)| *known == name).expect("TARGET names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
