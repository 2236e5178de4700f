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
