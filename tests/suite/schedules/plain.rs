//! Users who claim a slot and send numbered APDUs, in plain or inside SCP03.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use cardbridge::scp03::SecureChannel;
use cardbridge::{ApduChannel, ErrorKind, Result, StatusWord, printable};
use futures_util::future::join_all;
use secure_msg::atr::Atr;
use tokio::time::{sleep, timeout};

use super::route::{Route, Way};
use super::witness::Naming;
use super::world::{Dice, MAX_SETBACKS, SETTLING_TIME, World};

/// Each has a user, and each card its own pace, so several commands are in flight and end in any order.
const SLOTS: u8 = 4;
const DRIVER_FAILURE: ErrorKind = ErrorKind::Io;
const ECHO: u8 = 0x01;

/// One use of a card, under one claim.
struct Visit {
    /// The card's number, as its ATR told it.
    card: u32,
    /// The steps that were reported as not run.
    unsent: Vec<u8>,
}

/// Returns the most cards that were at work at one time.
pub(super) async fn schedule(seed: u64, way: Way) -> usize {
    let (world, mut dice) = World::new(seed, SLOTS, ["echo", "scp03"], Naming::ByNumber).await;
    let route = Route::open(&world, way, &mut dice).await;
    let visits = RefCell::default();
    let user = async |user: usize, mut dice: Dice| {
        for _ in 0..3 {
            sleep(dice.pause()).await;
            let card = route.take_card(user, dice.below(SLOTS.into()) as u8);
            // Some users give up half-way.
            let patience = if dice.below(5) == 0 { dice.pause() } else { SETTLING_TIME };
            let _ = timeout(patience, visit(&world, card, &visits, dice.pause())).await;
        }
    };
    let users = join_all((0..SLOTS.into()).map(|number| user(number, dice.fork())));
    tokio::join!(users, world.meddle(dice.fork()));
    world.check_power_is_cut().await;

    let mut setbacks = 0;
    for slot in 0..SLOTS {
        while visit(&world, route.take_card(0, slot), &visits, Duration::ZERO).await != Ok(true) {
            setbacks += 1;
            assert!(
                setbacks <= MAX_SETBACKS,
                "the service does not resume after {:?}",
                world.faults
            );
            sleep(SETTLING_TIME).await;
        }
    }
    world.check_power_is_cut().await;
    check_record(&world, &visits.borrow());
    world.record.lock().unwrap().most_at_work
}

/// P1 of each APDU is the visit's number, and P2 its own. Returns whether all were echoed.
async fn visit(
    world: &World,
    card: impl Future<Output = Result<(Box<dyn ApduChannel>, Vec<u8>)>>,
    visits: &RefCell<Vec<Visit>>,
    pause: Duration,
) -> Result<bool> {
    let (card, atr) = card.await?;
    let number = visits.borrow().len() as u8;
    // A false status word in place of an ATR is not among the faults, so the name is a number.
    let name = printable(Atr::parse(&atr).unwrap().historical);
    visits.borrow_mut().push(Visit { card: name.parse().unwrap(), unsent: Vec::new() });
    let mut channel: Box<dyn ApduChannel> = match &world.secure {
        Some(options) => Box::new(SecureChannel::open(card, options).await?),
        None => card,
    };
    let mut is_whole = true;
    for step in 0..4 {
        let apdu = [0x80, ECHO, number, step, 2, number, step];
        // In plain, a `6Cxx` from a sealed reader is believed, and `exchange` then sends anew.
        let answer = if world.secure.is_some() {
            channel.exchange(&apdu).await
        } else {
            channel.transmit(&apdu).await
        };
        let is_echo = answer
            .as_ref()
            .is_ok_and(|answer| answer.status == StatusWord::OK && answer.data == [number, step]);
        assert!(
            is_echo || answer.as_ref().ok().is_none_or(|answer| answer.data.is_empty()),
            "{answer:?} is wrong"
        );
        // The driver's socket does not tell whether a command has run.
        if answer.is_err_and(|error| !error.may_have_run() && error.kind() != DRIVER_FAILURE) {
            visits.borrow_mut()[usize::from(number)].unsent.push(step);
        }
        is_whole &= is_echo;
        sleep(pause / 4).await;
    }
    Ok(is_whole)
}

fn check_record(world: &World, visits: &[Visit]) {
    let arrivals = world
        .record
        .lock()
        .unwrap()
        .arrivals(|apdu| (apdu[1] == ECHO).then_some((apdu[2], apdu[3])));
    let (mut users, mut stints) = (BTreeMap::new(), BTreeMap::new());
    for ((visit, step), stint) in arrivals {
        assert!(
            !visits[usize::from(visit)].unsent.contains(&step),
            "one ran that was called unsent"
        );
        assert_eq!(stint.card, visits[usize::from(visit)].card, "an APDU ran on another card");
        assert_eq!(*users.entry(stint).or_insert(visit), visit, "two users shared a card's state");
        assert_eq!(*stints.entry(visit).or_insert(stint), stint, "a handle outlived a power cut");
    }
}
