//! A BLE reader on any Bluetooth stack: btleplug on a computer, or a phone's own.
//!
//! Implement [`Gatt`] for a connected peripheral, and give what it sends to a [`Notifier`].

use async_trait::async_trait;
use secure_msg::ble::{
    BATTERY_LEVEL, MAX_BLUEZ_WRITE, MAX_WRITE, SERVICES, SHORT_WRITES, Service, Status,
};
use secure_msg::ccid::SlotChange;
use secure_msg::{Endpoint, Protocol};
use tokio::sync::{mpsc, watch};
pub use uuid::Uuid;
use zeroize::Zeroizing;

use super::cursor::Cursor;
use super::interface::{Capabilities, Fragment, Transport};
use crate::{Error, ErrorKind, Result, Retry};

/// The longest frame at the smallest MTU, twice over.
const QUEUE: usize = 8192;
const ATT_HEADER: usize = 3;

/// The services that a reader may advertise, for a scan's filter.
pub fn services() -> Vec<Uuid> {
    SERVICES.iter().map(|service| Uuid::from_u128(service.uuid)).collect()
}

/// Whether a reader with these characteristics serves only a host that it is paired with.
pub fn needs_pairing(characteristics: &[Uuid]) -> bool {
    let services = offered(characteristics);
    services != [None, None] && services.iter().flatten().all(|service| service.bonded)
}

/// The service to use for each protocol. Older readers use Direct's service UUID for something else,
/// so only the characteristics prove that a service is there.
fn offered(characteristics: &[Uuid]) -> [Option<&'static Service>; 2] {
    let has = |uuid| characteristics.contains(&Uuid::from_u128(uuid));
    [Protocol::Direct, Protocol::Ccid].map(|protocol| {
        SERVICES.iter().find(|service| {
            service.protocol == protocol
                && [service.command, service.response, service.event].into_iter().all(has)
        })
    })
}

/// A connected peripheral whose services have been discovered. Calls come one at a time.
#[async_trait]
pub trait Gatt: Send {
    /// Turns on a characteristic's indications or notifications. It must write the descriptor even
    /// if they are on already, since that is what wakes a reader.
    async fn subscribe(&mut self, characteristic: Uuid) -> Result<()>;

    /// Writes with response. The value may be longer than a packet, up to 512 bytes.
    async fn write(&mut self, characteristic: Uuid, value: &[u8]) -> Result<()>;

    /// Reads a characteristic.
    async fn read(&mut self, characteristic: Uuid) -> Result<Vec<u8>>;

    /// Disconnects.
    async fn close(&mut self) {}
}

/// Takes what one connection brings. It never blocks, so a stack's callback may call it.
#[derive(Debug, Clone)]
pub struct Notifier {
    values: mpsc::Sender<Notification>,
    end: watch::Sender<Option<Error>>,
}

/// The other end of a [`Notifier`].
#[derive(Debug)]
pub struct Notifications {
    values: mpsc::Receiver<Notification>,
    end: watch::Receiver<Option<Error>>,
}

/// A characteristic's value. It is wiped if it is never read.
struct Notification {
    characteristic: Uuid,
    value: Zeroizing<Vec<u8>>,
}

impl Notifier {
    /// A pair for one connection. A new connection needs a new pair, so that no old fragment is used.
    pub fn new() -> (Self, Notifications) {
        let ((values, queue), (end, ended)) = (mpsc::channel(QUEUE), watch::channel(None));
        (Self { values, end }, Notifications { values: queue, end: ended })
    }

    /// An indication or a notification came. Those of one characteristic must keep their order.
    pub fn notify(&self, characteristic: Uuid, value: Vec<u8>) {
        let notification = Notification { characteristic, value: value.into() };
        if self.end.borrow().is_some() {
            return;
        }
        let queued = self.values.try_send(notification);
        if queued.is_err() {
            self.disconnected(&format!("over the limit of {QUEUE} notifications were unread"));
        }
    }

    /// The connection has ended.
    pub fn disconnected(&self, cause: &str) {
        self.end.send_modify(|end| {
            end.get_or_insert_with(|| ErrorKind::Disconnected.with(format!("BLE: {cause}")));
        });
    }
}

/// A [`Transport`] over [`Gatt`].
pub struct GattTransport<G> {
    gatt: G,
    notifications: Notifications,
    /// By protocol.
    services: [Option<&'static Service>; 2],
    capabilities: Capabilities,
    has_battery: bool,
    watches_status: bool,
    is_asleep: bool,
    /// For Direct's responses, its events, and CCID's responses: also the last two values' lengths.
    cursors: [(Cursor, [usize; 2]); 3],
}

impl<G: Gatt> GattTransport<G> {
    /// `characteristics` are all that the peripheral has, and `mtu` is the connection's ATT MTU.
    ///
    /// # Errors
    ///
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if the device has none of the vendor's
    /// services.
    pub fn new(
        gatt: G,
        notifications: Notifications,
        characteristics: &[Uuid],
        mtu: usize,
    ) -> Result<Self> {
        let has = |uuid| characteristics.contains(&Uuid::from_u128(uuid));
        let services = offered(characteristics);
        if services == [None, None] {
            return Err(ErrorKind::Unsupported.with(
                "the device has neither Direct nor CCID over BLE; a D600, for one, speaks another \
                 protocol",
            ));
        }
        let capabilities = Capabilities {
            direct: services[0].is_some(),
            ccid: services[1].is_some(),
            write_size: Some(mtu.saturating_sub(ATT_HEADER).clamp(20, MAX_BLUEZ_WRITE)),
            long_write_size: Some(if has(SHORT_WRITES) { MAX_BLUEZ_WRITE } else { MAX_WRITE }),
            ..Capabilities::default()
        };
        Ok(Self {
            gatt,
            notifications,
            services,
            capabilities,
            has_battery: has(BATTERY_LEVEL),
            watches_status: false,
            is_asleep: false,
            cursors: [Protocol::Direct, Protocol::Direct, Protocol::Ccid]
                .map(|p| (Cursor::new(p), [0; 2])),
        })
    }

    fn service(&self, protocol: Protocol) -> Result<&'static Service> {
        let missing =
            || ErrorKind::Unsupported.with(format!("the reader has no {protocol} service"));
        self.services[protocol as usize].ok_or_else(missing)
    }

    /// A failure on a connection that has ended is that end, and no sign that pairing is needed.
    async fn subscribe(&mut self, service: &Service, characteristic: u128) -> Result<()> {
        let subscribed = self.gatt.subscribe(Uuid::from_u128(characteristic)).await;
        subscribed.map_err(|error| {
            self.notifications.end.borrow().clone().unwrap_or_else(|| explain(service, error))
        })
    }

    /// CCID's status tells of sleep whichever protocol is in use, and subscribing to it wakes.
    async fn watch_status(&mut self) -> Result<()> {
        let service = self.service(Protocol::Ccid)?;
        self.subscribe(service, service.event).await?;
        self.watches_status = true;
        self.is_asleep = false;
        Ok(())
    }

    /// A plain frame has no MAC to show that a value was dropped from it. But then a short value
    /// does not end it, or one runs past its end.
    fn check_for_gap(&mut self, at: usize, value: &[u8]) -> Result<()> {
        let (cursor, [before_last, last]) = &mut self.cursors[at];
        let header_len = if at == 2 { Protocol::Ccid } else { Protocol::Direct }.header_len();
        let overruns = *last >= header_len && value.len() > cursor.missing();
        if cursor.is_in_plain_frame() && (*last < *before_last || overruns) {
            return Err(ErrorKind::Integrity.with("part of a frame was lost on BLE"));
        }
        (*before_last, *last) = (if cursor.missing() == 0 { 0 } else { *last }, value.len());
        cursor.advance(value);
        Ok(())
    }
}

#[async_trait]
impl<G: Gatt> Transport for GattTransport<G> {
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        let service = self.service(protocol)?;
        let events = (protocol == Protocol::Direct).then_some(service.event);
        for uuid in [service.response].into_iter().chain(events) {
            self.subscribe(service, uuid).await?;
        }
        let is_alike = self.services[1].is_some_and(|ccid| ccid.bonded == service.bonded);
        if !self.watches_status && is_alike {
            self.watch_status().await?;
        }
        if std::mem::take(&mut self.has_battery) {
            let level = self.gatt.read(Uuid::from_u128(BATTERY_LEVEL)).await;
            self.capabilities.battery = level.ok().and_then(|level| level.first().copied());
        }
        Ok(())
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        if self.is_asleep() {
            self.watch_status().await?;
        }
        let service = self.service(protocol)?;
        tokio::select! {
            biased;
            written = self.gatt.write(Uuid::from_u128(service.command), bytes) => {
                written.map_err(|error| explain(service, error))
            }
            end = ended(&mut self.notifications.end) => Err(end),
        }
    }

    async fn read(&mut self) -> Result<Fragment> {
        loop {
            let Notification { characteristic, mut value } = tokio::select! {
                biased;
                Some(notification) = self.notifications.values.recv() => notification,
                end = ended(&mut self.notifications.end) => return Err(end),
            };
            let uuid = characteristic.as_u128();
            let mut services = self.services.into_iter().flatten();
            let Some(service) = services.find(|s| [s.response, s.event].contains(&uuid)) else {
                continue;
            };
            let endpoint = if uuid == service.event { Endpoint::Event } else { Endpoint::Response };
            match (service.protocol, endpoint) {
                _ if value.is_empty() => continue,
                (Protocol::Direct, _) => self.check_for_gap(endpoint as usize - 1, &value)?,
                (_, Endpoint::Response) => self.check_for_gap(2, &value)?,
                _ => {
                    let Some(status) = Status::parse(&value) else { continue };
                    self.is_asleep = status.is_asleep;
                    // A reader that falls asleep reports no card, which says nothing of its slots. A notification
                    // of no slot has the link look at `is_asleep`.
                    let change =
                        if status.is_asleep { SlotChange::encode(&[]) } else { status.slot_change };
                    return Ok(Fragment::new(service.protocol, endpoint, change));
                }
            }
            return Ok(Fragment::new(service.protocol, endpoint, std::mem::take(&mut value)));
        }
    }

    fn is_asleep(&self) -> bool {
        self.is_asleep
    }

    async fn close(&mut self) {
        self.gatt.close().await;
    }
}

async fn ended(end: &mut watch::Receiver<Option<Error>>) -> Error {
    let cause = end.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
    cause.unwrap_or_else(|| ErrorKind::Disconnected.with("BLE: the connection is gone"))
}

fn explain(service: &Service, error: Error) -> Error {
    if !service.bonded || error.kind() == ErrorKind::Disconnected {
        return error;
    }
    let cure = "the reader needs pairing: pair it in the operating system's Bluetooth settings";
    ErrorKind::Forbidden
        .with(format!("{cure} ({error})"))
        .with_retry(Retry::Harmful)
        .caused_by(error)
}
