//! No file is overwritten but an earlier one of the same kind.

use std::fs;

use crate::support::ZERO_KEY;
use crate::support::process::{cardbridge, run};

#[test]
fn a_key_file_is_never_overwritten_and_an_earlier_output_is() {
    let folder = tempfile::tempdir().unwrap();
    let run_there = |line: &str| {
        let mut command = cardbridge(line);
        command.current_dir(&folder);
        run(command)
    };
    run_there("--reader sim info --trace source").ok();
    for (line, name) in [
        ("--reader sim conform --filter direct.auth --junit out", "out"),
        ("--reader sim info --trace out", "out"),
        ("trace source --pcapng out", "out"),
        ("man .", "cardbridge-apdu.1"),
    ] {
        let path = folder.path().join(name);
        fs::write(&path, ZERO_KEY).unwrap();
        run_there(line).fails(2, "so it is not overwritten");
        assert_eq!(fs::read_to_string(&path).unwrap(), ZERO_KEY);
        fs::write(&path, "").unwrap();
        for _ in 0..2 {
            run_there(line).ok();
            assert!(path.metadata().unwrap().len() > 0, "{line}");
        }
    }
}
