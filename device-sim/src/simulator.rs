//! The handle to a running reader.

use std::net::SocketAddr;
use std::sync::Arc;

use secure_msg::Protocol;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast, mpsc, oneshot, watch};

use crate::device::{Control, Device, Host, Input};
use crate::habits::Habits;
use crate::profile::Profile;
use crate::{Bus, Config, Effect, Error, Frame, Slot};

const MAX_SLOTS: usize = 16;
/// What the vendor's readers announce in their USB descriptor, whatever slots they have.
const VENDORS_BUSY_SLOTS: u8 = 5;
/// A host that leaves this many frames unread is dropped.
const QUEUE: usize = 256;

/// A handle to a running reader, which stops when its last handle and connection are dropped.
#[derive(Debug, Clone)]
pub struct Simulator {
    control: mpsc::Sender<Control>,
    vacancy: Arc<Semaphore>,
    effects: broadcast::Sender<Effect>,
    pub(crate) facts: Arc<Facts>,
}

#[derive(Debug)]
pub(crate) struct Facts {
    card_ports: Vec<Option<SocketAddr>>,
    pub(crate) serial: String,
    /// Which slots hold a card.
    pub(crate) present: watch::Receiver<Vec<bool>>,
    pub(crate) profile: watch::Receiver<Profile>,
    pub(crate) habits: Habits,
    /// For the USB descriptor: how many slots may work at once.
    pub(crate) busy_slots: u8,
    is_asleep: watch::Receiver<bool>,
}

impl Simulator {
    /// Starts the reader as a task of the current Tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let slots = config.slots.len();
        if !(1..=MAX_SLOTS).contains(&slots) {
            return Err(Error::Usage(format!("a reader has 1 to {MAX_SLOTS} slots, not {slots}")));
        }
        if let Some(model) = config.model.filter(|model| model.0.slots.len() != slots) {
            let names = model.0.slots.join(", ");
            return Err(Error::Usage(format!(
                "{slots} cards do not fit the slots of the model {model}: {names}"
            )));
        }
        let habits = Habits::new(&config.habits);
        let (control, orders) = mpsc::channel(QUEUE);
        let effects = broadcast::Sender::new(QUEUE);
        let serial = config.serial.clone();
        let is_vendors = config.model.is_some();
        let device = Device::new(config, effects.clone()).await?;
        let facts = Arc::new(Facts {
            card_ports: device.card_ports(),
            serial,
            habits,
            busy_slots: if is_vendors { VENDORS_BUSY_SLOTS } else { device.busy_slots().max(1) },
            present: device.shown.present.subscribe(),
            profile: device.shown.profile.subscribe(),
            is_asleep: device.shown.is_asleep.subscribe(),
        });
        cardbridge_runtime::spawn(device.run(orders));
        Ok(Self { control, vacancy: Arc::new(Semaphore::new(1)), effects, facts })
    }

    /// Connects a host in this process, once the host before it has left.
    pub async fn connect(&self) -> Connection {
        self.connect_by(Bus::InProcess).await
    }

    /// Whether the reader has this protocol on `bus`, in its present profile.
    pub fn offers(&self, bus: Bus, protocol: Protocol) -> bool {
        self.facts.profile.borrow().offers(bus, protocol)
    }

    /// How many slots may have a command over CCID at once, as the USB descriptor says.
    pub fn busy_slots(&self) -> u8 {
        self.facts.busy_slots
    }

    /// How many slots it has.
    pub fn slot_count(&self) -> u8 {
        self.facts.present.borrow().len() as u8
    }

    /// Fails for a bus that the model lacks.
    pub(crate) fn require(&self, bus: Bus) -> Result<(), Error> {
        match self.facts.profile.borrow().model {
            Some(model) if !model.has(bus) => {
                Err(Error::Usage(format!("the model {model} has no {bus} port")))
            }
            _ => Ok(()),
        }
    }

    /// As [`connect`](Self::connect), for a host that plays one on `bus`. On BLE each write is one of GATT's.
    pub async fn connect_by(&self, bus: Bus) -> Connection {
        let turn = self.vacancy.clone().acquire_owned().await.expect("it is never closed");
        let (input, from_host) = mpsc::channel(QUEUE);
        let (to_host, output) = mpsc::channel(QUEUE);
        self.order(Control::Attach(Host::new(from_host, to_host), bus)).await;
        Connection { input, output, bus, _turn: turn, simulator: self.clone() }
    }

    /// Pulls the card out of a slot.
    pub async fn remove(&self, slot: u8) -> Result<(), Error> {
        self.move_card(slot, false, None).await
    }

    /// Puts a slot's card back.
    pub async fn insert(&self, slot: u8) -> Result<(), Error> {
        self.move_card(slot, true, None).await
    }

    /// Puts another card in a slot, in place of the one it had.
    pub async fn replace(&self, slot: u8, card: Slot) -> Result<(), Error> {
        self.move_card(slot, true, Some(card)).await
    }

    /// Restarts the reader: its host is dropped and its cards lose power.
    pub async fn restart(&self) {
        self.order(Control::Restart).await;
    }

    /// For each slot, whether its card has power.
    pub async fn powered(&self) -> Vec<bool> {
        let (answer, powered) = oneshot::channel();
        self.order(Control::AskPower(answer)).await;
        powered.await.unwrap_or_default()
    }

    /// Sends a Direct event, such as one for a tag.
    pub async fn raise(&self, class: u8, kind: u8, data: Vec<u8>) {
        self.order(Control::Raise { class, kind, data }).await;
    }

    /// Saves power: the cards lose theirs, and commands on BLE are ignored until [`wake`](Self::wake).
    pub fn sleep(&self) {
        let _ = self.control.try_send(Control::Sleep);
    }

    /// Ends its sleep, as a host's subscription on BLE does.
    pub async fn wake(&self) {
        self.order(Control::Wake).await;
    }

    /// Follows whether it is asleep.
    pub fn is_asleep(&self) -> watch::Receiver<bool> {
        self.facts.is_asleep.clone()
    }

    /// What the reader shows and sounds from now on.
    pub fn effects(&self) -> broadcast::Receiver<Effect> {
        self.effects.subscribe()
    }

    /// Where a `vpcd,listen=` slot waits for its card.
    pub fn card_port(&self, slot: u8) -> Option<SocketAddr> {
        *self.facts.card_ports.get(usize::from(slot))?
    }

    async fn move_card(&self, slot: u8, present: bool, card: Option<Slot>) -> Result<(), Error> {
        let (done, result) = oneshot::channel();
        self.order(Control::Move { slot, present, card, done }).await;
        result.await.unwrap_or_else(|_| Err(Error::Usage("the reader has stopped".into())))
    }

    async fn order(&self, control: Control) {
        // The task outlives every handle, unless the runtime is shutting down.
        let _ = self.control.send(control).await;
    }
}

/// One host's link to the reader. Dropping it ends that host's sessions.
#[derive(Debug)]
pub struct Connection {
    input: mpsc::Sender<Input>,
    output: mpsc::Receiver<Frame>,
    _turn: OwnedSemaphorePermit,
    bus: Bus,
    simulator: Simulator,
}

impl Connection {
    /// What this host is connected by.
    pub fn bus(&self) -> Bus {
        self.bus
    }

    /// The reader that this host is connected to.
    pub fn simulator(&self) -> &Simulator {
        &self.simulator
    }

    /// Whether the reader has this protocol for this host.
    pub fn offers(&self, protocol: Protocol) -> bool {
        self.simulator.offers(self.bus, protocol)
    }

    /// Ends the sessions, as a reset of a USB port does.
    pub async fn reset(&mut self) {
        self.send(Input::BusReset).await;
    }

    /// Writes a command, or any fragment of one. If the reader has gone, `read` tells.
    pub async fn write(&mut self, protocol: Protocol, bytes: Vec<u8>) {
        self.send(Input::Bytes(protocol, bytes)).await;
    }

    /// The next response or event, or `None` once the reader has dropped this host. Cancel safe.
    pub async fn read(&mut self) -> Option<Frame> {
        self.output.recv().await
    }

    pub(crate) async fn send(&mut self, input: Input) {
        let _ = self.input.send(input).await;
    }
}
