//! The fuzz targets, on their kept inputs and on a few seeded ones.

#[path = "../../fuzz/answers.rs"]
mod answers;
#[path = "../../fuzz/targets/mod.rs"]
mod targets;

use std::path::PathBuf;
use std::sync::Arc;

use cardbridge::Options;
use cardbridge::trace::{Detail, Recorder, Trace};

use crate::support::long_runs::sized;
use crate::support::pattern;
use crate::support::process::{cardbridge, run};

const INPUTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/inputs");

fn in_process() -> impl Iterator<Item = targets::Target> {
    targets::ALL.iter().copied().chain([answers::TARGET])
}

#[test]
fn every_kept_input_is_replayed() {
    for folder in std::fs::read_dir(INPUTS).unwrap() {
        let name = folder.unwrap().file_name();
        let is_replayed =
            name == "files" || name == "trace" || in_process().any(|(known, _)| name == known);
        assert!(is_replayed, "no test replays the inputs of {name:?}");
    }
}

/// Whatever a reader sends, its trace can be printed and converted.
#[test]
fn no_kept_or_seeded_input_spoils_a_trace() {
    let kept = kept("trace").map(|path| std::fs::read(path).unwrap());
    for input in kept.chain([pattern(1000, 7919)]) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("trace");
        let recorder = Recorder::new(Arc::new(Trace::create(&path, Detail::Data).unwrap()), 0);
        targets::on_virtual_clock(targets::link::run(
            &input,
            Options::default().observer(Arc::new(recorder)),
        ));
        run(cardbridge(&format!("trace {}", path.display()))).ok();
        run(cardbridge(&format!("trace {0} --pcapng {0}.pcapng", path.display()))).ok();
    }
}

fn kept(target: &str) -> impl Iterator<Item = PathBuf> {
    let folder = format!("{INPUTS}/{target}");
    std::fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path())
}

#[test]
fn no_kept_or_seeded_input_panics_or_hangs() {
    for (name, target) in in_process() {
        let kept = kept(name).map(|path| std::fs::read(path).unwrap());
        kept.chain((0..sized(50) as u32).map(|seed| pattern(1000, seed * 7919)))
            .for_each(|input| target(&input));
    }
}

#[test]
fn no_kept_file_makes_the_command_line_panic_or_print_a_control() {
    assert_ne!(kept("files").count(), 0);
    for path in kept("files") {
        for arguments in [
            "trace",
            "trace --json",
            "apdu --file",
            "info --key-file",
            "tls-se provision --admin-pin --pin-file",
            "tls-se provision --ca",
        ] {
            let mut command = cardbridge(&format!("--reader sim {arguments}"));
            command.arg(&path);
            let finished = run(command);
            let has_control = finished.out.contains(|c: char| c.is_control() && c != '\n');
            assert!((0..=3).contains(&finished.code) && !has_control, "{arguments} {path:?}");
        }
    }
}
