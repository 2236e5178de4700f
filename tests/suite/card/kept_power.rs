//! A reader that does not cut a card's power.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cardbridge::share::{Share, ShareOptions};
use cardbridge::{ApduChannel, ErrorKind, Key, Options, Reader, Response, StatusWord};
use device_sim::{Config, Simulator};
use secure_msg::apdu::Command;

use crate::support::path::Path;
use crate::support::process::{Sim, run};
use crate::support::shared::Shared;
use crate::support::{assert_has, echo, keyed, open};

/// Any APDU presents its PIN, and only a reset or the loss of its power undoes that.
struct Token(Arc<AtomicBool>);

impl device_sim::Card for Token {
    fn power_on(&mut self) -> Vec<u8> {
        self.power_off();
        secure_msg::atr::Atr::build(true, b"token").unwrap()
    }

    fn power_off(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }

    fn process(&mut self, _: &Command<'_>) -> Response {
        self.0.store(true, Ordering::Relaxed);
        StatusWord::OK.into()
    }
}

/// The flag says whether the PIN is presented.
async fn reader_with(habits: &[&str]) -> (Simulator, Arc<AtomicBool>) {
    let (mut config, has_pin) = (Config::default(), Arc::<AtomicBool>::default());
    config.slots = vec![device_sim::Slot::new(Token(has_pin.clone()))];
    config.bug = Some("ignores-power-off".parse().unwrap());
    config.habits = habits.iter().map(|habit| habit.parse().unwrap()).collect();
    (Simulator::start(config).await.unwrap(), has_pin)
}

#[tokio::test(start_paused = true)]
async fn the_card_is_reset_instead_and_serves_the_next_user() {
    let (simulator, has_pin) = reader_with(&[]).await;
    let reader = open(&simulator, keyed()).await;
    for ends_by_release in [true, true, false] {
        let claim = reader.slot(0).unwrap().claim().await.unwrap();
        claim.connect().await.unwrap().transmit(&echo(b"")).await.unwrap();
        assert!(has_pin.load(Ordering::Relaxed));
        if ends_by_release {
            claim.release().await.unwrap()
        } else {
            reader.close().await
        }
        assert!(!has_pin.load(Ordering::Relaxed));
    }
}

#[tokio::test(start_paused = true)]
async fn a_card_that_cannot_be_reset_either_goes_to_nobody_until_it_has_been_out() {
    let (simulator, has_pin) = reader_with(&["no-warm-reset"]).await;
    let reader = open(&simulator, keyed()).await;
    let claim = reader.slot(0).unwrap().claim().await.unwrap();
    claim.connect().await.unwrap().transmit(&echo(b"")).await.unwrap();
    let error = claim.release().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Card);
    assert_has(error, "neither power off nor reset");

    let key = Key::new([7; 16]);
    let share = Share::start(&[reader], ShareOptions::new(key.clone())).await.unwrap();
    let host = Reader::with_connector(Path::to(&share), Options::default().key(key)).await.unwrap();
    host.slot(0).unwrap().connect().await.unwrap_err();
    assert!(has_pin.load(Ordering::Relaxed));

    let mut events = host.events();
    simulator.remove(0).await.unwrap();
    simulator.insert(0).await.unwrap();
    while !matches!(events.next().await, Some(cardbridge::Event::CardInserted { .. })) {}
    host.slot(0).unwrap().connect().await.unwrap();
}

#[test]
fn a_command_warns_once_and_fails_if_the_card_keeps_its_pin() {
    let sim = Sim::start("--bug ignores-power-off --card echo");
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, "80010000\nreset\n80010000\n").unwrap();
    let mut apdu = sim.host("apdu --file");
    apdu.arg(script.path());
    let done = run(apdu);
    assert_eq!(done.err.matches("cards are reset instead").count(), 1, "{}", done.err);
    assert_eq!(done.ok(), "9000\n9000\n");

    let sim = Sim::start("--fault ccid-error,with=FB,on=power-off,unrun,rate=1 --card echo");
    for _ in 0..2 {
        run(sim.host("apdu 80010000")).fails(0, "cards are reset instead");
    }
    let sim = Sim::start("--fault ccid-error,with=E0,on=power-off,unrun,rate=1 --card echo");
    run(sim.host("apdu 80010000")).fails(1, "may still have power");

    let sim = Sim::start("--bug ignores-power-off --habit no-warm-reset --card echo");
    let failed = run(sim.host("apdu 80010000")).fails(1, "a PIN may still be presented");
    assert_eq!(failed.out, "9000\n");
}

#[test]
fn share_and_its_host_both_tell_of_a_card_that_keeps_its_pin() {
    let sim = Sim::start("--bug ignores-power-off --habit no-warm-reset --card echo");
    let mut shared = Shared::start(sim.host("share"));
    run(shared.host("apdu 80010000")).fails(1, "a PIN may still be presented");
    assert_has(shared.process.err.line_with("a PIN may still be presented"), "WARN");
}
