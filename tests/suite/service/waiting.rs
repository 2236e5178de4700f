//! `--wait`: a service listens at once, and takes each reader when it comes.

use std::net::SocketAddr;
use std::process::Command;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::share::{Share, ShareOptions};
use cardbridge::{ApduChannel, Key, Options, Reader, Readers, Source};
use socket2::{Domain, Socket, Type};

use crate::relay::many_cards::named;
use crate::relay::rules::client;
use crate::support::bench::wait_until;
use crate::support::path::Path;
use crate::support::process::{Process, Sim, cardbridge, run};
use crate::support::shared::Shared;
use crate::support::tls::Served;
use crate::support::{ZERO_KEY, assert_has, echo, hex, keyed, open, simulator};

/// A port that refuses connections, and that no other test can take, until a reader comes there.
struct Missing {
    port: Socket,
    address: SocketAddr,
}

impl Missing {
    fn new() -> Self {
        let port = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        port.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { address: port.local_addr().unwrap().as_socket().unwrap(), port }
    }

    /// `@` in `arguments` stands for the option that names this reader.
    fn host(&self, arguments: &str) -> Command {
        let mut command =
            cardbridge(&arguments.replace('@', &format!("--reader tcp:{}", self.address)));
        command.env("CARDBRIDGE_KEY", ZERO_KEY);
        command
    }

    fn come(self, arguments: &str) -> Sim {
        drop(self.port);
        Sim::start(&format!("--listen {} {arguments}", self.address))
    }
}

#[test]
fn without_it_a_missing_reader_is_status_1() {
    let missing = Missing::new();
    for line in [
        "@ serve --listen 0",
        "--reader sim @ serve --listen 0",
        "@ smarttp --listen 0",
        "@ pcsc",
        "@ apdu 80010000",
    ] {
        assert_eq!(run(missing.host(line)).fails(1, "no reader at").out, "", "{line}");
    }
    assert_has(run(cardbridge("--reader sim --wait info")).err, "--wait does not apply to `info`");
}

#[test]
fn serve_uses_the_readers_that_it_has_and_takes_the_others_when_they_come() {
    let missing = Missing::new();
    let line = "@ --reader sim:tls-se,name=early serve --wait --name late=0/Contact-1 --slot 1";
    let mut served = Served::start(missing.host(line));
    named(&served, "early").expect_echo(b"at once");
    assert_has(served.next_session(), "card=1/0");
    // The default slot is in the missing reader, and no other card stands in for it.
    assert_eq!(named(&served, "").wait().out, "");
    assert_has(served.next_session(), "slot 1 has no TLS-SE card");

    let _sim = missing.come("--card tls-se,name=other --card tls-se");
    served.process.err.line_with("has come");
    for name in ["late", ""] {
        named(&served, name).expect_echo(b"later");
        assert_has(served.next_session(), "name=\"late\" card=0/1");
    }
}

#[test]
fn a_reader_that_comes_with_another_key_ends_the_service_with_status_3() {
    let missing = Missing::new();
    let served = Served::start(missing.host("--wait @ serve"));
    let _sim = missing.come(&format!("--user-key {}", "11".repeat(16)));
    served.process.wait().fails(3, "refused the user key");
}

#[test]
fn the_default_card_is_the_first_readers_whichever_comes_first() {
    let missing = Missing::new();
    let mut served = Served::start(missing.host("@ --reader sim:tls-se,name=bob --wait serve"));
    named(&served, "").expect_echo(b"while the first is missing");
    assert_has(served.next_session(), "name=\"bob\"");
    let _sim = missing.come("--card tls-se,name=alice");
    served.process.err.line_with("has come");
    named(&served, "").expect_echo(b"from now on");
    assert_has(served.next_session(), "name=\"alice\"");
}

#[test]
fn a_link_that_breaks_while_its_reader_is_taken_does_not_cost_that_reader() {
    for nth in [7, 10] {
        let sim = Sim::start(&format!("--card echo --fault cut,response,nth={nth}"));
        let shared = Shared::start(sim.host("--wait share"));
        assert_eq!(run(shared.host("apdu --wait 8001000001AA")).ok(), "AA9000\n");
    }
}

#[test]
fn a_reader_that_is_given_up_is_logged_and_the_others_go_on() {
    let (missing, wrong_key) = (Missing::new(), format!("--user-key {}", "11".repeat(16)));
    let (refusing, changing) = (Sim::start(&wrong_key), Sim::start(""));
    let line = format!(
        "--reader tcp:{} --reader tcp:{} @ --wait serve",
        refusing.address, changing.address
    );
    let mut served = Served::start(missing.host(&line));
    served.process.err.line_with("reader 0 is given up");
    let arguments = format!("--listen {} {wrong_key}", changing.address);
    drop(changing);
    let _changed = Sim::start(&arguments);
    served.process.err.line_with("reader 1 is out of service");
    let _sim = missing.come("");
    served.process.err.line_with("has come");
}

#[test]
fn a_signal_ends_the_wait() {
    let missing = Missing::new();
    Served::start(missing.host("--wait @ serve")).stop();
    Served::start(missing.host("--wait @ smarttp")).stop();
}

#[test]
fn share_shows_an_empty_slot_until_its_reader_comes() {
    let missing = Missing::new();
    let shared = Shared::start(missing.host("@ --wait share"));
    run(shared.host("apdu 8001000001AA")).fails(1, "has no card");
    let mut patient = Process::start(&mut shared.host("apdu --wait 8001000001AA"));
    patient.err.line_with("waiting for a card");
    let _sim = missing.come("--card empty --card echo");
    assert_eq!(patient.finish().ok(), "AA9000\n");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_joins_a_share_gets_the_next_slots_and_disturbs_no_host() {
    let key = Key::new([7; 16]);
    let share = Share::without_readers(ShareOptions::new(key.clone()));
    let [early, late] = [simulator(&["echo"]).await, simulator(&["empty", "echo"]).await];
    share.add_reader(1, &open(&early, keyed()).await, None).await.unwrap();
    let host = Reader::with_connector(Path::to(&share), Options::default().key(key)).await.unwrap();
    let mut first = host.slot(0).unwrap().connect().await.unwrap();

    share.add_reader(0, &open(&late, keyed()).await, None).await.unwrap();
    let slot = host.wait_for_slot(2).await.unwrap();
    slot.wait_for_card().await.unwrap();
    slot.connect().await.unwrap();
    assert_eq!(late.powered().await, [false, true]);
    assert_eq!(first.transmit(&echo(b"unharmed")).await.unwrap().data, b"unharmed");
}

#[test]
fn apdu_waits_for_a_reader_and_then_for_a_card_but_takes_no_sam() {
    let missing = Missing::new();
    let mut apdu = Process::start(&mut missing.host("@ apdu 8001000001AA --wait"));
    apdu.err.line_with("waiting for the reader");
    let mut sim = missing.come("--model desk --card empty --card tls-se");
    apdu.err.line_with("waiting for a card");
    sim.order("insert 0 echo");
    assert_eq!(apdu.finish().ok(), "AA9000\n");
}

#[test]
fn connect_waits_for_its_card() {
    let server = Served::start(cardbridge("--reader sim serve"));
    let missing = Missing::new();
    let mut client =
        Process::start(&mut missing.host(&format!("@ connect --wait {}", server.address)));
    client.err.line_with("waiting for a card");
    let _sim = missing.come("--card tls-se,role=client");
    client.expect_echo(b"worth the wait");
}

#[test]
fn smarttp_tells_browsers_that_the_reader_is_not_there_yet() {
    let missing = Missing::new();
    let served = Served::start(missing.host("@ smarttp --wait"));
    let answer = served.get("/", &[]);
    assert!(answer.starts_with("HTTP/1.1 503") && answer.contains("not there yet"), "{answer}");
    let _sim = missing.come("--card smarttp");
    wait_until("the card serves", || served.get("/", &[]).starts_with("HTTP/1.1 200"));
}

#[cfg(unix)]
#[tokio::test]
async fn pcsc_shows_the_driver_an_empty_slot_until_its_reader_comes() {
    let (missing, folder) = (Missing::new(), tempfile::tempdir().unwrap());
    let line = format!("@ pcsc --wait --socket {}/s", folder.path().display());
    let mut service = Process::start(&mut missing.host(&line));
    let socket = service.listening();
    let mut slot = crate::support::driver::DriverSlot::connect(socket.as_ref(), 0).await;
    assert!(!slot.watch().await);
    let _sim = missing.come("--card echo");
    let card = async { while !slot.watch().await {} };
    tokio::time::timeout(crate::support::process::PATIENCE, card).await.unwrap();
    slot.power_on().await.unwrap();
    assert_eq!(slot.transmit(&echo(b"here")).await.unwrap().data, b"here");
}

#[test]
fn a_card_that_hangs_is_named_and_holds_up_no_card_of_another_reader() {
    let line = "--wait --reader sim:echo,delay=600000 --reader sim:tls-se serve";
    let mut served = Served::start(cardbridge(line));
    assert_has(served.process.err.line_with("slow to answer"), "slot 0");
    served.client().expect_echo(b"ready");
}

#[test]
fn a_reader_that_leaves_while_it_is_taken_keeps_no_other_from_being_shared() {
    // The first command after its session's start asks for a slot's name.
    let probe = Sim::start("--card echo");
    let step = probe.commands_to_first_apdu("") - 1;
    let leaving = Sim::start(&format!("--card echo --fault drop,command,nth={step}"));
    let late = Missing::new();
    let line = format!("--wait --timeout 600 --reader tcp:{} @ share", leaving.address);
    let mut shared = Shared::start(late.host(&line));
    let address = leaving.address.clone();
    drop(leaving);
    assert_has(shared.process.err.line_with("the link is down"), &address);
    let _healthy = late.come("--card echo");
    wait_until("it is shared", || run(shared.host("apdu 8001000001AA")).out == "AA9000\n");
}

/// The card alice, which is slow, and then bob in a second reader.
async fn alice_and_bob(role: &str, delay: u32, waits: bool) -> Readers {
    let mut sources = Vec::new();
    for card in [&format!("name=alice,delay={delay}"), "name=bob"] {
        let simulator = simulator(&[&format!("tls-se,role={role},{card}")]).await;
        sources.push(Source::with_connector(simulator, keyed().wait(waits)));
    }
    Readers::new(sources)
}

/// A ClientHello with a server name, which is enough to be given a card.
fn hello_for(name: &str) -> Vec<u8> {
    let vector = |width: usize, body: &[u8]| {
        [&body.len().to_be_bytes()[size_of::<usize>() - width..], body].concat()
    };
    let names = vector(2, &[vec![0], vector(2, name.as_bytes())].concat());
    let extensions =
        [hex("002B0003020304 000A000400020017 003300020000 0000"), vector(2, &names)].concat();
    let body = [hex(&format!("0303 {} 00 00021304 0100", "00".repeat(32))), vector(2, &extensions)]
        .concat();
    [hex("160303"), vector(2, &[vec![1], vector(3, &body)].concat())].concat()
}

#[tokio::test(start_paused = true)]
async fn a_client_that_asks_for_a_slow_card_gets_no_other() {
    let readers = alice_and_bob("server", 2500, true).await;
    let relay = Relay::with_readers(&readers, RelayOptions::server()).await.unwrap();
    for (asked, expected) in [("other.example", "bob"), ("bob", "bob"), ("alice.example", "alice")]
    {
        assert_eq!(relay.names().len(), 1, "alice is still being looked at");
        let (_client, session) = client(&relay, &hello_for(asked)).await;
        assert_eq!(session.await.unwrap().name.as_deref(), Some(expected), "{asked}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_later_card_stands_in_for_a_clients_slow_one() {
    for waits in [false, true] {
        let readers = alice_and_bob("client", 11_000, waits).await;
        let client = Relay::with_readers(&readers, RelayOptions::client("")).await.unwrap();
        let (near, far) = tokio::io::duplex(4096);
        drop(far);
        let report = client.connect_over(near, tokio::io::empty()).await;
        assert_ne!(report.name.as_deref(), Some("bob"));
        client.wait_for_card().await;
    }
}

#[test]
fn a_slots_name_that_a_later_reader_lacks_stands_for_its_number_in_the_first() {
    let (desk, plain) =
        (Sim::start("--model desk --card echo"), Sim::start("--card echo --card echo"));
    let line = |name| format!("--reader tcp:{} --slot {name} share", plain.address);
    let shared = Shared::start(desk.host(&line("Contactless")));
    assert_eq!(run(shared.host("--slot 1 apdu 80010000")).ok(), "9000\n");
    run(shared.host("--slot 2 apdu 80010000")).fails(2, "no slot 2");
}
