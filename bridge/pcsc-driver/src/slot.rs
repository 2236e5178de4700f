//! One slot, and what pcscd is told of its card.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cardbridge_driver_socket::{Header, MAX_DATA, reply, request};

use crate::service::Service;

/// How long a slot stays empty after a removal, so that programs see that too, and how often an absent
/// service is looked for.
const PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Slot {
    number: u8,
    /// How many slots its reader has.
    pub(crate) count: u8,
    state: Mutex<State>,
    commands: Mutex<Service>,
    /// Only pcscd's polling thread uses this one, so a slow card does not delay the news.
    watch: Mutex<Service>,
}

struct State {
    shown: Shown,
    /// Empty while the card has no power.
    atr: Vec<u8>,
}

/// pcscd kills its programs' handles only if its polling thread finds the slot empty. Other threads ask
/// too, so one answer of "empty" is not enough: a whole round of that thread has to pass.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    /// Its number, or 0 for no card.
    Insertion(u64),
    JustRemoved,
    /// The polling thread has been sent off to look.
    RemovedAndLookedAt,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    Removed,
    Failed,
}

/// A panic is caught before it reaches pcscd, and leaves nothing here half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Slot {
    pub(crate) fn new(socket: &Path, number: u8, count: u8) -> Self {
        let [commands, watch] = [(); 2].map(|()| Mutex::new(Service::new(socket)));
        Self {
            number,
            count,
            commands,
            watch,
            state: Mutex::new(State { shown: Shown::Insertion(0), atr: Vec::new() }),
        }
    }

    pub(crate) fn has_card(&self) -> bool {
        self.insertion() != 0
    }

    pub(crate) fn atr(&self) -> Vec<u8> {
        lock(&self.state).atr.clone()
    }

    /// For the polling thread: returns when it should look at the slot again.
    pub(crate) fn wait_for_news(&self) {
        let shown = lock(&self.state).shown;
        match shown {
            Shown::Insertion(known) => {
                let answer = lock(&self.watch)
                    .ask(Header { kind: request::WATCH, slot: self.number, insertion: known }, &[]);
                match (known, answer) {
                    (0, Ok((now, _))) => lock(&self.state).shown = Shown::Insertion(now.insertion),
                    (0, Err(_)) => std::thread::sleep(PAUSE),
                    (_, Ok((now, _))) if now.insertion == known => {}
                    _ => self.remove(known),
                }
            }
            Shown::JustRemoved => {}
            Shown::RemovedAndLookedAt => {
                lock(&self.commands).hang_up();
                std::thread::sleep(PAUSE);
                lock(&self.state).shown = Shown::Insertion(0);
            }
        }
        let mut state = lock(&self.state);
        if state.shown == Shown::JustRemoved {
            state.shown = Shown::RemovedAndLookedAt;
        }
    }

    pub(crate) fn power_on(&self) -> Result<Vec<u8>, Failure> {
        lock(&self.state).atr.clear();
        let atr = self.ask_card(request::POWER_ON, &[])?;
        lock(&self.state).atr.clone_from(&atr);
        Ok(atr)
    }

    pub(crate) fn power_off(&self) -> Result<(), Failure> {
        lock(&self.state).atr.clear();
        self.ask_card(request::POWER_OFF, &[]).map(drop)
    }

    pub(crate) fn transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Failure> {
        self.ask_card(request::TRANSMIT, apdu)
    }

    fn ask_card(&self, kind: u8, data: &[u8]) -> Result<Vec<u8>, Failure> {
        if self.has_card() { self.ask(kind, data) } else { Err(Failure::Removed) }
    }

    /// A lost service counts as a removal, as the card has lost its power with the connection.
    pub(crate) fn ask(&self, kind: u8, data: &[u8]) -> Result<Vec<u8>, Failure> {
        if data.len() > MAX_DATA {
            return Err(Failure::Failed);
        }
        let (mut service, insertion) = (lock(&self.commands), self.insertion());
        let answer = service.ask(Header { kind, slot: self.number, insertion }, data);
        // With no card nothing is held on the connection, and an idle one may outlive its service.
        if insertion == 0 {
            service.hang_up();
        }
        match answer {
            Ok((Header { kind: reply::DONE, .. }, data)) => Ok(data),
            Ok((Header { kind: reply::FAILED, .. }, _)) => Err(Failure::Failed),
            _ => {
                self.remove(insertion);
                Err(Failure::Removed)
            }
        }
    }

    fn insertion(&self) -> u64 {
        match lock(&self.state).shown {
            Shown::Insertion(insertion) => insertion,
            _ => 0,
        }
    }

    fn remove(&self, insertion: u64) {
        let mut state = lock(&self.state);
        if insertion != 0 && state.shown == Shown::Insertion(insertion) {
            *state = State { shown: Shown::JustRemoved, atr: Vec::new() };
        }
    }
}
