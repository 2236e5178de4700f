//! `pcsc install`, into folders of the test's own.

use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

use crate::support::process::{Process, cardbridge, run};

fn install(folder: &TempDir, options: &str) -> Command {
    std::fs::write(folder.path().join("driver"), "code").unwrap();
    let line =
        format!("pcsc install --driver @/driver --config-dir @/conf --library-dir @/lib {options}");
    cardbridge(&line.replace('@', folder.path().to_str().unwrap()))
}

/// Each entry's file name, and the device that it names.
fn entries(folder: &TempDir) -> Vec<String> {
    let describe = |file: std::fs::DirEntry| {
        let text = std::fs::read_to_string(file.path()).unwrap();
        let device = text.lines().find_map(|line| line.strip_prefix("DEVICENAME ")).unwrap();
        format!("{} {device}", file.file_name().display())
    };
    let mut entries: Vec<_> =
        folder.path().join("conf").read_dir().unwrap().flatten().map(describe).collect();
    entries.sort();
    entries
}

#[test]
fn each_socket_has_one_entry_whatever_its_file_is_called() {
    let folder = tempfile::tempdir().unwrap();
    for (socket, cards) in [
        ("/run/a/p.sock", "echo"),
        ("/run/b/p.sock", "echo"),
        ("/run/a/p.other", "echo"),
        ("/run/a/../b/p.sock", "echo"),
        ("/run/b/p.sock", "echo+echo"),
    ] {
        run(install(&folder, &format!("--reader sim:{cards} --socket {socket}"))).ok();
    }
    let expected = [
        "cardbridge-p /run/a/p.sock:1",
        "cardbridge-p-2 /run/b/p.sock:2",
        "cardbridge-p-3 /run/a/p.other:1",
    ];
    assert_eq!(entries(&folder), expected);
}

#[test]
fn a_signal_before_anything_is_installed_is_no_success() {
    for (name, number) in [("INT", libc::SIGINT), ("TERM", libc::SIGTERM)] {
        let (folder, silent) =
            (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let options = format!("--timeout 100 --reader tcp:{}", silent.local_addr().unwrap());
        let installing = Process::start(&mut install(&folder, &options));
        let _connection = silent.accept().unwrap();
        installing.signal(name);
        assert_eq!(installing.wait().code, -number);
        assert!(!folder.path().join("conf").exists());
    }
}
