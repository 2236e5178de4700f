//! The running peripheral: its host, and its indications.

use std::collections::HashMap;
use std::io;
use std::pin::pin;
use std::time::Duration;

use bluer::adv::{Advertisement, AdvertisementHandle};
use bluer::gatt::local::{Application, ApplicationHandle, CharacteristicNotifier};
use bluer::{Adapter, Address, DeviceEvent, DeviceProperty, Session};
use futures_util::StreamExt;
use secure_msg::{Endpoint, Protocol};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::services::{Call, Description};

const QUEUE: usize = 256;
/// ATT's own limit for a confirmation.
const CONFIRM_TIME: Duration = Duration::from_secs(30);

type Source = (Protocol, Endpoint);

/// It advertises until it is dropped. The first device that writes is its host.
pub struct Peripheral {
    adapter: Adapter,
    calls: mpsc::Receiver<Call>,
    host: Option<Host>,
    mtu: usize,
    outlets: HashMap<Source, mpsc::Sender<Frame>>,
    /// One for each subscription, so that the characteristics have no order between them.
    senders: JoinSet<Source>,
    _registered: (Session, ApplicationHandle, AdvertisementHandle),
}

struct Host {
    address: Address,
    /// Its one task ends when the device has disconnected.
    connection: JoinSet<()>,
    /// Dropping it withdraws the frames that are still meant for this host.
    stay: watch::Sender<()>,
}

struct Frame {
    bytes: Vec<u8>,
    part_size: usize,
    /// That of the host which it is for, if a device has written yet.
    stay: Option<watch::Receiver<()>>,
}

/// What a host has done.
pub enum Happening {
    /// It has written part of a command.
    Written(Protocol, Vec<u8>),
    /// It has subscribed to a characteristic.
    Subscribed,
    /// It has gone.
    HostLeft,
}

impl Peripheral {
    /// Registers the services, and starts to advertise. It needs D-Bus, bluetoothd and an adapter.
    pub async fn start(description: &Description) -> io::Result<Self> {
        let session = Session::new().await?;
        let adapter = match &description.adapter {
            Some(name) => session.adapter(name)?,
            None => session.default_adapter().await?,
        };
        adapter.set_powered(true).await?;
        let (tell, calls) = mpsc::channel(QUEUE);
        let services = description.services(&tell);
        // An advertisement has room for one long UUID.
        let advertisement = Advertisement {
            service_uuids: [services[0].uuid].into(),
            local_name: Some(description.name.clone()),
            discoverable: Some(true),
            ..Default::default()
        };
        let application =
            adapter.serve_gatt_application(Application { services, ..Default::default() }).await?;
        let advertisement = adapter.advertise(advertisement).await?;
        Ok(Self {
            adapter,
            calls,
            host: None,
            mtu: 23,
            outlets: HashMap::new(),
            senders: JoinSet::new(),
            _registered: (session, application, advertisement),
        })
    }

    /// Whether the adapter is on, and still has an advertisement.
    pub async fn is_advertised(&self) -> bool {
        matches!(
            (self.adapter.is_powered().await, self.adapter.active_advertising_instances().await),
            (Ok(true), Ok(1..))
        )
    }

    /// Its host's Bluetooth address.
    pub fn host(&self) -> Option<String> {
        self.host.as_ref().map(|host| host.address.to_string())
    }

    /// Waits for what happens next. Cancel safe.
    pub async fn next(&mut self) -> Happening {
        loop {
            let call = tokio::select! {
                biased;
                // BlueZ keeps the subscriptions of a bonded device that has left.
                Some(_) = async { self.host.as_mut()?.connection.join_next().await } => {
                    self.host = None;
                    return Happening::HostLeft;
                }
                // It ends those of any other.
                Some(Ok(source)) = self.senders.join_next() => {
                    if source.1 == Endpoint::Response && self.outlets[&source].is_closed() {
                        self.host = None;
                        return Happening::HostLeft;
                    }
                    continue;
                }
                Some(call) = self.calls.recv() => call,
                else => std::future::pending().await,
            };
            match call {
                Call::Subscribed(source, notifier) => {
                    let (outlet, frames) = mpsc::channel(QUEUE);
                    self.outlets.insert(source, outlet);
                    self.senders.spawn(async move {
                        send_frames(notifier, frames).await;
                        source
                    });
                    return Happening::Subscribed;
                }
                Call::Written { by, mtu, protocol, value } => {
                    let host = self.host.get_or_insert_with(|| Host::new(&self.adapter, by));
                    if by == host.address {
                        self.mtu = mtu;
                        return Happening::Written(protocol, value);
                    }
                }
            }
        }
    }

    /// Queues a frame for whoever has subscribed to its characteristic.
    pub fn indicate(&self, protocol: Protocol, endpoint: Endpoint, frame: Vec<u8>) {
        if let Some(outlet) = self.outlets.get(&(protocol, endpoint)) {
            let part_size = self.mtu.saturating_sub(3).clamp(20, 512);
            let stay = self.host.as_ref().map(|host| host.stay.subscribe());
            let _ = outlet.try_send(Frame { bytes: frame, part_size, stay });
        }
    }

    /// Drops its host.
    pub async fn disconnect(&mut self) {
        if let Some(Ok(device)) = self.host.take().map(|host| self.adapter.device(host.address)) {
            let _ = device.disconnect().await;
        }
    }
}

impl Host {
    fn new(adapter: &Adapter, address: Address) -> Self {
        let adapter = adapter.clone();
        let mut connection = JoinSet::new();
        connection.spawn(async move {
            if wait_for_disconnection(&adapter, address).await.is_err() {
                // Then only the end of its subscription can tell.
                std::future::pending().await
            }
        });
        Self { address, connection, stay: watch::Sender::new(()) }
    }
}

async fn wait_for_disconnection(adapter: &Adapter, address: Address) -> bluer::Result<()> {
    let device = adapter.device(address)?;
    let mut events = pin!(device.events().await?);
    if !device.is_connected().await? {
        return Ok(());
    }
    while let Some(event) = events.next().await {
        if matches!(event, DeviceEvent::PropertyChanged(DeviceProperty::Connected(false))) {
            break;
        }
    }
    Ok(())
}

/// Waits for each confirmation: BlueZ would spread unconfirmed parts over its channels, out of order.
async fn send_frames(mut notifier: CharacteristicNotifier, mut frames: mpsc::Receiver<Frame>) {
    let stopped = notifier.stopped();
    let send = async {
        while let Some(Frame { bytes, part_size, mut stay }) = frames.recv().await {
            for part in bytes.chunks(part_size) {
                // A host that has left confirms nothing, and its subscription may serve the next.
                let confirmed = tokio::select! {
                    biased;
                    Some(_) = async { Some(stay.as_mut()?.changed().await) } => break,
                    confirmed = timeout(CONFIRM_TIME, notifier.notify(part.to_vec())) => confirmed,
                };
                if !matches!(confirmed, Ok(Ok(()))) {
                    return;
                }
            }
        }
    };
    tokio::select! { () = stopped => {}, () = send => {} }
}
