//! A command keeps its session while nobody reads what it writes.

use std::fs::{self, File};
use std::io::Read;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::assert_has;
use crate::support::bench::wait_until;
use crate::support::process::{Sim, program, run};

/// Their answers, their log and their trace are each more than a pipe holds.
const APDUS: usize = 1000;

/// A reader that keeps a trace, and a folder with the file `script`.
struct Scene {
    sim: Sim,
    folder: TempDir,
}

impl Scene {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let script = format!("8001000080{}\n", "AB".repeat(128)).repeat(APDUS);
        fs::write(folder.path().join("script"), script).unwrap();
        let sim = Sim::start(&format!("--card echo --trace {}/seen", folder.path().display()));
        Self { sim, folder }
    }

    fn host(&self, arguments: &str) -> Command {
        let mut command = self.sim.host(arguments);
        command.current_dir(&self.folder).stdin(Stdio::null()).stdout(Stdio::piped());
        command
    }

    fn count_seen(&self, what: &str) -> usize {
        fs::read_to_string(self.folder.path().join("seen")).unwrap().matches(what).count()
    }

    /// An idle link sends one every five seconds.
    fn wait_for_keep_alive(&self) {
        let before = self.count_seen("PING_EVENT");
        wait_until("a keep-alive comes", || self.count_seen("PING_EVENT") > before);
    }

    fn wait_for_apdus(&self) {
        wait_until("APDUs come", || self.count_seen("XfrBlock") > 0);
    }
}

fn answers_of(apdu: Child) -> usize {
    let output = apdu.wait_with_output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .filter(|line| line.ends_with("AB9000"))
        .count()
}

#[test]
fn a_script_waits_for_its_stdout_or_its_log() {
    let runs = ["apdu --file script", "apdu --file script -vv"].map(|line| {
        let scene = Scene::new();
        let apdu = scene.host(line).stderr(Stdio::piped()).spawn().unwrap();
        (scene, apdu)
    });
    std::thread::scope(|threads| {
        for (scene, apdu) in runs {
            threads.spawn(move || {
                scene.wait_for_apdus();
                scene.wait_for_keep_alive();
                assert!(scene.count_seen("XfrBlock") < APDUS);
                assert_eq!(answers_of(apdu), APDUS);
            });
        }
    });
}

#[test]
fn watch_goes_on_while_its_stdout_and_its_trace_are_unread() {
    let mut scene = Scene::new();
    let fifo = scene.folder.path().join("fifo");
    run(program(&format!("mkfifo {}", fifo.display()))).ok();
    let mut watch =
        scene.host("watch --trace fifo --trace-data").stderr(Stdio::piped()).spawn().unwrap();
    let mut trace = File::open(fifo).unwrap();
    watch.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    // Its line is longer than a pipe holds.
    let data = "AB".repeat(60_000);
    scene.sim.order(&format!("event 5E 00 {data}"));
    watch.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    scene.wait_for_keep_alive();

    let traced = std::thread::spawn(move || std::io::read_to_string(&mut trace).unwrap());
    let mut line = vec![0; data.len()];
    watch.stdout.as_mut().unwrap().read_exact(&mut line).unwrap();
    run(program(&format!("kill {}", watch.id()))).ok();
    assert!(watch.wait_with_output().unwrap().status.success());
    assert_has(traced.join().unwrap(), "PING_EVENT");
}
