//! What the relay says, to its log and to the client, when a session cannot go on.

use std::io::{Read, Write};

use crate::support::process::{Process, cardbridge, program, run};
use crate::support::tls::{PSK, SUITE, Served, echo_back_end};
use crate::support::{assert_has, pattern};

#[test]
fn each_refusal_names_its_cause_and_sends_the_fitting_alert() {
    let mut served = Served::start(cardbridge("--reader sim:tls-se,buffer=512 serve"));
    let (ccm, long) = ("-ciphersuites TLS_AES_128_CCM_SHA256", "a".repeat(200));
    for (options, log, alert) in [
        (format!("-tls1_3 -groups P-256 -psk {PSK}"), "no CCM suite (openssl: -ciphersuites", 40),
        (
            format!("-tls1_3 {ccm} -groups X25519 -psk {PSK}"),
            "no P-256 key share (openssl: -groups",
            40,
        ),
        (SUITE.into(), "no PSK (openssl: -psk", 40),
        (format!("-tls1_2 -psk {PSK}"), "TLS 1.2 or older", 70),
        (format!("{SUITE} -psk {PSK} -alpn {long},{long}"), "too large for the card", 40),
        (format!("{SUITE} -psk {}", "AB".repeat(32)), "probably a wrong PSK", 51),
    ] {
        assert_has(served.client_with(&options).wait().err, &format!("alert number {alert}"));
        assert_has(served.next_session(), log);
    }
    let (mut socket, mut answer) = (served.socket(), Vec::new());
    socket.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    socket.read_to_end(&mut answer).unwrap();
    assert_eq!(answer, [21, 3, 3, 0, 2, 2, 10]);
    assert_has(served.next_session(), "is not TLS");
    served.client().expect_echo(b"the card is still there");
}

#[test]
fn a_record_too_large_for_the_card_ends_the_session_with_an_alert() {
    for mode in [String::new(), format!("--forward {}", echo_back_end())] {
        let mut served =
            Served::start(cardbridge(&format!("--reader sim:tls-se,buffer=512 serve {mode}")));
        let mut client = served.client();
        client.send(&pattern(491, 0));
        assert_has(client.wait().err, "record overflow");
        assert_has(served.next_session(), "a record of 513 bytes is too large for the card");
    }
}

#[test]
fn a_key_update_ends_the_session_and_reaches_no_back_end() {
    let mut served =
        Served::start(cardbridge(&format!("--reader sim serve --forward {}", echo_back_end())));
    let line = format!("openssl s_client -connect {} {SUITE} -psk {PSK}", served.address);
    let mut client = Process::start(&mut program(&line));
    client.out.line_with("Cipher is");
    client.send(b"k\n");
    client.err.line_with("KEYUPDATE");
    let _ = client.stdin.as_mut().unwrap().write_all(b"more\n");
    assert_has(served.next_session(), "KeyUpdate");
}

#[test]
fn a_dead_back_end_and_a_wrong_card_are_named() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut served = Served::start(cardbridge(&format!("--reader sim serve --forward {closed}")));
    assert_has(served.client().wait().err, "alert internal error");
    assert_has(served.next_session(), "the back end: cannot reach");
    run(cardbridge("--reader sim:echo serve --listen 0")).fails(1, "no TLS-SE card");
    run(cardbridge("--reader sim:tls-se,role=client serve --listen 0")).fails(1, "is a TLS client");
}
