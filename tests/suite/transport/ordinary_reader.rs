//! `--reader pcsc` beside other programs, with pcscd as the judge.

use crate::support::pcscd::{Handle, VpcdCard, pcscd};
use crate::support::process::{Process, cardbridge, program, run, with_file};

const READER: &str = "Virtual PCD 00 00";

#[test]
#[ignore = "needs pcscd and vpcd"]
fn with_pcscd_a_case_4_apdu_loses_its_le_under_t0_alone() {
    let _pcscd = pcscd();
    let cards = [VpcdCard::insert(0, "echo,t0"), VpcdCard::insert(1, "echo")];
    for (card, (reader, heard)) in
        cards.iter().zip([(0, "8001000001AA 00C0000001"), (1, "8001000001AA00")])
    {
        let mut command = cardbridge("apdu 8001000001AA00");
        command.arg(format!("--reader=pcsc:00 0{reader}"));
        assert_eq!(run(command).ok(), "AA9000\n");
        assert_eq!(card.take_heard(), heard);
    }
}

#[test]
#[ignore = "needs pcscd, vpcd and scriptor"]
fn with_pcscd_a_shared_handle_neither_shuts_us_out_nor_lends_us_its_pin() {
    let (_pcscd, _card) = (pcscd(), VpcdCard::insert(0, "tls-se"));
    let (select, load) = (
        "00 A4 04 00 06 01 02 03 04 05 00",
        format!("00 85 00 0A 23 01 00 20{}", " 11".repeat(32)),
    );
    let mut other = Handle::open(READER);
    for apdu in [select, "00 20 00 00 04 30 30 30 30", &load] {
        assert_eq!(other.send(apdu), "90 00");
    }
    let mut ours = cardbridge("--reader pcsc apdu");
    ours.args([select, &load]);
    let answers = run(ours).ok();
    assert!(answers.starts_with("9000\n6"), "{answers}");
}

#[test]
#[ignore = "needs pcscd, vpcd and scriptor"]
fn with_pcscd_scriptor_and_we_send_the_same_apdus() {
    let (_pcscd, card) = (pcscd(), VpcdCard::insert(0, "echo"));
    for script in [
        "# a comment\n80 01 00 00 01 AA\n\nreset\n8001000002bbcc\n",
        "reset\n80 01 00 00 \\\n03 01 \\\n02 03\n00 B0 00 00 00\nRESET\n80 01 00 00 01 AA 00\nexit\n80 01 00 00 01 FF\n",
    ] {
        let mut scriptor = Process::start(program("scriptor -r").arg(READER));
        scriptor.send(script.as_bytes());
        scriptor.finish().ok();
        let theirs = card.take_heard();
        assert!(theirs.contains(" reset 8001"), "{theirs}");
        with_file("--reader pcsc apdu --raw --file", script.as_bytes()).ok();
        assert_eq!(card.take_heard(), theirs);
    }
}
