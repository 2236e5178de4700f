//! Connecting to a BLE reader, and its characteristics once connected.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use btleplug::api::{
    Central, CentralEvent, CentralState, Characteristic, Peripheral as _, WriteType,
};
use btleplug::platform::{Adapter, Manager, Peripheral};
use futures_util::StreamExt;
use tokio::task::JoinSet;
use uuid::Uuid;

use super::errors::{failed, when_free};
use super::off_thread::off_thread;
use super::scan;
use crate::Result;
use crate::system::lock;
use crate::transport::gatt::{Gatt, GattTransport, Notifier};
use crate::transport::interface::within;
use crate::transport::interface::{Connector, Transport};
use crate::transport::settings::TransportSettings;

const CONNECT_TIME: Duration = Duration::from_secs(15);
const DISCOVERY_TIME: Duration = Duration::from_secs(15);

pub(crate) struct Ble {
    /// What the user named; after the first connection, that reader's own id.
    wanted: Mutex<String>,
    adapter: Option<String>,
    /// Kept across sessions. BlueZ remembers each D-Bus client's subscriptions, and would send every
    /// value twice while an earlier client lingers.
    manager: tokio::sync::Mutex<Option<Manager>>,
}

impl Ble {
    pub(crate) fn new(wanted: &str, settings: &TransportSettings) -> Self {
        Self {
            wanted: Mutex::new(wanted.into()),
            adapter: settings.adapter.clone(),
            manager: None.into(),
        }
    }
}

#[async_trait]
impl Connector for Ble {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let wanted = lock(&self.wanted).clone();
        let adapters =
            scan::adapters(&mut *self.manager.lock().await, self.adapter.as_deref()).await?;
        let (adapter, peripheral) = scan::find(&adapters, &wanted).await?;
        *lock(&self.wanted) = peripheral.id().to_string();

        let (notifier, notifications) = Notifier::new();
        let mut connection = BlePeripheral {
            peripheral,
            subscribed: BTreeSet::new(),
            tasks: JoinSet::new(),
            is_closed: false,
        };
        connection.start(&adapter, notifier).await?;
        let peripheral = &connection.peripheral;
        let uuids: Vec<_> = peripheral.characteristics().iter().map(|found| found.uuid).collect();
        let mtu = peripheral.mtu().into();
        Ok(Box::new(GattTransport::new(connection, notifications, &uuids, mtu)?))
    }
}

struct BlePeripheral {
    peripheral: Peripheral,
    subscribed: BTreeSet<Uuid>,
    tasks: JoinSet<()>,
    is_closed: bool,
}

impl BlePeripheral {
    async fn start(&mut self, adapter: &Adapter, notifier: Notifier) -> Result<()> {
        let peripheral = &self.peripheral;
        let connect = {
            let peripheral = peripheral.clone();
            async move {
                let was_connected = peripheral.is_connected().await.map_err(failed)?;
                // Called even if connected: on BlueZ, `connect` waits until the services are known.
                let connected = when_free(|| peripheral.connect()).await;
                if was_connected { Ok(()) } else { connected }
            }
        };
        within(CONNECT_TIME, "accept a connection", Box::pin(off_thread(connect))).await?;
        let mut events = adapter.events().await.map_err(failed)?;
        let discover = async { peripheral.discover_services().await.map_err(failed) };
        within(DISCOVERY_TIME, "list its services", Box::pin(discover)).await?;

        // btleplug drops what is not taken at once on some systems, so this task does nothing else.
        let mut values = peripheral.notifications().await.map_err(failed)?;
        let sink = notifier.clone();
        self.tasks.spawn(async move {
            while let Some(value) = values.next().await {
                sink.notify(value.uuid, value.value);
            }
        });
        // That stream outlives a disconnect, so only the adapter tells of one.
        let id = peripheral.id();
        self.tasks.spawn(async move {
            let cause = loop {
                match events.next().await {
                    Some(CentralEvent::DeviceDisconnected(gone)) if gone == id => {
                        break "the reader disconnected";
                    }
                    Some(CentralEvent::StateUpdate(CentralState::PoweredOff)) | None => {
                        break "the adapter was switched off";
                    }
                    Some(_) => {}
                }
            };
            notifier.disconnected(cause);
        });
        Ok(())
    }

    fn characteristic(&self, uuid: Uuid) -> Result<Characteristic> {
        let found = self.peripheral.characteristics().into_iter().find(|found| found.uuid == uuid);
        found.ok_or_else(|| failed(btleplug::Error::NotConnected))
    }
}

#[async_trait]
impl Gatt for BlePeripheral {
    async fn subscribe(&mut self, uuid: Uuid) -> Result<()> {
        let characteristic = self.characteristic(uuid)?;
        let is_first_time = self.subscribed.insert(uuid);
        if !is_first_time {
            self.peripheral.unsubscribe(&characteristic).await.map_err(failed)?;
        }
        self.peripheral.subscribe(&characteristic).await.map_err(failed)
    }

    async fn write(&mut self, uuid: Uuid, value: &[u8]) -> Result<()> {
        let characteristic = self.characteristic(uuid)?;
        self.peripheral.write(&characteristic, value, WriteType::WithResponse).await.map_err(failed)
    }

    async fn read(&mut self, uuid: Uuid) -> Result<Vec<u8>> {
        self.peripheral.read(&self.characteristic(uuid)?).await.map_err(failed)
    }

    async fn close(&mut self) {
        self.is_closed = true;
        let _ = self.peripheral.disconnect().await;
    }
}

/// A connection that was given up half-way would otherwise keep the reader from advertising.
impl Drop for BlePeripheral {
    fn drop(&mut self) {
        if !self.is_closed
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let peripheral = self.peripheral.clone();
            runtime.spawn(async move { peripheral.disconnect().await });
        }
    }
}
