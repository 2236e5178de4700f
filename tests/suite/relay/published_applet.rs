//! What users of the published TLS-SE applet meet.

use crate::support::process::{Sim, cardbridge, run};
use crate::support::tls::{PSK, SUITE, Served};
use crate::support::{assert_has, pattern};

#[test]
fn its_limits_are_named_with_the_clients_options() {
    let mut served = Served::start(cardbridge("--reader sim:tls-se,buffer=512 serve"));
    served.client_with(&format!("{SUITE} -psk {PSK} -record_padding 16")).wait();
    assert_has(served.next_session(), "11 bytes of padding");

    let mut client = served.client();
    client.send(&pattern(600, 0));
    assert_has(served.next_session(), "-split_send_frag 490");
    served
        .client_with(&format!("{SUITE} -psk {PSK} -split_send_frag 490"))
        .expect_echo(&pattern(3000, 0));

    let roomy = Served::start(cardbridge("--reader sim serve"));
    roomy.client_with(&format!("{SUITE} -psk {PSK} -record_padding 16")).expect_echo(b"padded");
}

#[test]
fn the_admin_resets_a_forgotten_user_pin() {
    let sim = Sim::start("");
    let provision = |arguments: &str, pin, new_pin| {
        let mut command = sim.host(&format!("tls-se provision {arguments}"));
        command.envs([("CARDBRIDGE_PIN", pin), ("CARDBRIDGE_NEW_PIN", new_pin)]);
        run(command)
    };
    provision("--change-pin", "0000", "1234").ok();
    provision("--reset-user-pin", "11111111", "").fails(1, "PIN");
    provision("--change-pin", "0000", "1111").fails(1, "PIN");
    assert_eq!(
        provision("--reset-user-pin --change-pin", "00000000", "5678").ok(),
        "user PIN reset to 0000\nPIN changed\n"
    );
    provision("--change-pin", "5678", "0000").ok();
}

#[test]
fn cards_that_bear_one_name_are_told_apart_by_reader_and_slot() {
    let readers = "--reader sim:tls-se+tls-se --reader sim:tls-se";
    let mut served =
        Served::start(cardbridge(&format!("{readers} serve --name alice=1 --name Bob=1/0")));
    for name in ["alice", "bob"] {
        let mut client = served.client_with(&format!("{SUITE} -psk {PSK} -servername {name}"));
        client.expect_echo(b"mine");
        client.finish().ok();
        assert_has(served.next_session(), if name == "bob" { "card=1/0" } else { "card=0/1" });
    }
    run(cardbridge("--reader sim serve --name a=2/0")).fails(2, "no reader 2");
}
