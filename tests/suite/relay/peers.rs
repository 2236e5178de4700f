//! The real binaries, between TLS peers that we did not write.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::support::long_runs::{sample, sized};
use crate::support::process::{PATIENCE, Process, Sim, cardbridge, program, run};
use crate::support::tls::{PSK, SUITE, Served, back_end, echo_back_end, s_server};
use crate::support::{assert_has, pattern};

/// The simulator's flags and the host's: each link with each kind of card.
fn setups() -> impl Iterator<Item = (String, &'static str)> {
    let links = [("", "--protocol direct"), ("", "--protocol ccid"), ("--stock", "")];
    let cards = ["", ",t0", ",buffer=512", ",t0,buffer=512"];
    links.into_iter().flat_map(move |(reader, host)| {
        cards.map(|card| (format!("{reader} --card tls-se{card}"), host))
    })
}

#[test]
fn openssl_gets_every_size_back_over_every_link_and_card() {
    let forward = format!("--forward {}", echo_back_end());
    for (reader, host) in setups() {
        let sim = Sim::start(&reader);
        for mode in ["", &forward] {
            let mut served = Served::start(sim.host(&format!("{host} serve {mode}")));
            let mut client = served.client();
            sample((1..=490).rev()).for_each(|len| client.expect_echo(&pattern(len, len as u32)));
            client.finish().ok();
            assert_has(served.next_session(), "end: closed");
        }
    }
}

#[test]
#[ignore = "needs gnutls-cli"]
fn gnutls_gets_every_size_back_over_every_link_and_card() {
    let forward = format!("--forward {}", echo_back_end());
    for ((reader, host), mode) in
        setups().flat_map(|setup| [(setup.clone(), ""), (setup, &forward)])
    {
        let sim = Sim::start(&reader);
        let mut served = Served::start(sim.host(&format!("{host} serve {mode}")));
        let port = served.address.rsplit(':').next().unwrap();
        let mut client = Process::start(&mut program(&format!(
            "gnutls-cli -p {port} 127.0.0.1 --priority NORMAL:+ECDHE-PSK --logfile /dev/stderr \
             --pskusername Client_identity --pskkey {PSK}"
        )));
        (0..490).for_each(|len| client.expect_echo(format!("{}\n", "x".repeat(len)).as_bytes()));
        client.finish().ok();
        assert_has(served.next_session(), "end: closed");
    }
}

#[test]
fn the_line_that_serve_prints_works_as_it_is() {
    let mut served = Served::start(cardbridge("--reader sim serve"));
    let mut client = Process::start(&mut program(&served.process.out.line_with("openssl")));
    client.out.line_with("Cipher is TLS_AES_128_CCM_SHA256");
    client.send(b"hello, card\n");
    client.out.line_with("hello, card");
    client.send(b"quit\n");
    assert_has(client.wait().ok(), "closed");
    // ClientHello in 2, two more SENDs, Finished; then two lines and close_notify.
    assert_has(served.next_session(), "apdus=8 ");
}

#[test]
fn a_mebibyte_goes_each_way_at_once() {
    let forward = echo_back_end();
    for reader in ["--card tls-se", "--stock --card tls-se,t0"] {
        let sim = Sim::start(reader);
        let served = Served::start(sim.host(&format!("serve --forward {forward}")));
        served.client().expect_echo(&pattern(sized(1 << 20), 3));
    }
}

#[test]
fn fifty_clients_are_served_though_some_say_nothing() {
    let sim = Sim::start("");
    let mut served = Served::start(sim.host("serve --idle 2"));
    let _never_speaks = served.socket();
    let mut holds_the_card = served.client();
    holds_the_card.expect_echo(b"and then nothing");
    let mut clients: Vec<_> = (0..50).map(|_| served.client()).collect();
    std::thread::scope(|scope| {
        for (number, mut client) in clients.drain(..).enumerate() {
            scope.spawn(move || {
                client.expect_echo(format!("client {number}").as_bytes());
                client.finish().ok();
            });
        }
    });
    served.process.err.line_with("while others waited for the card");
}

#[test]
fn serve_outlives_a_pulled_card_and_a_restarted_reader() {
    let mut sim = Sim::start("");
    let mut served = Served::start(sim.host("serve"));
    served.process.err.line_with("is ready");
    for upset in ["remove 0\ninsert 0", "restart", "a new process"] {
        let mut client = served.client();
        client.expect_echo(b"before");
        if upset == "a new process" {
            let address = sim.address.clone();
            drop(sim);
            sim = Sim::start(&format!("--listen {address}"));
        } else {
            sim.order(upset);
        }
        served.process.err.line_with("is ready");
        client.wait();
        let mut next = served.client();
        next.expect_echo(b"after");
        next.finish().ok();
    }
    served.process.signal("TERM");
    served.process.wait().ok();
}

#[test]
fn the_back_end_can_tell_a_truncation_from_a_clean_end() {
    let (tell, ends) = channel();
    let forward = back_end(move |mut socket| {
        socket.write_all(b"hi").unwrap();
        tell.send(socket.read_to_end(&mut Vec::new()).map_err(|error| error.kind())).unwrap();
    });
    let served = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    for is_clean in [true, false] {
        let mut client = served.client();
        assert_eq!(client.out.take(2), b"hi");
        if is_clean {
            drop(client.finish())
        } else {
            drop(client)
        }
        let expected = if is_clean { Ok(0) } else { Err(ErrorKind::ConnectionReset) };
        assert_eq!(ends.recv_timeout(PATIENCE).unwrap(), expected);
    }
}

#[test]
fn the_client_can_tell_a_back_ends_reset_from_its_clean_end() {
    let forward = back_end(|mut socket| {
        let mut order = [0];
        socket.read_exact(&mut order).unwrap();
        if order == *b"r" {
            socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        }
    });
    let served = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    let [mut clean, mut reset] = [(); 2].map(|()| served.client());
    clean.send(b"c");
    reset.send(b"r");
    clean.wait().ok();
    assert_has(reset.wait().err, "alert internal error");
}

#[test]
fn connect_talks_to_openssl_s_server() {
    let (_server, address) = s_server(&format!("{SUITE} -nocert -psk {PSK} -rev"));
    for (reader, host) in setups() {
        let sim = Sim::start(&format!("{reader},role=client"));
        let mut connect = Process::start(&mut sim.host(&format!("{host} connect {address}")));
        connect.send(b"stressed\n");
        assert_eq!(connect.finish().ok(), "desserts\n");
    }
}

#[test]
fn connect_explains_a_server_that_refuses() {
    let (_server, address) = s_server(&format!("{SUITE} -nocert -psk {} -rev", "AB".repeat(32)));
    run(cardbridge(&format!("--reader sim connect {address}"))).fails(1, "the server refused");
}

#[test]
fn a_half_close_is_passed_through_both_roles() {
    let forward = back_end(|mut socket| {
        let mut request = Vec::new();
        socket.read_to_end(&mut request).unwrap();
        request.reverse();
        socket.write_all(&request).unwrap();
    });
    let server = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    let proxy = Served::start(cardbridge(&format!("--reader sim connect {}", server.address)));
    let (mut socket, request, mut reply) = (proxy.socket(), pattern(100_000, 5), Vec::new());
    socket.write_all(&request).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    socket.read_to_end(&mut reply).unwrap();
    assert!(reply.iter().rev().eq(&request));
}

#[test]
fn a_provisioned_psk_replaces_the_default() {
    let (sim, psk) = (Sim::start(""), "C4".repeat(32));
    let provision = |pin: &str, more: &str| {
        let mut command = sim.host(&format!("tls-se provision {more}"));
        command.envs([
            ("CARDBRIDGE_PSK", &psk[..]),
            ("CARDBRIDGE_PIN", pin),
            ("CARDBRIDGE_NEW_PIN", "4321"),
        ]);
        run(command)
    };
    provision("", "").fails(2, "a PIN is needed");
    provision("1111", "").fails(1, "wrong PIN; tries left: 2");
    assert_eq!(provision("0000", "--change-pin").ok(), "PIN changed\n");
    assert_eq!(provision("4321", "").ok(), "PSK loaded\n");
    let mut served = Served::start(sim.host("serve"));
    served.client().wait();
    assert_has(served.next_session(), "probably a wrong PSK");
    served.client_with(&format!("{SUITE} -psk {psk}")).expect_echo(b"new");
}

#[test]
fn an_upload_arrives_whole_though_its_client_has_gone_and_the_back_end_talks() {
    let (tell, uploads) = channel();
    let (go, gate) = channel::<()>();
    let gate = std::sync::Arc::new(std::sync::Mutex::new(gate));
    let forward = back_end(move |mut socket| {
        gate.lock().unwrap().recv().unwrap();
        let (mut upload, mut part) = (Vec::new(), [0; 512]);
        while let Ok(count @ 1..) =
            socket.write_all(b"progress").and_then(|()| socket.read(&mut part))
        {
            upload.extend_from_slice(&part[..count]);
        }
        tell.send(upload).unwrap();
    });
    let mut served = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    // On a busy machine openssl ends with bytes still in its own socket, which the relay's answer would
    // wipe out. So it goes through this, whose close waits until the relay's end has them all.
    let relays_address = served.address.clone();
    served.address = back_end(move |client| {
        let relay = std::net::TcpStream::connect(&relays_address).unwrap();
        socket2::SockRef::from(&relay).set_linger(Some(PATIENCE)).unwrap();
        std::thread::scope(|threads| {
            threads.spawn(|| std::io::copy(&mut &relay, &mut &client));
            std::io::copy(&mut &client, &mut &relay).unwrap();
            relay.shutdown(Shutdown::Both).unwrap();
        });
        drop(relay);
        go.send(()).unwrap();
    });
    let mut client = served.client();
    client.send(&pattern(200_000, 4));
    client.finish().ok();
    assert!(uploads.recv_timeout(PATIENCE).unwrap() == pattern(200_000, 4));
}

#[test]
fn connect_fails_if_its_input_cannot_be_delivered_or_a_signal_cuts_it() {
    let server = Served::start(cardbridge("--reader sim serve"));
    let connect =
        || Process::start(&mut cardbridge(&format!("--reader sim connect {}", server.address)));
    let mut cut = connect();
    cut.expect_echo(b"open");
    cut.signal("TERM");
    cut.wait().fails(1, "cut the session off");

    let mut unheard = connect();
    unheard.expect_echo(b"quit\n");
    while unheard.stdin.as_mut().unwrap().write_all(&[1; 4096]).is_ok() {}
    unheard.wait().fails(1, "before it had taken all");
}

#[test]
fn a_back_ends_early_reply_arrives_whole_though_it_takes_no_more() {
    let forward = back_end(|mut socket| {
        socket.read_exact(&mut [0]).and_then(|()| socket.write_all(&pattern(8000, 5))).unwrap();
    });
    let mut served = Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
    let mut client = served.client();
    client.send(&pattern(30_000, 0));
    assert!(client.out.take(usize::MAX) == pattern(8000, 5));
    assert_has(served.next_session(), "the plain side broke off");
}
