//! One user for each card: nothing runs twice, reaches the next card, or is left for the next user.

use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::scp03::{ChannelOptions, KeySet, SecureChannel};
use cardbridge::{ApduChannel, ErrorKind, Protocol};
use device_sim::{Config, Simulator};
use tokio::io::AsyncReadExt;

use crate::relay::rules::client;
use crate::support::cards::overheard;
use crate::support::process::{Sim, run};
use crate::support::{client_hello, echo, hex, keyed, open, simulator};

#[tokio::test]
async fn a_bare_status_makes_no_scp03_command_run_twice() {
    for status in ["6C00", "6C05", "6100", "9000", "6283"] {
        let ((card, heard), mut config) = (overheard("scp03"), Config::default());
        config.slots = vec![card];
        config.faults = vec![format!("sw,with={status},ins=01,nth=1").parse().unwrap()];
        let reader = open(&Simulator::start(config).await.unwrap(), keyed()).await;
        let card = reader.slot(0).unwrap().connect().await.unwrap();
        let channel = SecureChannel::open(card, &ChannelOptions::new(KeySet::factory())).await;
        let mut channel: Box<dyn ApduChannel> = Box::new(channel.unwrap());
        let answer = channel.exchange(&echo(b"pay")).await;
        assert!(answer.ok().is_none_or(|answer| answer.status.0 != 0x9000), "{status}");
        assert_eq!(heard.lock().unwrap().iter().filter(|&&code| code == 1).count(), 1, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pin_does_not_reach_a_card_that_came_during_another_slots_command() {
    for protocol in [Protocol::Ccid, Protocol::Direct] {
        let mut config = Config::with_cards(["tls-se", "echo,delay=100"]).unwrap();
        config.auto_power = true;
        let simulator = Simulator::start(config).await.unwrap();
        let reader = open(&simulator, keyed().protocol(protocol)).await;
        let mut first = reader.slot(0).unwrap().connect().await.unwrap();
        let mut other = reader.slot(1).unwrap().connect().await.unwrap();
        let ((second, heard), slow) = (overheard("tls-se"), echo(b"slow"));
        let swap = async {
            tokio::time::sleep(Duration::from_millis(10)).await;
            simulator.replace(0, second).await.unwrap();
            first.transmit(&hex("002000000430303030")).await
        };
        let (slow, pin) = tokio::join!(other.transmit(&slow), swap);
        assert_eq!(
            (slow.unwrap().data, pin.unwrap_err().kind()),
            (b"slow".into(), ErrorKind::CardRemoved)
        );
        assert!(heard.lock().unwrap().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_relay_leaves_the_cards_of_the_first_alone() {
    let readers = [open(&simulator(&["tls-se"]).await, keyed()).await];
    let first = Relay::start(&readers, RelayOptions::server()).await.unwrap();
    let (mut peer, session) = client(&first, &client_hello()).await;
    peer.read_u8().await.unwrap();
    for options in [RelayOptions::server(), RelayOptions::client("127.0.0.1:1")] {
        assert_eq!(
            Relay::start(&readers, options).await.err().map(|error| error.kind()),
            Some(ErrorKind::Busy)
        );
    }
    assert!(!session.is_finished());
}

#[test]
fn changing_the_pin_loads_no_psk_from_the_environment() {
    let sim = Sim::start("");
    let mut command = sim.host("tls-se provision --change-pin");
    command
        .env("CARDBRIDGE_PSK", "C4".repeat(32))
        .env("CARDBRIDGE_PIN", "0000")
        .env("CARDBRIDGE_NEW_PIN", "4321");
    assert_eq!(run(command).fails(0, "CARDBRIDGE_PSK is not loaded").out, "PIN changed\n");
}

#[test]
fn a_command_that_ends_by_itself_leaves_no_card_powered() {
    let mut sim =
        Sim::start("--card tls-se --card scp03 --fault status,with=FB,on=power-off,unrun,nth=1");
    for (arguments, code) in [
        ("apdu 002000000430303030", 0),
        ("info", 0),
        ("--slot 1 scp03 --factory-keys info", 0),
        ("--slot 1 scp03 --factory-keys delete-key 9", 1),
        ("connect 127.0.0.1:1", 1),
    ] {
        assert_eq!(
            (run(sim.host(arguments)).code, sim.power()),
            (code, "off off".into()),
            "{arguments}"
        );
    }
}

#[cfg(unix)]
mod signals {
    use std::io::{Read, Write};
    use std::net::TcpListener;
    use std::process::Stdio;

    use crate::support::bench::wait_until;
    use crate::support::hex;
    use crate::support::process::{Process, Sim, program, run};
    use crate::support::tls::Served;

    #[test]
    fn a_pin_given_through_pcsc_does_not_reach_the_next_host() {
        let (mut sim, vpcd) = (Sim::start("--pty"), TcpListener::bind("127.0.0.1:0").unwrap());
        for (signal, code) in [("TERM", 0), ("INT", 0), ("ALRM", -14)] {
            let bridge = Process::start(
                &mut sim.host(&format!("pcsc --vpcd {}", vpcd.local_addr().unwrap())),
            );
            let (mut socket, mut answer) = (vpcd.accept().unwrap().0, [0; 4]);
            socket.write_all(&hex("0001 01 0009 002000000430303030")).unwrap();
            socket.read_exact(&mut answer).unwrap();
            assert_eq!((answer, sim.power()), ([0, 2, 0x90, 0], "on".into()));
            bridge.signal(signal);
            assert_eq!((bridge.wait().code, sim.power()), (code, "off".into()), "{signal}");
        }
    }

    #[test]
    fn a_tls_session_does_not_outlive_the_relay() {
        let mut sim = Sim::start("--pty");
        for signal in ["INT", "TERM", "USR1", "USR2"] {
            let served = Served::start(sim.host("serve --drain 0.01"));
            let mut client = served.client();
            client.expect_echo(b"open");
            served.process.signal(signal);
            served.process.wait();
            assert_eq!(sim.power(), "off", "{signal}");
        }
    }

    #[test]
    fn a_script_that_is_killed_in_mid_command_powers_its_card_off() {
        let mut sim = Sim::start("--pty --card echo,delay=100000");
        let script = Process::start(&mut sim.host("apdu 80010000"));
        wait_until("the card is on", || sim.power() == "on");
        script.signal("TERM");
        assert_eq!((script.wait().code, sim.power()), (-15, "off".into()));
    }

    #[test]
    fn a_script_that_is_blocked_on_its_output_powers_its_card_off() {
        let mut sim = Sim::start("--card echo");
        // Its line is longer than a pipe holds.
        let mut command = sim.host(&format!("apdu 8001000000C000{}", "AB".repeat(0xC000)));
        let mut script = command.stdout(Stdio::piped()).spawn().unwrap();
        script.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        run(program(&format!("kill {}", script.id()))).ok();
        wait_until("it has ended", || script.try_wait().unwrap().is_some());
        assert_eq!((script.wait().unwrap().code(), sim.power()), (None, "off".into()));
    }

    #[test]
    fn a_hang_up_that_nohup_ignores_stays_ignored() {
        let host = crate::support::process::cardbridge("");
        let mut command = program("nohup");
        command.arg(host.get_program()).args(["--reader", "sim", "serve"]);
        let served = Served::start(command);
        served.process.signal("HUP");
        served.client().expect_echo(b"still here");
        served.stop();
    }
}
