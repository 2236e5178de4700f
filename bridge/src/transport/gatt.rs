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
/// What a packet holds at the smallest MTU.
const MIN_WRITE: usize = 20;

/// The services that a reader may advertise, for a scan's filter.
pub fn services() -> Vec<Uuid> {
    SERVICES.iter().map(|service| Uuid::from_u128(service.uuid)).collect()
}

/// Whether a reader with these characteristics serves only a host that it is paired with.
pub fn needs_pairing(characteristics: &[Uuid]) -> bool {
    let services = Services::among(characteristics);
    !services.is_empty() && services.iter().all(|service| service.bonded)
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
        let (values, queue) = mpsc::channel(QUEUE);
        let (end, ended) = watch::channel(None);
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
    services: Services,
    capabilities: Capabilities,
    /// The reader has a battery, and its level has not been read yet.
    is_battery_unread: bool,
    watches_status: bool,
    is_asleep: bool,
    direct_responses: GapCheck,
    direct_events: GapCheck,
    ccid_responses: GapCheck,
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
        let services = Services::among(characteristics);
        if services.is_empty() {
            return Err(ErrorKind::Unsupported.with(
                "the device has neither Direct nor CCID over BLE; a D600, for one, speaks another \
                 protocol",
            ));
        }
        let capabilities = Capabilities {
            direct: services.direct.is_some(),
            ccid: services.ccid.is_some(),
            write_size: Some(mtu.saturating_sub(ATT_HEADER).clamp(MIN_WRITE, MAX_BLUEZ_WRITE)),
            long_write_size: Some(if has(SHORT_WRITES) { MAX_BLUEZ_WRITE } else { MAX_WRITE }),
            ..Capabilities::default()
        };
        Ok(Self {
            gatt,
            notifications,
            services,
            capabilities,
            is_battery_unread: has(BATTERY_LEVEL),
            watches_status: false,
            is_asleep: false,
            direct_responses: GapCheck::new(Protocol::Direct),
            direct_events: GapCheck::new(Protocol::Direct),
            ccid_responses: GapCheck::new(Protocol::Ccid),
        })
    }

    fn service(&self, protocol: Protocol) -> Result<&'static Service> {
        let service = match protocol {
            Protocol::Direct => self.services.direct,
            _ => self.services.ccid,
        };
        service.ok_or_else(|| {
            ErrorKind::Unsupported.with(format!("the reader has no {protocol} service"))
        })
    }

    /// If it fails after the connection has ended, it reports that end and does not advise pairing.
    async fn subscribe(&mut self, service: &Service, characteristic: u128) -> Result<()> {
        let Err(error) = self.gatt.subscribe(Uuid::from_u128(characteristic)).await else {
            return Ok(());
        };
        match &*self.notifications.end.borrow() {
            Some(end) => Err(end.clone()),
            None => Err(explain(service, error)),
        }
    }

    /// Subscribes to CCID's status, which wakes the reader. The reader announces its sleep there,
    /// whichever protocol is in use.
    async fn watch_status(&mut self) -> Result<()> {
        let service = self.service(Protocol::Ccid)?;
        self.subscribe(service, service.event).await?;
        self.watches_status = true;
        self.is_asleep = false;
        Ok(())
    }

    /// Takes a value of CCID's status, and returns the slot change to pass on.
    fn handle_status(&mut self, value: &[u8]) -> Option<Vec<u8>> {
        let status = Status::parse(value)?;
        self.is_asleep = status.is_asleep;
        if status.is_asleep {
            // A reader that falls asleep reports no card, whatever its slots hold. So the link gets
            // a change of no slot, which makes it ask `is_asleep`.
            return Some(SlotChange::encode(&[]));
        }
        Some(status.slot_change)
    }
}

#[async_trait]
impl<G: Gatt> Transport for GattTransport<G> {
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    async fn open(&mut self, protocol: Protocol) -> Result<()> {
        let service = self.service(protocol)?;
        self.subscribe(service, service.response).await?;
        if protocol == Protocol::Direct {
            self.subscribe(service, service.event).await?;
        }
        let ccid_has_same_pairing =
            self.services.ccid.is_some_and(|ccid| ccid.bonded == service.bonded);
        if ccid_has_same_pairing && !self.watches_status {
            self.watch_status().await?;
        }
        if self.is_battery_unread {
            self.is_battery_unread = false;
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
            let Some((protocol, endpoint)) = self.services.source_of(characteristic) else {
                continue;
            };
            if value.is_empty() {
                continue;
            }
            let gap_check = match (protocol, endpoint) {
                (Protocol::Direct, Endpoint::Response) => &mut self.direct_responses,
                (Protocol::Direct, _) => &mut self.direct_events,
                (_, Endpoint::Response) => &mut self.ccid_responses,
                _ => match self.handle_status(&value) {
                    Some(change) => return Ok(Fragment::new(protocol, endpoint, change)),
                    None => continue,
                },
            };
            gap_check.handle_value(&value)?;
            return Ok(Fragment::new(protocol, endpoint, std::mem::take(&mut value)));
        }
    }

    fn is_asleep(&self) -> bool {
        self.is_asleep
    }

    async fn close(&mut self) {
        self.gatt.close().await;
    }
}

/// The service to use for each protocol.
struct Services {
    direct: Option<&'static Service>,
    ccid: Option<&'static Service>,
}

impl Services {
    /// Older readers use Direct's service UUID for something else, so only the characteristics
    /// prove that a service is there.
    fn among(characteristics: &[Uuid]) -> Self {
        let has = |uuid| characteristics.contains(&Uuid::from_u128(uuid));
        let find = |protocol| {
            SERVICES.iter().find(|service| {
                service.protocol == protocol
                    && [service.command, service.response, service.event].into_iter().all(has)
            })
        };
        Self { direct: find(Protocol::Direct), ccid: find(Protocol::Ccid) }
    }

    fn is_empty(&self) -> bool {
        self.direct.is_none() && self.ccid.is_none()
    }

    fn iter(&self) -> impl Iterator<Item = &'static Service> {
        self.direct.into_iter().chain(self.ccid)
    }

    /// The protocol and the endpoint whose bytes a characteristic carries to the host.
    fn source_of(&self, characteristic: Uuid) -> Option<(Protocol, Endpoint)> {
        let uuid = characteristic.as_u128();
        for service in self.iter() {
            if uuid == service.event {
                return Some((service.protocol, Endpoint::Event));
            }
            if uuid == service.response {
                return Some((service.protocol, Endpoint::Response));
            }
        }
        None
    }
}

/// Notices that the Bluetooth stack has dropped a value from a plain frame, which has no MAC to
/// show that.
///
/// A reader cuts a frame into values of one size, and only the last is shorter. So a value is
/// missing if the frame goes on after a short one, or if one runs past the frame's end.
struct GapCheck {
    cursor: Cursor,
    header_len: usize,
    last_len: usize,
    /// The last value was shorter than the one before it in the same frame.
    was_last_short: bool,
}

impl GapCheck {
    fn new(protocol: Protocol) -> Self {
        Self {
            cursor: Cursor::new(protocol),
            header_len: protocol.header_len(),
            last_len: 0,
            was_last_short: false,
        }
    }

    fn handle_value(&mut self, value: &[u8]) -> Result<()> {
        let missing = self.cursor.missing();
        // Until the header is whole, `missing` counts only the rest of the header.
        let is_end_known = self.last_len >= self.header_len;
        let overruns = is_end_known && value.len() > missing;
        if self.cursor.is_in_plain_frame() && (self.was_last_short || overruns) {
            return Err(ErrorKind::Integrity.with("part of a frame was lost on BLE"));
        }
        let continues_frame = missing > 0;
        self.was_last_short = continues_frame && value.len() < self.last_len;
        self.last_len = value.len();
        self.cursor.advance(value);
        Ok(())
    }
}

/// Waits for the connection to end, and returns the cause.
async fn ended(end: &mut watch::Receiver<Option<Error>>) -> Error {
    match end.wait_for(Option::is_some).await.as_deref() {
        Ok(Some(cause)) => cause.clone(),
        _ => ErrorKind::Disconnected.with("BLE: the connection is gone"),
    }
}

/// On a service that needs pairing, any failure but a disconnection is taken for a missing bond.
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
