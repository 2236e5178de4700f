//! Scripts as other tools write them, and cards that only announce their answers.

use crate::support::process::{Finished, Sim, cardbridge, run, with_file};

fn on_echo_card(script: &str) -> Finished {
    with_file("--reader sim:echo apdu --file", script.as_bytes())
}

#[test]
fn each_tools_forms_send_the_same_apdus() {
    for script in [
        "reset\n80 01 00 00 \\\n 01 AA\nRESET\n80 01 00 00 02 \\\r\nBB \\\nCC\nexit\n80 01 00 00 01 DD",
        "// first\n8001000001AA // one\n; second\n8001000002BBCC ; two",
        "powerup;\n0x80 0x1 0x00 0x00 0x01 0xAA 0x7F;\n/* a\nnote */ 0x80 0x01 0 0\n0x02 0xbb 204 0x7F; powerdown;",
        "/card\n/send 8001000001AA *9000\n/send \"80 01 00 00 #(BBCC)\" BB??9000",
    ] {
        assert_eq!(on_echo_card(script).ok(), "AA9000\nBBCC9000\n", "{script}");
    }
    assert_eq!(on_echo_card("powerup;\n0x80 0x01 0x00 0x00 0x00 0x7F;").ok(), "9000\n");
}

#[test]
fn nothing_of_a_script_is_passed_over_in_silence() {
    on_echo_card("80010000\nexit\n80010000")
        .fails(0, "line 2: the lines after this exit are not sent");
    for (script, message) in [
        ("80010000\n80 01 00 00 \\", "has no end"),
        ("80010000\n/* open", "comment has no end"),
        ("80010000\n/install x", "line 2: cardbridge lacks this command"),
        ("powerup;\n0x80 0x01 0 0 0x01 0x1AA 0x7F;", "line 2: value 6 is not a byte"),
    ] {
        assert_eq!(on_echo_card(script).fails(2, message).out, "");
    }
    let stopped = on_echo_card("/send 8001000001AA *6A82\n/send 80010000");
    assert_eq!(stopped.fails(1, "the answer is not *6A82").out, "AA9000\n");
}

/// The APDUs that echo `AA` and `BB`, as apdutool writes them.
const AA: &str = "0x80 0x01 0x00 0x00 0x01 0xAA 0x7F";
const BB: &str = "0x80 0x01 0x00 0x00 0x01 0xBB 0x7F";

#[track_caller]
fn assert_echoes(script: &str, data: &[&str]) {
    let expected: String = data.iter().map(|data| format!("{data}9000\n")).collect();
    let finished = on_echo_card(script);
    assert_eq!((finished.code, finished.out), (0, expected), "{script}\n{}", finished.err);
}

#[test]
fn apdutools_statements_and_comments_start_anywhere_on_a_line() {
    // Read as a command, this data would be a DELETE.
    let delete = "0x80 0xE4 0x00 0x00 0x00";
    for start in ["powerup;\n", "powerup; ", "output off\n;\n", ""] {
        for (script, data) in [
            (format!("{AA}; /* not now:\n{BB};\n*/"), &["AA"][..]),
            (format!("{AA}; /* one */ {BB}; // {AA};"), &["AA", "BB"]),
            (format!("{AA};{BB};;{AA};"), &["AA", "BB", "AA"]),
            (format!("{AA}; 0x80 0x01 0x00 0x00 0x05\n{delete} 0x7F;"), &["AA", "80E4000000"]),
            (format!("0x80 0x01 0x00 0x00 0x05\n\n// c\n{delete} 0x7F;"), &["80E4000000"]),
            (format!("0x80 0x01 0x00 0x00 0x05\n{delete} 0x7F\n;"), &["80E4000000"]),
            (format!("{AA};\n128 1 0 0\n2 10 010 127;"), &["AA", "0A08"]),
            (format!("{AA}; expect 0x90 0x00\n; {AA};\n{BB};"), &["AA", "BB"]),
        ] {
            assert_echoes(&format!("{start}{script}"), data);
        }
    }
    assert_echoes(&format!("powerup;\n{AA} // one\n; {BB};"), &["AA", "BB"]);
}

#[test]
fn comments_and_empty_lines_do_not_split_a_continued_apdu() {
    for between in ["", "  ", "# c", "// c", "; c", ";", "/* c */", "/* c\nd */"] {
        assert_echoes(&format!("80 01 00 00 \\\n{between}\n04 80 E4 00 00"), &["80E40000"]);
        assert_echoes(&format!("80 01 00 00 \\ {between}\n04 80 E4 00 00"), &["80E40000"]);
    }
    assert_echoes("/send 80010000 \\\n#(AA) *9000", &["AA"]);
}

#[test]
fn a_semicolon_starts_a_comment_in_a_script_that_is_not_apdutools() {
    for script in [
        "8001000001AA ; 8001000001CC\n8001000001BB; a /* b".into(),
        format!("{AA} ; first; and only\n{BB}"),
        format!("{AA} ; 0x90 0x00\n; {AA}\n;\n{BB}"),
        format!("{AA};\n{BB}"),
        "powerup;\n8001000001AA\n80 01 00 00 01 BB;".into(),
    ] {
        assert_echoes(&script, &["AA", "BB"]);
    }
    // The last line has no `;`, so these cannot be apdutool's.
    assert_echoes(&format!("{HEADER}\n{HEADER} ; next\n{BB}"), &["", "", "BB"]);
    assert_echoes(&format!("{AA}\n; {AA}\n{BB} ; 8001000001CC"), &["AA", "BB"]);
    assert_echoes(&format!("{AA} ; one\n80 01 00 00 01 10 00 ; two"), &["AA", "10"]);
}

/// Each is an APDU. Joined they are one too, which echoes `80E40000`.
const HEADER: &str = "0x80 0x01 0x00 0x00 0x04";
const DATA: &str = "0x80 0xE4 0x00 0x00 0x7F";

#[track_caller]
fn assert_refused(script: &str, message: &str) {
    let finished = on_echo_card(script);
    assert_eq!((finished.code, &*finished.out), (2, ""), "{script}");
    assert!(finished.err.contains(message), "{script}\n{}", finished.err);
}

#[test]
fn a_script_that_each_dialect_reads_differently_is_refused() {
    for script in [
        format!("{HEADER}\n{DATA}; install\n"),
        format!("{HEADER}\n{HEADER} ; next"),
        format!("{HEADER}\n{DATA}\n;"),
        format!("{HEADER}\n{DATA}; 90 00\n{AA}; 8001000001BB"),
        format!("0x80 0x01 0x00 0x00 0x05\n{DATA}; without Le"),
        format!("{AA}; 128 1 0 0 4\n{DATA}; install"),
    ] {
        assert_refused(&script, "line 1: an APDU here may end with its line or run to a ;");
    }
    assert_refused(&format!("{AA}\n; {BB};"), "line 2: an APDU here may end");
    // The cures that the message names.
    assert_echoes(&format!("powerup;\n{HEADER}\n{DATA}; install"), &["80E40000"]);
    assert_echoes(&format!("{HEADER}\n{HEADER} # next"), &["", ""]);
    // One reading only.
    assert_echoes(&format!("{HEADER}\n{DATA};"), &["80E40000"]);
    assert_echoes("0x80 0x01 0x00 0x00 0x01\n0xAA 0x7F; install", &["AA"]);
}

#[test]
fn a_remark_after_a_semicolon_is_passed_over() {
    for start in ["powerup;\n", "\n"] {
        for remark in [
            "90 00",
            "9000",
            "90 00;",
            "0x90 0x00",
            "0xAA 0x90 0x00",
            "0x90 0x00 expected",
            "01 02 03 04 05 90 00",
            "/* c */ 90 00",
            "; 90 00",
            "1",
            "0xAA",
            "2024-01-15",
            "select the applet;",
        ] {
            assert_echoes(&format!("{start}{AA}; {remark}\n{BB};\n"), &["AA", "BB"]);
        }
    }
}

#[test]
fn code_after_a_semicolon_is_sent_if_it_can_be_no_remark() {
    for start in ["powerup;\n", "\n"] {
        for code in [
            "128 1 0 0 1\n0xBB 0x7F;".into(),
            "128 1 0 0 1 187 127;".into(),
            "0x80 0x01\n0x00 0x00 0x01 0xBB 0x7F;".into(),
            format!("echo \"#2, see a//b\"; {BB};"),
        ] {
            assert_echoes(&format!("{start}{AA}; {code}"), &["AA", "BB"]);
        }
    }
}

#[test]
fn what_may_be_a_remark_or_code_is_refused() {
    for start in ["powerup;\n", "\n"] {
        for numbers in [
            format!("128 1 0 0 4\n{DATA};\n"),
            format!("128 /* CLA */ 1 0 0 4\n{DATA};"),
            format!("128 1 0 0 9\n{DATA};"),
            format!("0x80 0x01 0x00\n0x00 0x09 {DATA};"),
            format!("128 1 0\n0x00 0x09 {DATA};"),
            // Joined, these have an Lc of 3, and that much data.
            "90 00\n0x80 0x01 0x03 0x00 0x01 0xBB 0x7F;".into(),
            format!("8001000001BB\n{BB};"),
            format!("/* c */ 8001000001BB\n{BB};"),
            format!("80 01 \\\n00 00 01 BB\n{BB};"),
            "8001000001BB;".into(),
        ] {
            let message = "line 2: the numbers after the ; may be a note or start an APDU";
            assert_refused(&format!("{start}{AA}; {numbers}"), message);
        }
        assert_refused(&format!("{start}{AA}; 0x80 INS 0 0 4\n{DATA};"), "line 2: value 2");
        for between in ["", "/* c */", "90 00", "next"] {
            let message = "line 2: a statement follows a remark or a spare ;";
            assert_refused(&format!("{start}{AA}; {between}; {BB};\n"), message);
        }
    }
    assert_refused(&format!("powerup;\n{AA}; 8001000001BB\n"), "line 2: the numbers after");
}

#[test]
fn a_script_with_a_doubtful_line_sends_nothing_and_names_it() {
    for (script, message) in [
        (format!("powerup;\n{AA}; {BB}"), "line 2: the APDU has no end"),
        (format!("{AA};\n{AA}; {BB}"), "line 2: the APDU has no end"),
        (format!("powerup;\n{AA}\npowerdown;"), "line 2: the APDU has no end"),
        (format!("{AA};\n0x80 0x01 0x00 0x00\n{BB};"), "line 2: up to its ;"),
        (format!("powerup;\n{AA}; delay 100;"), "line 2: cardbridge lacks this command"),
        (format!("powerup;\n{AA}; ox80 0x01\n{BB};"), "line 2: value 1 is not a byte"),
        (format!("powerup;\n{AA}; /* open\n{BB};"), "line 2: a /* comment has no end"),
        (format!("{AA};\n#include \"more.scr\""), "line 2: cardbridge lacks #include"),
        (format!("#define X {BB}\npowerup;\n{AA}; X\n;"), "line 3: value 1 is not a byte"),
        (format!("{AA};\necho \"next\" {BB};"), "line 2: a ; or a closing quote is missing"),
        (format!("{AA};\n0x80 0x01 0x00 0x00 0x01 10 0x7F;"), "line 2: a number without 0x"),
        (format!("output off\n; {AA};\n{BB};"), "line 2: this ; may end the statement above"),
        ("80010000\n80010000; /* no\n80010001; */".into(), "line 2: this /* is inside"),
        ("80010000\n80010000; 80010001;".into(), "line 2: a ; starts a comment here"),
        ("80010000\r\n80 01 \\\r\n# c\r\n".into(), "line 2: the APDU has no end"),
        ("/card\n/send 80010000#{AA}".into(), "line 2: a length is written #(..)"),
    ] {
        assert_eq!(on_echo_card(&script).fails(2, message).out, "", "{script}");
    }
}

#[test]
fn reset_makes_the_card_forget_its_pin() {
    let (select, verify) = ("00A4040006010203040500", "002000000430303030");
    let load = format!("0085000A230100 20{}", "11".repeat(32));
    let script = format!("{select}\n{verify}\n{load}\nreset\n{select}\n{load}");
    let answers = with_file("--reader sim apdu --file", script.as_bytes()).ok();
    let answers: Vec<_> = answers.lines().collect();
    assert!(answers[..4] == ["9000"; 4] && answers[4].starts_with('6'), "{answers:?}");
}

#[test]
fn an_announced_answer_is_fetched_in_the_class_that_the_card_takes() {
    for (own, class) in [("C0", "C0"), ("A0", "A0"), ("00", "80"), ("80", "80"), ("01", "81")] {
        let line = format!("--reader sim:echo,t0,class={own} apdu {class}A40000023F00");
        assert_eq!(run(cardbridge(&line)).ok(), "3F009000\n", "{class}");
    }
    // Outside GSM's class, 9Fxx is a status like any other.
    let sim = Sim::start("--card echo --fault sw,with=9F02,nth=1");
    assert_eq!(run(sim.host("apdu 8001000001AA")).ok(), "9F02\n");
}

#[test]
fn a_script_that_fetches_an_answer_itself_gets_it() {
    for (card, script, printed) in [
        ("t0,class=A0", "A0A40000023F00\nA0C0000002", "9F02\n3F009000\n"),
        ("t0", "8001000001AA\n00C0000001\n8001000001BB", "6101\nAA9000\nBB9000\n"),
        ("t0", "/send 8001000001AA 61??\n/send 00C0000001", "6101\nAA9000\n"),
        ("t0", "/send 8001000001AA *9000\n/send 00C0000001", "AA9000\n6985\n"),
        // Its own fetch has the wrong length, and is corrected.
        ("t0", "8001000001AA\n00C0000000", "6101\nAA9000\n"),
        ("t0", "8001000001AA\nreset\n00C0000001", "AA9000\n6985\n"),
    ] {
        let line = format!("--reader sim:echo,{card} apdu --file");
        assert_eq!(with_file(&line, script.as_bytes()).ok(), printed, "{script}");
    }
}
