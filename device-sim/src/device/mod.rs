//! The task that gives the firmware its host, its cards and its clock.

mod cards;
mod host;

use std::collections::BTreeMap;
use std::future::{pending, poll_fn};
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use cardbridge_runtime::{Instant, sleep_until};
use secure_msg::{Endpoint, Protocol};
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use self::host::next_input;
pub(crate) use self::host::{Host, Input};
use crate::cards::{Reply, RunningSlot, Work, after};
use crate::faults::Target;
use crate::firmware::{Actor, Firmware, Output};
use crate::line::Line;
use crate::model::SlotKind;
use crate::profile::Profile;
use crate::witness::Witness;
use crate::{Bus, Config, Effect, Error, Slot};

/// How often the host is asked for more time while a card works.
const TIME_EXTENSION: Duration = Duration::from_millis(250);

const MOVEMENT_QUEUE: usize = 16;

#[derive(Debug)]
pub(crate) enum Control {
    Attach(Host, Bus),
    Move { slot: u8, present: bool, card: Option<Slot>, done: oneshot::Sender<Result<(), Error>> },
    Raise { class: u8, kind: u8, data: Vec<u8> },
    Restart,
    Sleep,
    Wake,
    AskPower(oneshot::Sender<Vec<bool>>),
}

pub(crate) struct Device {
    firmware: Firmware,
    slots: Vec<RunningSlot>,
    host: Option<Host>,
    line: Line,
    witness: Witness,
    /// Cards that run elsewhere tell here, by their slot's first number, that they have come or left.
    movements: mpsc::Receiver<(u8, bool)>,
    work: BTreeMap<Actor, Work>,
    next_extension: Instant,
    /// When each card that has just come can be powered.
    arrivals: BTreeMap<u8, Instant>,
    effects: broadcast::Sender<Effect>,
    pub(crate) shown: Shown,
    /// When the reader last had a reason to stay awake.
    last_use: Instant,
    /// Until then it takes no new host.
    rests_until: Instant,
}

/// What the ports show of the reader.
pub(crate) struct Shown {
    /// Which slots hold a card.
    pub(crate) present: watch::Sender<Vec<bool>>,
    pub(crate) profile: watch::Sender<Profile>,
    pub(crate) is_asleep: watch::Sender<bool>,
}

impl Device {
    pub(crate) async fn new(
        mut config: Config,
        effects: broadcast::Sender<Effect>,
    ) -> Result<Self, Error> {
        let witness = Witness::new(&config)?;
        let order = Profile::read(config.model, &config.registers).slot_order;
        let mut names: Vec<_> = match config.model {
            Some(model) => model.0.slots.iter().map(ToString::to_string).collect(),
            None => (0..config.slots.len()).map(|number| format!("Contact {number}")).collect(),
        };
        let mut cards: Vec<_> =
            names.iter().map(|name| SlotKind::of(name)).zip(config.slots.drain(..)).collect();
        cards.sort_by_key(|(kind, _)| kind.rank(order));
        names.sort_by_key(|name| SlotKind::of(name).rank(order));
        let mut slots = Vec::new();
        let (mover, movements) = mpsc::channel(MOVEMENT_QUEUE);
        for (number, (kind, slot)) in (0..).zip(cards) {
            slots.push(RunningSlot::new(slot, number, kind, mover.clone()).await?);
        }
        let mut frame_faults = Vec::new();
        let mut false_answers = Vec::new();
        for fault in config.faults.drain(..) {
            match fault.0 {
                Target::Frame(fault) => frame_faults.push(fault),
                Target::Answer(fault) => false_answers.push(fault),
            }
        }
        let line = Line::new(frame_faults, config.link);
        let mut firmware =
            Firmware::new(config, false_answers, slots.iter().map(RunningSlot::is_local), names);
        firmware.set_witness(&witness);
        let next_extension = Instant::now();
        let shown = Shown {
            present: watch::Sender::new(firmware.presence().collect()),
            profile: watch::Sender::new(firmware.profile()),
            is_asleep: watch::Sender::new(false),
        };
        let mut device = Self {
            firmware,
            arrivals: BTreeMap::new(),
            slots,
            host: None,
            line,
            witness,
            movements,
            work: BTreeMap::new(),
            next_extension,
            effects,
            shown,
            last_use: Instant::now(),
            rests_until: Instant::now(),
        };
        (0..device.slots.len() as u8).for_each(|slot| device.power_unasked(slot));
        Ok(device)
    }

    pub(crate) fn card_ports(&self) -> Vec<Option<SocketAddr>> {
        self.slots.iter().map(RunningSlot::port).collect()
    }

    pub(crate) async fn run(mut self, mut orders: mpsc::Receiver<Control>) {
        loop {
            let sleep_time = self.sleep_time();
            let extension = (!self.work.is_empty()).then_some(self.next_extension);
            tokio::select! {
                biased;
                order = orders.recv() => {
                    let Some(order) = order else { return };
                    self.handle_control(order);
                    self.shown.present.send_replace(self.firmware.presence().collect());
                }
                Some((slot, present)) = self.movements.recv() => self.move_remote_card(slot, present),
                (actor, reply) = finished(&mut self.work) => {
                    self.last_use = Instant::now();
                    self.firmware.handle_reply(actor, reply);
                }
                () = reached(extension) => {
                    self.next_extension = Instant::now() + TIME_EXTENSION;
                    self.firmware.handle_tick();
                }
                () = reached(self.arrivals.values().min().copied()) => self.power_arrivals(),
                () = reached(self.line.next_due()) => {}
                () = reached(sleep_time) => self.fall_asleep(),
                input = next_input(&mut self.host) => match input {
                    Some(input) => self.handle_input(input),
                    None => self.drop_host(),
                },
            }
            self.flush();
        }
    }

    fn handle_control(&mut self, control: Control) {
        match control {
            Control::Attach(..) if Instant::now() < self.rests_until => {}
            Control::Attach(host, bus) => {
                self.drop_host();
                self.firmware.handle_attach(bus);
                self.wake();
                self.host = Some(host);
            }
            Control::Move { slot, present, card, done } => {
                let _ = done.send(self.move_card(slot, present, card));
            }
            Control::Raise { class, kind, data } => self.firmware.raise(class, kind, &data),
            Control::Restart => self.restart(),
            Control::Sleep => self.fall_asleep(),
            Control::Wake => self.wake(),
            Control::AskPower(answer) => drop(answer.send(self.firmware.power().collect())),
        }
    }

    fn restart(&mut self) {
        self.drop_host();
        self.firmware.cut_all_power();
        self.flush();
        let mut old: Vec<_> = self.slots.drain(..).map(Some).collect();
        self.slots = self
            .firmware
            .handle_restart()
            .into_iter()
            .filter_map(|number| old[number].take())
            .collect();
        self.shown.present.send_replace(self.firmware.presence().collect());
        self.shown.profile.send_replace(self.firmware.profile());
    }

    fn sleep_time(&self) -> Option<Instant> {
        let sleep = self.firmware.habits.sleep?;
        let may_sleep = self.firmware.bus == Bus::Ble && self.work.is_empty();
        (may_sleep && !*self.shown.is_asleep.borrow()).then(|| self.last_use + sleep.after)
    }

    fn fall_asleep(&mut self) {
        self.shown.is_asleep.send_replace(true);
        self.firmware.cut_all_power();
    }

    fn wake(&mut self) {
        self.shown.is_asleep.send_if_modified(std::mem::take);
        self.last_use = Instant::now();
    }

    fn flush(&mut self) {
        while let Some(frame) = self.line.poll() {
            self.deliver(frame);
        }
        while let Some(output) = self.firmware.poll_output() {
            match output {
                Output::Frame(frame) => {
                    if (frame.protocol, frame.endpoint) == (Protocol::Ccid, Endpoint::Event) {
                        self.witness.handle_slot_change(&frame.bytes);
                    }
                    self.send(frame);
                }
                Output::Own { protocol, reply, delay } => {
                    self.begin(Actor::own(protocol), after(delay, async { reply }))
                }
                Output::Card { slot, action } => {
                    let work = self.slots[usize::from(slot)].run(action);
                    self.begin(Actor::Card(slot), work);
                }
                Output::Abandon(actor) => drop(self.work.remove(&actor)),
                Output::WrongKey => {
                    self.rests_until = Instant::now() + self.firmware.habits.rest_after_wrong_key;
                    if self.firmware.habits.ignores_wrong_key {
                        self.drop_host();
                    }
                }
                Output::PowerCut(slot) => self.slots[usize::from(slot)].cut_power(),
                Output::Effect(effect) => {
                    match effect {
                        Effect::Restart => self.restart(),
                        Effect::KeyChanged(index) => {
                            self.witness.diagnose(|diagnosis| diagnosis.handle_key_changed(index));
                        }
                        _ => {}
                    }
                    let _ = self.effects.send(effect);
                }
            }
        }
    }

    fn begin(&mut self, actor: Actor, work: Work) {
        if self.work.is_empty() {
            self.next_extension = Instant::now() + TIME_EXTENSION;
        }
        self.work.insert(actor, work);
    }

    pub(crate) fn busy_slots(&self) -> u8 {
        self.firmware.busy_slots()
    }
}

async fn reached(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => pending().await,
    }
}

async fn finished(all: &mut BTreeMap<Actor, Work>) -> (Actor, Reply) {
    let (actor, reply) = poll_fn(|context| {
        for (&actor, work) in &mut *all {
            if let Poll::Ready(reply) = work.as_mut().poll(context) {
                return Poll::Ready((actor, reply));
            }
        }
        Poll::Pending
    })
    .await;
    all.remove(&actor);
    (actor, reply)
}
