//! One schedule's reader, with its habits, its faults and the hands that move its cards.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge::scp03::{ChannelOptions, KeySet};
use cardbridge::transport::Connector;
use cardbridge::{Options, Protocol, Reader};
use device_sim::{Config, Simulator};
use tokio::time::sleep;

use super::witness::{Naming, Record, Witness};
use crate::support::keyed;

pub(super) const MAX_FAULTS: usize = 4;
/// The faults, and one on the path to a shared reader.
pub(super) const MAX_SETBACKS: usize = MAX_FAULTS + 1;
/// Longer than any back-off and any keep-alive.
pub(super) const SETTLING_TIME: Duration = Duration::from_secs(30);

/// A linear congruential generator, so that a seed keeps its meaning.
pub(super) struct Dice(u64);

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    pub(super) fn below(&mut self, end: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % end
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub(super) fn pause(&mut self) -> Duration {
        let longest = self.pick(&[1, 20, 200]);
        Duration::from_millis(self.below(longest) as u64)
    }

    pub(super) fn fork(&mut self) -> Self {
        Self(self.below(1 << 31) as u64)
    }
}

pub(super) struct World {
    pub(super) record: Arc<Mutex<Record>>,
    pub(super) secure: Option<ChannelOptions>,
    pub(super) faults: Vec<String>,
    pub(super) slots: u8,
    simulator: Simulator,
    options: Options,
    card: &'static str,
    naming: Naming,
}

impl World {
    /// `cards` are the descriptions without and with SCP03.
    pub(super) async fn new(
        seed: u64,
        slots: u8,
        cards: [&'static str; 2],
        naming: Naming,
    ) -> (Self, Dice) {
        let mut dice = Dice::new(seed);
        let (record, mut config, kind) = (Arc::default(), Config::default(), dice.below(2));
        config.slots = (0..slots)
            .map(|_| Witness::slot(cards[kind], naming, dice.pause() / 4, &record))
            .collect();
        config.auto_power = dice.below(2) == 0;
        config.stock = dice.below(4) == 0;
        let faults: Vec<_> =
            (0..dice.below(MAX_FAULTS + 1)).map(|_| fault(&mut dice, &config)).collect();
        config.faults = faults.iter().map(|fault| fault.parse().unwrap()).collect();
        let mut options = keyed().reconnect(true).timeout(Duration::from_secs(1));
        if dice.below(3) == 0 {
            options = options.protocol(Protocol::Ccid);
        }
        let secure = (kind == 1).then(|| ChannelOptions::new(KeySet::factory()));
        if seed % 5 == 4 {
            config.habits.push("one-at-a-time".parse().unwrap());
        }
        let simulator = Simulator::start(config).await.unwrap();
        (
            Self { record, secure, faults, slots, simulator, options, card: cards[kind], naming },
            dice,
        )
    }

    pub(super) async fn open(&self) -> Reader {
        open_despite_faults(self.simulator.clone(), self.options.clone()).await
    }

    /// Moves cards and restarts the reader. It leaves a card in each slot.
    pub(super) async fn meddle(&self, mut dice: Dice) {
        for _ in 0..dice.below(5) {
            sleep(dice.pause()).await;
            let slot = dice.below(self.slots.into()) as u8;
            match dice.below(5) {
                0 => self.simulator.restart().await,
                1 => {
                    self.simulator.remove(slot).await.unwrap();
                    sleep(dice.pause()).await;
                    self.simulator.insert(slot).await.unwrap();
                }
                _ => {
                    let card =
                        Witness::slot(self.card, self.naming, dice.pause() / 4, &self.record);
                    self.simulator.replace(slot, card).await.unwrap();
                }
            }
        }
    }

    /// Call this when no card has a user.
    pub(super) async fn check_power_is_cut(&self) {
        sleep(SETTLING_TIME).await;
        let in_use = self.record.lock().unwrap().in_use.clone();
        assert!(in_use.is_empty(), "{in_use:?} stays powered without a user");
    }
}

/// Tries again, as a service manager would, when a fault has struck the very start.
pub(super) async fn open_despite_faults(
    connector: impl Connector + Clone + 'static,
    options: Options,
) -> Reader {
    for _ in 0..=MAX_FAULTS {
        let Ok(reader) = Reader::with_connector(connector.clone(), options.clone()).await else {
            continue;
        };
        if reader.slots().is_ok() {
            return reader;
        }
        reader.close().await;
    }
    panic!("the reader does not open");
}

fn fault(dice: &mut Dice, config: &Config) -> String {
    let nth = 1 + dice.below(40);
    let timing = dice.pick(&["", ",unrun"]);
    match dice.below(5) {
        0 => format!(
            "status,with={}{timing},nth={nth}",
            dice.pick(&["FB", "F9", "FE", "F6", "FD", "FA", "F2"])
        ),
        1 => format!(
            "ccid-error,with={}{timing},nth={nth}",
            dice.pick(&["FD", "FE", "FB", "E0", "05", "C1", "FC"])
        ),
        2 | 3 => {
            let word = dice.pick(&["6C00", "6C04", "6F00", "6982", "6985", "6110", "9000", "6D16"]);
            format!("sw,with={word}{timing},nth={}", nth.div_ceil(2))
        }
        _ => {
            // If a reader powers new cards and its notification is lost, no host can know of a swap.
            let endpoints =
                &["command", "response", "event"][..if config.auto_power { 2 } else { 3 }];
            format!(
                "{},{},nth={nth}",
                dice.pick(&["cut", "drop", "repeat", "change"]),
                dice.pick(endpoints)
            )
        }
    }
}
