//! The commands, as a user or a script meets them.

use serde_json::{Value, json};

use crate::support::assert_has;
use crate::support::bench::wait_until;
use crate::support::process::{Process, Sim, cardbridge, run, with_file};

const KEY: &str = "00112233445566778899AABBCCDDEEFF";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn apdu_prints_a_line_per_response_and_any_status_is_success() {
    assert_eq!(
        run(cardbridge("--reader sim:echo apdu 8001000002cafe 0x80:01:00:00")).ok(),
        "CAFE9000\n9000\n"
    );
    assert_eq!(run(cardbridge("apdu 00EE0000 --reader sim")).ok(), "6D00\n");
    let json = run(cardbridge("--reader sim:empty+echo --json apdu 8001000001AA")).ok();
    assert_eq!(json.parse::<Value>().unwrap(), json!({ "data": "AA", "status": "9000" }));
    let hello = "--reader sim:tls-se,t0,role=client apdu 00D8000000";
    assert!(run(cardbridge(&format!("{hello} --raw"))).ok().starts_with("61"));
    assert!(run(cardbridge(hello)).ok().starts_with("1603"));
}

#[test]
fn key_files_are_read_as_people_save_them() {
    let sim = Sim::start(&format!("--card echo --user-key {KEY}"));
    let arguments = format!("--reader tcp:{} apdu 80010000 --key-file", sim.address);
    let commented = format!("\u{FEFF}# clé du lecteur\r\n\r\n{KEY}  # user\r\n");
    for content in [
        KEY.to_lowercase().into_bytes(),
        b"0x00,0x11,0x22,0x33 44:55:66:77\n8899aabb\rCCDDEEFF".to_vec(),
        [b"# cl\xE9\n", KEY.as_bytes()].concat(),
        utf16(&commented, u16::to_le_bytes),
        utf16(&commented, u16::to_be_bytes),
        utf16(KEY, u16::to_le_bytes),
        commented.into_bytes(),
        crate::support::hex(KEY),
    ] {
        assert_eq!(with_file(&arguments, &content).ok(), "9000\n");
    }
    for (content, message) in [
        (&KEY[..16], "is 16 bytes (32 hex digits), and this has 8"),
        ("", "and this has 0"),
        ("# key\n00112233445566778899AABBCCDDEEFG", "line 2: character 32 is not a hex digit"),
        (&KEY.repeat(200), "over the limit of 4 KiB"),
    ] {
        assert!(
            !with_file(&arguments, content.as_bytes()).fails(2, message).err.contains("00112233")
        );
    }
    run(sim.host("info")).fails(3, "refused the user key\nCheck --key-file");
    run(sim.host("--reader sim serve --listen 0"))
        .fails(3, "refused the user key\nCheck --key-file");
    run(sim.host("info --admin")).ok();
}

#[test]
fn a_script_is_read_whole_before_its_first_apdu() {
    let script = "# two\r\n80 01 00 00 01 AA\r\n\r\n8001000001BB # second\r\n";
    let arguments = "--reader sim:echo apdu --file";
    assert_eq!(with_file(arguments, &utf16(script, u16::to_le_bytes)).ok(), "AA9000\nBB9000\n");
    let bad = with_file(arguments, format!("{script}8001000002CC\n").as_bytes());
    assert_eq!(bad.fails(2, "line 5: its length bytes").out, "");
}

#[test]
fn nothing_falls_back_to_plain_by_itself() {
    let sim = Sim::start("--open --card echo");
    let keyless = |more| run(cardbridge(&format!("--reader tcp:{} {more}", sim.address)));
    keyless("apdu 80010000").fails(2, "--allow-plain");
    keyless("serve --listen 0").fails(2, "--allow-plain");
    assert_has(keyless("info").ok(), "Direct, plain, no key");
    assert_eq!(keyless("apdu 80010000 --allow-plain").ok(), "9000\n");
}

#[test]
fn info_tells_what_carries_the_apdus_and_escapes_names() {
    let sim = Sim::start("--stock --card tls-se,name=a\u{1b}[2J --card empty");
    assert_has(run(sim.host("info")).ok(), r#"slot 0    "a\x1B[2J""#);
    let info: Value = run(sim.host("info --json")).ok().parse().unwrap();
    assert_eq!(info["control"], json!({ "protocol": "direct", "protection": "sealed" }));
    assert_eq!(info["apdus"], json!({ "protocol": "ccid", "protection": "sealed" }));
    assert_eq!((&info["battery"], &info["slots"][1]["present"]), (&json!(87), &json!(false)));
    run(sim.host("--protocol direct apdu 80010000")).fails(1, "no APDU class");
}

#[test]
fn watch_prints_events_until_it_is_interrupted() {
    for protocol in ["direct", "ccid"] {
        let mut sim = Sim::start("--card echo");
        let mut watch =
            Process::start(&mut sim.host(&format!("watch --json --protocol {protocol}")));
        watch.err.line_with("watching");
        for (order, events) in [
            ("remove 0", &["removed"][..]),
            ("insert 0", &["inserted"]),
            ("restart", &["disconnected", "reconnected"]),
        ] {
            sim.order(order);
            for event in events {
                assert_eq!(
                    watch.out.next_line().unwrap().parse::<Value>().unwrap()["event"],
                    *event
                );
            }
        }
        watch.signal("INT");
        watch.wait().ok();
    }
}

#[test]
fn wrong_usage_names_the_cure() {
    for (arguments, code, message) in [
        ("--reader nfc info", 2, "write sim[:CARD]"),
        ("--reader tcp:4000 info", 2, "write tcp:HOST:PORT"),
        ("--reader sim:visa info", 2, "there is no such card"),
        ("--reader sim --slot 3 apdu 00A40400", 2, "there is no slot 3"),
        ("--reader sim apdu 00 A4 04 00", 2, "one quoted argument"),
        ("--reader sim --timeout 0 info", 2, "above 0"),
        ("--reader sim --slot 3 info", 2, "there is no slot 3"),
        ("--reader sim --key-file - info", 2, "stdin: a reader key is 16 bytes"),
        ("--reader sim --trace-data info", 2, "needs --trace FILE"),
        ("--reader sim connect 1 --metrics 0", 2, "need --listen"),
        ("--reader sim:empty apdu 00A40400", 1, "slot 0 has no card"),
    ] {
        run(cardbridge(arguments)).fails(code, message);
    }
}

#[test]
fn a_vpcd_slot_takes_a_card_that_runs_elsewhere() {
    let (mut front, mut back) =
        (Sim::start("--card vpcd,listen=127.0.0.1:0"), Sim::start("--card echo"));
    let port =
        front.process.out.line_with("waits for its card").rsplit(' ').next().unwrap().to_owned();
    let _bridge = Process::start(&mut back.host(&format!("pcsc --vpcd {port}")));
    let ask = || run(front.host("apdu 8001000002CAFE"));
    wait_until("the card is in", || ask().out == "CAFE9000\n");
    back.order("remove 0");
    wait_until("the card is out", || ask().err.contains("has no card"));
}

#[test]
fn a_pin_in_a_legacy_encoding_costs_no_try() {
    let arguments = "--reader sim tls-se provision --admin-pin --pin-file";
    with_file(arguments, b"caf\xE91234\n").fails(2, "save it as UTF-8");
    assert_eq!(with_file(arguments, b"00000000 # caf\xE9\n").ok(), "admin PIN accepted\n");
}

#[test]
fn only_the_links_own_failures_get_the_links_hints() {
    let sim = Sim::start("--card echo --fault drop,response,nth=7");
    run(sim.host("--timeout 1 apdu 80010000")).fails(1, "raise --timeout");
    let refused =
        with_file("--reader sim:scp03 scp03 info --master-key-file", KEY.repeat(2).as_bytes());
    assert!(!refused.fails(3, "not the card's SCP03 keys").err.contains("--key-file"));
}

#[test]
fn a_slow_card_does_not_hold_up_the_exit() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let line =
        format!("--reader sim:tls-se,handshake=100000 serve --trace {}", trace.path().display());
    let served = crate::support::tls::Served::start(cardbridge(&line));
    let _client = served.client();
    wait_until("the card works", || std::fs::read_to_string(&trace).unwrap().contains("more time"));
    served.stop();
}

#[cfg(unix)]
#[test]
fn a_service_that_is_blocked_on_its_output_ends_at_a_signal_and_fails() {
    use std::io::Read;
    use std::process::Stdio;

    let mut sim = Sim::start("--card echo");
    let mut watch =
        sim.host("watch").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    watch.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    // Its line is longer than a pipe holds.
    sim.order(&format!("event 5E 00 {}", "AB".repeat(60_000)));
    watch.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    run(crate::support::process::program(&format!("kill {}", watch.id()))).ok();
    wait_until("it has ended", || watch.try_wait().unwrap().is_some());
    assert_eq!(watch.wait().unwrap().code(), Some(1));
}
