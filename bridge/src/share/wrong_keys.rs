//! Slows down an address that tries wrong keys.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::service::origin::Origin;
use crate::system::lock;

/// So many wrong keys in a row cost an address nothing, as a person may try a few files.
const FREE_GUESSES: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(50);
/// A good host at a guesser's address waits as long, and must still get in.
const LONGEST_DELAY: Duration = Duration::from_secs(1);
const MEMORY: Duration = Duration::from_secs(600);
const MAX_GUESSERS: usize = 4096;

#[derive(Default)]
pub(super) struct WrongKeys(Mutex<HashMap<Origin, Guesses>>);

struct Guesses {
    in_a_row: u32,
    last: Instant,
}

impl WrongKeys {
    /// How long an answer from `origin` waits before it is looked at.
    pub(super) fn delay(&self, origin: Origin) -> Duration {
        match lock(&self.0).get(&origin) {
            Some(&Guesses { in_a_row: count @ FREE_GUESSES.., last })
                if last.elapsed() < MEMORY =>
            {
                let factor = 2u32.saturating_pow(count - FREE_GUESSES);
                LONGEST_DELAY.min(FIRST_DELAY.saturating_mul(factor))
            }
            _ => Duration::ZERO,
        }
    }

    pub(super) fn note_wrong_key(&self, origin: Origin) {
        let mut guessers = lock(&self.0);
        if guessers.len() >= MAX_GUESSERS
            && !guessers.contains_key(&origin)
            && let Some((&oldest, _)) = guessers.iter().min_by_key(|(_, guesses)| guesses.last)
        {
            guessers.remove(&oldest);
        }
        let count = guessers.get(&origin).map_or(0, |guesses| guesses.in_a_row).saturating_add(1);
        guessers.insert(origin, Guesses { in_a_row: count, last: Instant::now() });
        // A guesser must not be able to fill the log.
        if count.is_power_of_two() {
            tracing::warn!("{origin} has tried a wrong key ({count} in a row)");
        }
    }

    pub(super) fn note_right_key(&self, origin: Origin) {
        lock(&self.0).remove(&origin);
    }
}

#[test]
fn wrong_keys_slow_their_address_alone_until_it_proves_the_key() {
    let wrong_keys = WrongKeys::default();
    let [good, guesser] = [1, 2].map(|host| Origin::Network([192, 0, 2, host].into()));
    let guess = |_| {
        wrong_keys.note_wrong_key(guesser);
        wrong_keys.delay(guesser).as_millis()
    };
    assert_eq!([(); 9].map(guess), [0, 0, 50, 100, 200, 400, 800, 1000, 1000]);
    assert!(wrong_keys.delay(good).is_zero());
    wrong_keys.note_right_key(guesser);
    assert!(wrong_keys.delay(guesser).is_zero());
}
