//! `control`, `key`, tag events, and the generated manual.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::{Value, json};

use crate::support::process::{Process, Sim, cardbridge, run};
use crate::support::tls::back_end;
use crate::support::{ZERO_KEY, assert_has};

#[test]
fn each_control_has_its_effect() {
    for protocol in ["direct", "ccid"] {
        let mut sim = Sim::start("");
        for (arguments, printed, effect) in [
            ("led #10ff00", "", Some("led 10FF00")),
            ("buzzer 300", "", Some("buzzer 300 ms")),
            ("wink", "", Some("wink")),
            ("battery", "87\n", None),
            ("write-register 0x2A0 C0FFEE --admin", "", Some("register 02A0 = C0FFEE")),
            ("read-register 02a0", "C0FFEE\n", None),
            ("raw 58 20 80", "00 01\n", None),
            ("reset", "", Some("restart")),
        ] {
            assert_eq!(
                run(sim.host(&format!("--protocol {protocol} control {arguments}"))).ok(),
                printed
            );
            assert_eq!(effect.and_then(|_| sim.process.out.next_line()).as_deref(), effect);
        }
        run(sim.host("control write-register 1 00")).fails(1, "admin key");
        run(sim.host("control raw 00 0A 0100")).fails(2, "belongs to the link");
        assert_eq!(run(sim.host("control raw 77 00")).fails(1, "FA").out, "FA\n");
    }
}

#[test]
fn watch_decodes_tag_events() {
    let mut sim = Sim::start("");
    let mut watch = Process::start(&mut sim.host("watch --json"));
    watch.err.line_with("watching");
    sim.order("event 5B B0 C10480010100C20404A1B2C3\nevent 5B B1 C00107\nevent 5B B0 C2FF");
    let mut next = || watch.out.next_line().unwrap().parse::<Value>().unwrap();
    assert_eq!(next(), json!({ "event": "tag-read", "info": "80010100", "id": "04A1B2C3" }));
    assert_eq!(next(), json!({ "event": "tag-removed", "index": "07" }));
    assert_eq!(next()["data"], "C2FF");
}

#[test]
fn a_key_is_generated_once_and_changed_with_proof() {
    let (folder, sim) = (tempfile::tempdir().unwrap(), Sim::start(""));
    let file = folder.path().join("user.key");
    let path = file.display();
    run(cardbridge(&format!("key generate {path}"))).ok();
    let key = std::fs::read(&file).unwrap();
    assert!(crate::support::is_private(&file));
    run(cardbridge(&format!("key generate {path}"))).fails(2, "never overwritten");
    assert_has(
        run(sim.host(&format!("key change user --new-key-file {path} --json"))).ok(),
        "has proved it\"}",
    );
    assert_eq!(std::fs::read(&file).unwrap(), key);
    run(sim.host("info")).fails(3, "refused");
    run(sim.host(&format!("info --key-file {path}"))).ok();
    run(sim.host(&format!("key change admin --key-file {path} --new-key-file {path}.2")))
        .fails(3, "admin key: give that one with --key-file\n");
}

#[test]
fn a_link_cut_during_a_key_change_leaves_both_keys_and_a_way_to_tell() {
    let (folder, mut sim) = (tempfile::tempdir().unwrap(), Sim::start(""));
    let reader = sim.address.clone();
    let cutter = back_end(move |mut host| {
        let mut reader = TcpStream::connect(&reader).unwrap();
        let (mut from, mut to) = (reader.try_clone().unwrap(), host.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        let mut frame = [0; 256];
        while let Ok(len @ 1..) = host.read(&mut frame) {
            // CHANGE_KEY is the only sealed command of class 00 that has two blocks.
            if frame[1..5] == [0x20, 0, 0, 39] {
                host.shutdown(Shutdown::Both).unwrap();
            }
            reader.write_all(&frame[..len]).unwrap();
        }
        reader.shutdown(Shutdown::Write).unwrap();
    });
    let path = folder.path().join("new.key").display().to_string();
    let mut change =
        cardbridge(&format!("--reader tcp:{cutter} key change admin --new-key-file {path}"));
    change.env("CARDBRIDGE_KEY", ZERO_KEY);
    assert_has(run(change).fails(1, "Keep both").err, &format!("--key-file {path} --admin info"));
    sim.process.out.line_with("admin key changed");
    run(sim.host(&format!("--key-file {path} --admin info"))).ok();
}

#[test]
fn completions_and_the_man_page_follow_the_arguments() {
    for command in ["completions bash", "completions zsh", "completions fish", "man"] {
        assert_has(run(cardbridge(command)).ok().replace('\\', ""), "allow-plain");
    }
}
