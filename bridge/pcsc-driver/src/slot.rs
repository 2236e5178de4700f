//! One slot, and what pcscd is told of its card.

use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use cardbridge_driver_socket::{Header, MAX_DATA, reply, request};
use secure_msg::atr::Atr;
use secure_msg::class_cc::SlotFacts;
use secure_msg::direct::item;

use crate::service::{NoAnswer, Service};

/// pcscd serves nobody while it opens a slot. It waits this long for the service, and then for the card.
const FIRST_LOOK_TIME: Duration = Duration::from_millis(400);
const FIRST_POWER_TIME: Duration = Duration::from_secs(8);
/// Programs ask about empty slots too, whenever they list readers. A stalled service holds them up this long.
const QUESTION_TIME: Duration = Duration::from_secs(1);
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
    /// pcscd wants its polling thread back.
    is_called_back: AtomicBool,
    denial_log: Once,
}

struct State {
    shown: Shown,
    /// Empty while the card has no power.
    atr: Vec<u8>,
    /// The card was powered when the slot was opened, and pcscd has yet to ask for that.
    is_powered_ahead: bool,
}

impl State {
    fn showing(shown: Shown) -> Self {
        Self { shown, atr: Vec::new(), is_powered_ahead: false }
    }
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
    TimedOut,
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
            state: Mutex::new(State::showing(Shown::Insertion(0))),
            is_called_back: AtomicBool::new(false),
            denial_log: Once::new(),
        }
    }

    /// The program that systemd has started pcscd for asks as soon as the slots are open. pcscd shows a
    /// card only once it has its ATR, so that is fetched here, however slow the link.
    pub(crate) fn take_first_look(&self) {
        let mut service = lock(&self.commands);
        let mut ask = |kind, insertion, data: &[u8], time| {
            let deadline = Instant::now() + time;
            let asked = Header { kind, slot: self.number, insertion };
            service.ask(asked, data, || Instant::now() < deadline).ok()
        };
        // Every answer names the present insertion, and this one needs no word with the reader.
        let look = ask(request::ITEM, 0, &[item::PRODUCT], FIRST_LOOK_TIME);
        let insertion = look.map_or(0, |(header, _)| header.insertion);
        if insertion == 0 {
            return service.hang_up();
        }
        let shown = Shown::Insertion(insertion);
        match ask(request::POWER_ON, insertion, &[], FIRST_POWER_TIME) {
            Some((Header { kind: reply::DONE, .. }, atr)) => {
                *lock(&self.state) = State { shown, atr, is_powered_ahead: true };
            }
            _ => service.hang_up(),
        }
    }

    pub(crate) fn has_card(&self) -> bool {
        self.insertion() != 0
    }

    pub(crate) fn atr(&self) -> Vec<u8> {
        lock(&self.state).atr.clone()
    }

    /// For the polling thread: returns when it should look at the slot again, and no sooner. pcscd takes
    /// each return for the end of `time`, and then powers an unused card off.
    pub(crate) fn wait_for_news(&self, time: Duration) {
        let deadline = Instant::now() + time;
        let shown = lock(&self.state).shown;
        match shown {
            Shown::Insertion(known) => {
                let is_quiet = || {
                    lock(&self.state).shown == shown
                        && !self.is_called_back.load(Ordering::Relaxed)
                        && Instant::now() < deadline
                };
                while is_quiet() {
                    self.watch(known, is_quiet);
                }
                self.is_called_back.store(false, Ordering::Relaxed);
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

    /// Ends the polling thread's wait, or its next one.
    pub(crate) fn call_back(&self) {
        self.is_called_back.store(true, Ordering::Relaxed);
    }

    fn watch(&self, known: u64, is_wanted: impl Fn() -> bool) {
        let asked = Header { kind: request::WATCH, slot: self.number, insertion: known };
        let mut service = lock(&self.watch);
        match (known, service.ask(asked, &[], is_wanted)) {
            (_, Err(NoAnswer::NoLongerWanted)) => {}
            (0, Ok((now, _))) => lock(&self.state).shown = Shown::Insertion(now.insertion),
            (0, Err(failure)) => {
                self.log_denial(&failure, service.path());
                std::thread::sleep(PAUSE);
            }
            (_, Ok((now, _))) if now.insertion == known => {}
            _ => self.remove(known),
        }
    }

    /// Nothing else would tell why the slot stays empty. Under systemd, pcscd's stderr is its log.
    fn log_denial(&self, failure: &NoAnswer, socket: &Path) {
        if matches!(failure, NoAnswer::NotSent(error) if error.kind() == io::ErrorKind::PermissionDenied)
        {
            self.denial_log.call_once(|| {
                let _ = writeln!(
                    io::stderr(),
                    "cardbridge: pcscd may not open {}, so the slot stays empty; run `cardbridge \
                     pcsc` with --group and a group that pcscd is in",
                    socket.display()
                );
            });
        }
    }

    pub(crate) fn power_on(&self) -> Result<Vec<u8>, Failure> {
        let mut state = lock(&self.state);
        if std::mem::take(&mut state.is_powered_ahead) {
            return Ok(state.atr.clone());
        }
        state.atr.clear();
        drop(state);
        let atr = self.ask_card(request::POWER_ON, &[])?;
        lock(&self.state).atr.clone_from(&atr);
        Ok(atr)
    }

    /// Whether the far card is now spoken to in T=`number`. A reader that does not tell has taken T=1,
    /// if the card offers that.
    pub(crate) fn choose_protocol(&self, number: u8) -> bool {
        let is_in_use = || self.facts().protocol.unwrap_or(1) == number;
        !Atr::parse(&self.atr()).is_ok_and(|atr| atr.offers_t1)
            || is_in_use()
            || (self.ask_card(request::CHOOSE_PROTOCOL, &[number]).is_ok() && is_in_use())
    }

    /// They are empty if the service or the reader does not tell.
    pub(crate) fn facts(&self) -> SlotFacts {
        SlotFacts::parse(&self.ask(request::FACTS, &[]).unwrap_or_default())
    }

    pub(crate) fn power_off(&self) -> Result<(), Failure> {
        lock(&self.state).atr.clear();
        self.ask_card(request::POWER_OFF, &[]).map(drop)
    }

    pub(crate) fn transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Failure> {
        self.ask_card(request::TRANSMIT, apdu)
    }

    fn ask_card(&self, kind: u8, data: &[u8]) -> Result<Vec<u8>, Failure> {
        lock(&self.state).is_powered_ahead = false;
        if self.has_card() { self.ask(kind, data) } else { Err(Failure::Removed) }
    }

    /// A lost service counts as a removal, as the card has lost its power with the connection.
    pub(crate) fn ask(&self, kind: u8, data: &[u8]) -> Result<Vec<u8>, Failure> {
        if data.len() > MAX_DATA {
            return Err(Failure::Failed);
        }
        let (mut service, insertion) = (lock(&self.commands), self.insertion());
        let deadline = Instant::now() + QUESTION_TIME;
        let is_wanted =
            || insertion != 0 || kind == request::INSTRUCTION || Instant::now() < deadline;
        let answer = service.ask(Header { kind, slot: self.number, insertion }, data, is_wanted);
        // With no card nothing is held on the connection, and an idle one may outlive its service.
        if insertion == 0 {
            service.hang_up();
        }
        match answer {
            Ok((Header { kind: reply::DONE, .. }, data)) => Ok(data),
            Ok((Header { kind: reply::FAILED, .. }, _)) => Err(Failure::Failed),
            Ok((Header { kind: reply::TIMED_OUT, .. }, _)) => {
                self.remove(insertion);
                Err(Failure::TimedOut)
            }
            // "No card" would tell the program that its command has not run.
            Err(NoAnswer::Lost) if kind == request::TRANSMIT => {
                self.remove(insertion);
                Err(Failure::Failed)
            }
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
            *state = State::showing(Shown::JustRemoved);
        }
    }
}
