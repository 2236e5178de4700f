//! The model: cards that write down all that reaches them, and the rules for that record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use device_sim::{Card, Slot};
use secure_msg::apdu::{Command, Response};
use secure_msg::atr::Atr;
use tokio::time::Instant;

use crate::support::cards::built_in;

/// One card, from a power-on to the next power cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stint {
    pub(super) card: u32,
    number: u32,
}

#[derive(Default)]
pub(super) struct Record {
    /// Each APDU's header and data, and where it arrived.
    pub(super) apdus: Vec<(Vec<u8>, Stint)>,
    /// The stints that have had an APDU and have not ended.
    pub(super) in_use: BTreeSet<Stint>,
    pub(super) most_at_work: usize,
    /// By card.
    works_until: BTreeMap<u32, Instant>,
    cards: u32,
}

impl Record {
    /// Where each APDU arrived that `identify` knows by a mark of its own. None may arrive twice.
    pub(super) fn arrivals<T: Ord + std::fmt::Debug>(
        &self,
        identify: impl Fn(&[u8]) -> Option<T>,
    ) -> BTreeMap<T, Stint> {
        let mut arrivals = BTreeMap::new();
        for (apdu, stint) in &self.apdus {
            if let Some(mark) = identify(apdu) {
                assert!(arrivals.insert(mark, *stint).is_none(), "{apdu:02X?} ran twice");
            }
        }
        arrivals
    }
}

pub(super) struct Witness {
    card: Box<dyn Card>,
    stint: Stint,
    record: Arc<Mutex<Record>>,
    pace: Duration,
    naming: Naming,
}

/// What a card's ATR says.
#[derive(Clone, Copy)]
pub(super) enum Naming {
    /// Its number, so that a user knows which card it holds.
    ByNumber,
    Alike,
}

impl Witness {
    pub(super) fn slot(
        description: &str,
        naming: Naming,
        pace: Duration,
        record: &Arc<Mutex<Record>>,
    ) -> Slot {
        let cards = &mut record.lock().unwrap().cards;
        *cards += 1;
        let stint = Stint { card: *cards, number: 0 };
        Slot::new(Self { card: built_in(description), stint, record: record.clone(), pace, naming })
    }
}

impl Card for Witness {
    fn power_on(&mut self) -> Vec<u8> {
        self.power_off();
        let atr = self.card.power_on();
        match self.naming {
            Naming::ByNumber => Atr::build(true, self.stint.card.to_string().as_bytes()).unwrap(),
            Naming::Alike => atr,
        }
    }

    fn power_off(&mut self) {
        self.record.lock().unwrap().in_use.remove(&self.stint);
        self.stint.number += 1;
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        let mut record = self.record.lock().unwrap();
        record.apdus.push(([&command.header, command.data].concat(), self.stint));
        record.in_use.insert(self.stint);
        let now = Instant::now();
        record.works_until.insert(self.stint.card, now + self.pace);
        let at_work = record.works_until.values().filter(|&&end| end > now).count();
        record.most_at_work = record.most_at_work.max(at_work);
        self.card.process(command)
    }

    fn work_time(&mut self) -> Duration {
        self.pace
    }
}

/// A card that another has replaced has no power.
impl Drop for Witness {
    fn drop(&mut self) {
        if let Ok(mut record) = self.record.lock() {
            record.in_use.remove(&self.stint);
        }
    }
}
