//! A BLE connection to the simulator with no Bluetooth stack, which a test can spoil.

use std::sync::{Arc, Mutex};

use cardbridge::transport::gatt::{Gatt, GattTransport, Notifier, Uuid};
use cardbridge::transport::{Connector, Transport};
use cardbridge::{Endpoint, ErrorKind, Protocol, Result, async_trait};
use device_sim::{Bus, Connection, Simulator};
use tokio::sync::mpsc;

/// Command, response and event, written out again so that a slip in the table shows.
pub(crate) const DIRECT: [&str; 3] = [
    "18227CA8-9574-4D92-850C-B55F84C6B577",
    "94382D3F-FD0F-4EE4-998C-046A6CDC67D6",
    "23D33996-E604-4F8B-BAF7-547944030552",
];
pub(crate) const CCID: [&str; 3] = [
    "281EBED4-86C4-4253-84F1-57FB9AB2F72C",
    "811DC7A6-A573-4E15-89CC-7EFACAE04E3C",
    "EAB75CAB-C7DC-4DB9-874C-4AD8EE0F180F",
];
pub(crate) const BONDED_CCID: [&str; 3] = [
    "CD5BCE75-65FC-4747-AB9A-FF82BFDFA7FB",
    "94EDE62E-0808-46F8-91EC-AC0272D67796",
    "DC2AA4CA-76A9-43F9-9FE5-127652837EF5",
];

pub(crate) fn uuid(text: &str) -> Uuid {
    text.parse().unwrap()
}

#[derive(Default)]
pub(crate) struct Air {
    pub(crate) longest_write: usize,
    pub(crate) subscriptions: usize,
    /// How many values pass before one is dropped.
    pub(crate) drop_after: Option<usize>,
    pub(crate) refuses: bool,
    pub(crate) hangs: bool,
    /// The reader is out of range, and the stack does not say so. A new connection mends it.
    pub(crate) is_cut: bool,
    /// That of the newest connection.
    pub(crate) notifier: Option<Notifier>,
}

pub(crate) struct Radio {
    pub(crate) simulator: Simulator,
    pub(crate) characteristics: Vec<&'static str>,
    pub(crate) mtu: usize,
    pub(crate) air: Arc<Mutex<Air>>,
}

impl Radio {
    /// With the services that the simulator offers, and the smallest MTU.
    pub(crate) fn to(simulator: &Simulator) -> Self {
        let services = [(Protocol::Direct, DIRECT), (Protocol::Ccid, CCID)].into_iter();
        let characteristics = services
            .filter(|(protocol, _)| simulator.offers(Bus::Ble, *protocol))
            .flat_map(|(_, own)| own)
            .collect();
        Self { simulator: simulator.clone(), characteristics, mtu: 23, air: Arc::default() }
    }
}

#[async_trait]
impl Connector for Radio {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let (notifier, notifications) = Notifier::new();
        let (commands, written) = mpsc::unbounded_channel();
        let simulator = self.simulator.clone();
        let air = self.air.clone();
        let connection = simulator.connect_by(Bus::Ble).await;
        {
            let mut air = air.lock().unwrap();
            air.is_cut = false;
            air.notifier = Some(notifier.clone());
        }
        let carrier =
            Carrier { simulator: simulator.clone(), notifier, mtu: self.mtu, air: air.clone() };
        tokio::spawn(carrier.run(connection, written));
        let uuids: Vec<_> = self.characteristics.iter().map(|text| uuid(text)).collect();
        Ok(Box::new(GattTransport::new(
            Central { simulator, commands, air },
            notifications,
            &uuids,
            self.mtu,
        )?))
    }
}

struct Central {
    simulator: Simulator,
    commands: mpsc::UnboundedSender<(Protocol, Vec<u8>)>,
    air: Arc<Mutex<Air>>,
}

#[async_trait]
impl Gatt for Central {
    async fn subscribe(&mut self, _: Uuid) -> Result<()> {
        if self.air.lock().unwrap().hangs {
            std::future::pending::<()>().await;
        }
        self.simulator.wake().await;
        let mut air = self.air.lock().unwrap();
        air.subscriptions += 1;
        if air.refuses { Err(ErrorKind::Io.with("insufficient authentication")) } else { Ok(()) }
    }

    async fn write(&mut self, characteristic: Uuid, value: &[u8]) -> Result<()> {
        let mut air = self.air.lock().unwrap();
        air.longest_write = air.longest_write.max(value.len());
        let protocol =
            if characteristic == uuid(DIRECT[0]) { Protocol::Direct } else { Protocol::Ccid };
        let _ = self.commands.send((protocol, value.to_vec()));
        Ok(())
    }

    async fn read(&mut self, _: Uuid) -> Result<Vec<u8>> {
        Err(ErrorKind::Io.with("not readable"))
    }
}

struct Carrier {
    simulator: Simulator,
    notifier: Notifier,
    mtu: usize,
    air: Arc<Mutex<Air>>,
}

impl Carrier {
    async fn run(
        self,
        mut connection: Connection,
        mut written: mpsc::UnboundedReceiver<(Protocol, Vec<u8>)>,
    ) {
        let mut is_asleep = self.simulator.is_asleep();
        loop {
            tokio::select! {
                command = written.recv() => match command {
                    Some((protocol, bytes)) => connection.write(protocol, bytes).await,
                    None => return,
                },
                Ok(()) = is_asleep.changed() => {
                    if *is_asleep.borrow() {
                        self.indicate(CCID[2], &[0x82, 0]);
                    }
                }
                frame = connection.read() => {
                    let Some(mut frame) = frame else { return self.notifier.disconnected("it has left") };
                    let is_direct = frame.protocol == Protocol::Direct;
                    if !is_direct && frame.endpoint == Endpoint::Event {
                        frame.bytes[0] = 2;
                    }
                    self.indicate(if is_direct { DIRECT } else { CCID }[frame.endpoint as usize], &frame.bytes);
                }
            }
        }
    }

    fn indicate(&self, characteristic: &str, frame: &[u8]) {
        for part in frame.chunks(self.mtu - 3) {
            let mut air = self.air.lock().unwrap();
            if air.drop_after != Some(0) && !air.is_cut {
                self.notifier.notify(uuid(characteristic), part.to_vec());
            }
            air.drop_after = air.drop_after.and_then(|left| left.checked_sub(1));
        }
    }
}
