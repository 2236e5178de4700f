//! The fuzz targets, on their kept inputs and on a few seeded ones.

#[path = "../../fuzz/targets/mod.rs"]
mod targets;

use std::path::PathBuf;

use crate::support::pattern;
use crate::support::process::{cardbridge, run};

fn kept(target: &str) -> impl Iterator<Item = PathBuf> {
    let folder = format!("{}/fuzz/inputs/{target}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path())
}

#[test]
fn no_kept_or_seeded_input_panics_or_hangs() {
    for (name, target) in targets::ALL {
        let kept = kept(name).map(|path| std::fs::read(path).unwrap());
        kept.chain((0..50).map(|seed| pattern(1000, seed * 7919))).for_each(|input| target(&input));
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
