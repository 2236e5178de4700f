//! The certificate modes, against OpenSSL, curl and Chromium.

use std::io::{Read, Write};

use crate::support::pki::{P256, Pki, RSA};
use crate::support::process::{Process, Sim, cardbridge, program, run};
use crate::support::tls::{Served, echo_back_end, s_server};
use crate::support::{assert_has, pattern};

impl Pki {
    fn web_card(&self) -> (Served, String) {
        let served = Served::start(cardbridge(
            &self.at("--reader sim:tls-se,name=<demo>,app=web,cert=@card.pem,key=@card.key serve"),
        ));
        let url = format!("https://{}/", served.address.replace("127.0.0.1", "localhost"));
        (served, url)
    }
}

#[test]
fn a_server_card_checks_its_clients() {
    let (pki, sim) = (Pki::new(), Sim::start(""));
    pki.openssl("pkey -in @card.key -outform DER -out @key.der");
    pki.openssl("x509 -in @ca.pem -outform DER -out @ca.der");
    pki.provision(&sim, "--cert @card.pem --private-key @ca.key")
        .fails(1, "does not belong to the first certificate");
    pki.provision(&sim, "--cert @card.key --private-key @card.key")
        .fails(2, "no whole certificate");
    pki.provision(&sim, "--cert @card.pem --private-key @key.der --ca @ca.der").ok();
    let mut served = Served::start(sim.host(&format!("serve --forward {}", echo_back_end())));
    let verify = pki.at("-CAfile @ca.pem -verify_return_error -verify_hostname localhost");
    // The card has no X448, so that first share makes it send a HelloRetryRequest.
    for (key, more) in [(P256, ""), (RSA, ""), (P256, "-groups X448:P-256")] {
        let mut client = served
            .client_with(&format!("{verify} {more} {}", pki.issue("good", key, "a", "ca", 30)));
        client.expect_echo(&pattern(40_000, 1));
        client.finish().ok();
        assert_has(served.next_session(), "end: closed");
    }
    for (certificate, cause, alert) in [
        (String::new(), "sent no certificates", "certificate required"),
        (pki.issue("old", P256, "a", "ca", -1), "xpired", "alert"),
        (pki.issue("other", P256, "a", "stranger", 30), "unknown issuer", "unknown ca"),
        (pki.at("-cert @ca.pem -key @ca.key"), "make it with CA:FALSE", "alert"),
    ] {
        let ended = served.client_with(&format!("{verify} {certificate}")).wait();
        assert_has(ended.err, alert);
        assert_has(served.next_session(), cause);
    }
}

#[test]
fn a_client_card_checks_its_server_for_a_plain_local_client() {
    let (pki, sim) = (Pki::new(), Sim::start("--card tls-se,role=client"));
    pki.provision(&sim, "--cert @card.pem --private-key @card.key --ca @ca.pem").ok();
    let ask = |server_options: &str, name: &str| {
        let (_server, address) =
            s_server(&format!("-tls1_3 -rev -Verify 1 -verify_return_error {server_options}"));
        let mut proxy = Served::start(sim.host(&format!("connect {address} --server-name {name}")));
        let (mut socket, mut answer) = (proxy.socket(), [0; 9]);
        let answered =
            socket.write_all(b"stressed\n").and_then(|()| socket.read_exact(&mut answer));
        answered.map(|()| answer).map_err(|_| proxy.next_session())
    };
    let trusts = pki.at("-CAfile @ca.pem");
    for (key, more) in [(P256, "-num_tickets 3"), (RSA, ""), (P256, "-groups P-384")] {
        let server =
            format!("{trusts} {more} {}", pki.issue("good", key, "example.test", "ca", 30));
        assert_eq!(ask(&server, "example.test"), Ok(*b"desserts\n"));
    }
    let good = pki.at("-cert @good.pem -key @good.key");
    for (server, cause) in [
        (
            format!("{trusts} {}", pki.issue("a", P256, "other.test", "ca", 30)),
            "not valid for name",
        ),
        (format!("{trusts} {}", pki.issue("b", P256, "example.test", "ca", -1)), "xpired"),
        (
            format!("{trusts} {}", pki.issue("c", P256, "example.test", "stranger", 30)),
            "unknown issuer",
        ),
        (pki.at(&format!("-CAfile @stranger.pem {good}")), "unknown CA"),
    ] {
        assert_has(ask(&server, "example.test").unwrap_err(), cause);
    }
    pki.provision(
        &sim,
        "--cert @card.pem --private-key @card.key --ca @ca.pem --server-name pinned.test",
    )
    .ok();
    assert_has(ask(&format!("{trusts} {good}"), "example.test").unwrap_err(), "not valid for name");
}

#[test]
#[ignore = "needs curl"]
fn curl_loads_the_cards_page() {
    let pki = Pki::new();
    let (_served, url) = pki.web_card();
    let curl = |more: &str| run(program(&pki.at(&format!("curl -sS -i --noproxy * -4 {more}"))));
    assert_has(curl(&format!("--cacert @ca.pem {url}")).ok(), "<h1>The card &#60;demo&#62;</h1>");
    assert_has(curl(&format!("--cacert @ca.pem {url}other")).ok(), "404 Not Found");
    curl(&format!("--cacert @stranger.pem {url}")).fails(60, "certificate");
}

#[test]
#[ignore = "needs Chromium and certutil"]
fn chromium_loads_the_cards_page_once_it_trusts_the_authority() {
    let pki = Pki::new();
    let (_served, url) = pki.web_card();
    let load = || {
        let mut chromium = program(
            "chromium --headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server --dump-dom",
        );
        chromium.args(
            std::env::var("CARDBRIDGE_SCREENSHOT").map(|path| format!("--screenshot={path}")),
        );
        chromium
            .arg("--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND")
            .arg(&url)
            .env("HOME", pki.0.path());
        Process::start(&mut chromium).finish().out
    };
    assert!(!load().contains("Pages served"));
    std::fs::create_dir_all(pki.at("@.pki/nssdb")).unwrap();
    run(program(&pki.at("certutil -d sql:@.pki/nssdb -A -n ca -t C,, -i @ca.pem"))).ok();
    assert_has(load(), "Pages served: 1");
}

#[test]
fn a_card_that_missed_the_servers_name_does_not_go_by_the_last_one() {
    let pki = Pki::new();
    let (_server, address) =
        s_server(&format!("-tls1_3 -rev {}", pki.issue("s", P256, "shop.example", "ca", 30)));
    let card = pki.at("--card tls-se,role=client,ca=@ca.pem");
    let store = secure_msg::tls_se::instruction::STORE;
    // The first run sends STORE twice: when the card is made ready, and for its session.
    for (status, spoiled) in [("6F00", &[3][..]), ("6D00", &[3]), ("6A88", &[3, 4]), ("6F00", &[4])]
    {
        let fault = |nth| format!("--fault sw,with={status},ins={store:02X},unrun,nth={nth} ");
        let sim = Sim::start(&format!("{card} {}", spoiled.iter().map(fault).collect::<String>()));
        let ask = |name| {
            let mut client =
                Process::start(&mut sim.host(&format!("connect {address} --server-name {name}")));
            client.send(b"secret\n");
            client.finish()
        };
        assert_eq!(ask("shop.example").ok(), "terces\n");
        assert_eq!(ask("bank.example").fails(1, "error").out, "");
    }
}
