//! Several cards and readers, and the relay as a service.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use crate::support::assert_has;
use crate::support::bench::wait_until;
use crate::support::process::{Process, Sim, cardbridge, program};
use crate::support::tls::{PSK, SUITE, Served, back_end, http_get};

pub(crate) fn named(served: &Served, name: &str) -> Process {
    let name = if name.is_empty() { "-noservername".into() } else { format!("-servername {name}") };
    served.client_with(&format!("{SUITE} -psk {PSK} {name}"))
}

fn says(text: &'static str) -> String {
    back_end(move |mut socket| socket.write_all(text.as_bytes()).unwrap())
}

#[test]
fn sni_picks_the_card_and_its_back_end() {
    let [mut one, two] =
        ["--card echo --card tls-se,name=Alice --card empty", "--card tls-se,name=bob,t0"]
            .map(Sim::start);
    let forwards = format!("--forward {} --forward BOB={}", says("anyone"), says("bob"));
    let mut served =
        Served::start(one.host(&format!("--reader tcp:{} serve {forwards}", two.address)));
    for (name, card, answer) in
        [("alice", "0/1", "anyone"), ("Bob.Example.Org", "1/0", "bob"), ("", "0/1", "anyone")]
    {
        assert_eq!(named(&served, name).wait().out, answer);
        assert_has(served.next_session(), &format!("card={card} "));
    }
    assert_has(named(&served, "carol").wait().err, "unrecognized name");
    one.order("insert 2 tls-se,name=carol\nremove 1");
    served.process.err.line_with("\"carol\" is ready");
    let stranded = named(&served, "alice");
    assert_eq!(named(&served, "carol").wait().out, "anyone");
    assert_eq!(stranded.wait().out, "");
    served.process.err.line_with("the card \"alice\" is not in");
}

#[test]
fn cards_of_one_name_are_a_pool_and_sni_is_then_not_consulted() {
    let served =
        Served::start(cardbridge("--reader sim:tls-se+tls-se --reader sim serve --idle 600"));
    let mut clients = ["a", "b", ""].map(|name| named(&served, name));
    clients.iter_mut().for_each(|client| client.expect_echo(b"all three at once"));
    let mut served =
        Served::start(cardbridge("--reader sim:tls-se,name=a+tls-se,name=b --slot 1 serve"));
    let mut nameless = named(&served, "");
    nameless.expect_echo(b"which?");
    nameless.finish().ok();
    assert_has(served.next_session(), "name=\"b\"");
}

#[test]
fn metrics_count_sessions_and_sigterm_drains() {
    let mut served = Served::start(cardbridge("--reader sim serve --metrics 0 --drain 600"));
    let metrics = served.metrics_address();
    let mut client = served.client();
    client.expect_echo(b"one");
    client.finish().ok();
    served.next_session();
    let page = http_get(&metrics, "/metrics");
    assert_has(&page, "cardbridge_sessions_total{name=\"tls-se\",end=\"closed\"} 1\n");
    assert_has(&page, "cardbridge_cards{name=\"tls-se\"} 1\n");

    let (mut client, _silent) = (served.client(), served.socket());
    client.expect_echo(b"before");
    served.process.signal("TERM");
    wait_until("the port closes", || TcpStream::connect(&served.address).is_err());
    client.expect_echo(b"after");
    client.finish().ok();
    served.process.wait().ok();
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxy_spreads_names_over_two_relays() {
    let [one, two] = ["alice", "bob"].map(|name| {
        Served::start(cardbridge(&format!(
            "--reader sim:tls-se,name={name}+tls-se,name=both serve"
        )))
    });
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut haproxy =
        program(concat!("haproxy -db -f ", env!("CARGO_MANIFEST_DIR"), "/../deploy/haproxy.cfg"));
    haproxy.envs([
        ("CARDS_LISTEN", &address),
        ("RELAY_ONE", &one.address),
        ("RELAY_TWO", &two.address),
    ]);
    let front = Served { process: Process::start(&mut haproxy), address };
    wait_until("HAProxy listens", || TcpStream::connect(&front.address).is_ok());
    let echoes = |name| named(&front, name).expect_echo(b"hello");
    ["alice", "bob.example.org", "both", "both"].into_iter().for_each(echoes);
    one.stop();
    ["bob", "both", "both"].into_iter().for_each(echoes);
    assert_ne!(named(&front, "alice").wait().code, 0);
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxy_takes_a_relay_out_while_it_has_no_card() {
    let mut sims = ["", ""].map(Sim::start);
    let mut relays = sims.each_ref().map(|sim| Served::start(sim.host("serve --metrics 0")));
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut haproxy =
        program(concat!("haproxy -db -f ", env!("CARGO_MANIFEST_DIR"), "/../deploy/haproxy.cfg"));
    haproxy.env("CARDS_LISTEN", &address);
    for (name, relay) in ["RELAY_ONE", "RELAY_TWO"].into_iter().zip(&mut relays) {
        let metrics = relay.metrics_address();
        haproxy
            .env(name, &relay.address)
            .env(format!("{name}_METRICS"), metrics.rsplit(':').next().unwrap());
    }
    let mut front = Served { process: Process::start(&mut haproxy), address };
    sims[0].order("remove 0");
    assert_has(front.process.err.line_with("shared/one is DOWN"), "503");
    (0..4).for_each(|_| named(&front, "").expect_echo(b"hello"));
    sims[0].order("insert 0");
    front.process.err.line_with("shared/one is UP");
}
