//! Runs the target that `TARGET` names under libFuzzer.

#![no_main]

// The command line's file readers are no part of the library, so they are built in from its source.
#[path = "../../bridge/src/cli/io"]
mod io {
    pub(crate) mod certificates;
    pub(crate) mod input;
    pub(crate) mod key_set;
    mod pem;
    #[expect(dead_code, reason = "a script is read and not sent")]
    pub(crate) mod script;

    /// In place of the command line's, which draws on a terminal.
    pub(crate) mod progress {
        pub(crate) fn show(_: impl ToString) {}
    }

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
