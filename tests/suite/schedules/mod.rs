//! Seeded schedules on the virtual clock: cards are swapped and answers spoiled, and a model checks
//! what reached the cards. [`seeds`](crate::support::seeds) tells how to run more of them.

mod plain;
mod relay;
mod route;
mod start;
mod witness;
mod world;

use self::route::Way;
use crate::support::paused;
use crate::support::seeds::{self, for_each_seed};

#[test]
fn apdus_with_and_without_scp03_keep_the_rules() {
    for_each_seed(600, async |seed| _ = plain::schedule(seed, Way::Direct).await);
}

#[test]
fn apdus_through_a_shared_reader_keep_the_rules() {
    for_each_seed(200, async |seed| _ = plain::schedule(seed, Way::Share).await);
}

#[cfg(unix)]
#[test]
fn apdus_through_the_driver_keep_the_rules() {
    for_each_seed(200, async |seed| _ = plain::schedule(seed, Way::Driver).await);
}

#[test]
fn the_schedules_do_put_several_commands_in_flight() {
    for way in [Way::Direct, Way::Share] {
        assert!((0..100).any(|seed| paused(plain::schedule(seed, way)) >= 3));
    }
}

#[test]
fn the_relay_keeps_the_rules() {
    for_each_seed(60, async |seed| relay::schedule(seed, Way::Direct).await);
}

#[test]
fn the_relay_behind_a_shared_reader_keeps_the_rules() {
    for_each_seed(30, async |seed| relay::schedule(seed, Way::Share).await);
}

#[test]
fn no_reader_holds_up_the_start_of_a_service() {
    for_each_seed(110, start::schedule);
}

/// A forged answer to each card's SELECT leaves the relay talking to another application.
#[test]
fn the_relay_recovers_from_a_select_that_never_ran() {
    paused(relay::schedule(16_168, Way::Direct));
}

#[test]
fn a_longer_run_takes_the_seeds_that_it_is_told_or_new_ones() {
    assert_eq!((seeds::parse("7"), seeds::parse("5..9")), (0..7, 5..9));
    let [one, other] = ["new:3"; 2].map(seeds::parse);
    assert!(one.start != other.start && one.count() == 3);
}

/// A power-off is answered "no card" after the notification of the next card has come.
#[test]
fn a_late_answer_does_not_hide_a_card_that_has_arrived() {
    paused(relay::schedule(4471, Way::Share));
}

/// The count of slots is refused, and then a slot that exists is denied once.
#[test]
fn one_false_denial_of_a_slot_hides_none() {
    paused(plain::schedule(19_772, Way::Direct));
}
