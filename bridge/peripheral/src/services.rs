//! The GATT services that are registered with BlueZ.

use std::sync::Arc;

use bluer::gatt::local::{
    Characteristic, CharacteristicNotifier, CharacteristicNotify, CharacteristicNotifyMethod,
    CharacteristicRead, CharacteristicWrite, CharacteristicWriteMethod, ReqError, Service,
};
use bluer::{Address, Uuid};
use secure_msg::ble::{self, SERVICES, standard};
use secure_msg::{Endpoint, Protocol};
use tokio::sync::mpsc;

/// What a peripheral offers, and says of itself to anyone.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Description {
    /// The name that it advertises.
    pub name: String,
    /// The Bluetooth adapter, such as `hci0`; or else the default one.
    pub adapter: Option<String>,
    /// Whether its services are those that need pairing.
    pub is_bonded: bool,
    /// A service for each. The first is advertised.
    pub protocols: Vec<Protocol>,
    /// Texts of the Device Information service, by the SIG's number.
    pub information: Vec<(u16, String)>,
    /// The battery's charge in percent.
    pub battery: Option<u8>,
    /// Gives the value of CCID's status characteristic.
    pub status: Option<Arc<dyn Fn() -> Vec<u8> + Send + Sync>>,
}

/// What BlueZ has told.
pub(crate) enum Call {
    Written { by: Address, mtu: usize, protocol: Protocol, value: Vec<u8> },
    Subscribed((Protocol, Endpoint), CharacteristicNotifier),
}

impl Description {
    /// The reader's own services come first.
    pub(crate) fn services(&self, tell: &mpsc::Sender<Call>) -> Vec<Service> {
        let uuids = |protocol: &Protocol| {
            SERVICES
                .iter()
                .find(|service| (service.protocol, service.bonded) == (*protocol, self.is_bonded))
        };
        let mut all: Vec<_> = self
            .protocols
            .iter()
            .filter_map(uuids)
            .map(|uuids| reader_service(uuids, self, tell))
            .collect();
        let texts = self
            .information
            .iter()
            .cloned()
            .map(|(number, text)| readable(standard(number), move || text.clone().into()));
        let write_limit =
            readable(ble::SHORT_WRITES, || (ble::MAX_BLUEZ_WRITE as u16).to_le_bytes().into());
        all.push(service(standard(0x180A), texts.chain([write_limit]).collect()));
        if let Some(percent) = self.battery {
            all.push(service(
                standard(0x180F),
                vec![readable(ble::BATTERY_LEVEL, move || vec![percent])],
            ));
        }
        all
    }
}

fn reader_service(
    uuids: &ble::Service,
    description: &Description,
    tell: &mpsc::Sender<Call>,
) -> Service {
    let protocol = uuids.protocol;
    let written = tell.clone();
    let write = CharacteristicWrite {
        write: true,
        encrypt_authenticated_write: uuids.bonded,
        method: CharacteristicWriteMethod::Fun(Box::new(move |value, request| {
            let by = request.device_address;
            let mtu = request.mtu.into();
            let written = written.clone();
            Box::pin(async move {
                written
                    .send(Call::Written { by, mtu, protocol, value })
                    .await
                    .map_err(|_| ReqError::Failed)
            })
        })),
        ..Default::default()
    };
    let indicating = |uuid, endpoint| {
        let tell = tell.clone();
        let method = CharacteristicNotifyMethod::Fun(Box::new(move |notifier| {
            let tell = tell.clone();
            Box::pin(async move {
                drop(tell.send(Call::Subscribed((protocol, endpoint), notifier)).await)
            })
        }));
        let notify = Some(CharacteristicNotify { indicate: true, method, ..Default::default() });
        Characteristic { uuid: Uuid::from_u128(uuid), notify, ..Default::default() }
    };
    let mut event = indicating(uuids.event, Endpoint::Event);
    if protocol == Protocol::Ccid
        && let Some(status) = description.status.clone()
    {
        event.read = readable(uuids.event, move || status()).read;
    }
    let command = Characteristic {
        uuid: Uuid::from_u128(uuids.command),
        write: Some(write),
        ..Default::default()
    };
    service(uuids.uuid, vec![command, indicating(uuids.response, Endpoint::Response), event])
}

fn service(uuid: u128, characteristics: Vec<Characteristic>) -> Service {
    Service { uuid: Uuid::from_u128(uuid), primary: true, characteristics, ..Default::default() }
}

fn readable(uuid: u128, value: impl Fn() -> Vec<u8> + Send + Sync + 'static) -> Characteristic {
    let read = CharacteristicRead {
        read: true,
        fun: Box::new(move |request| {
            let rest = value().get(request.offset.into()..).map(Vec::from);
            Box::pin(async move { rest.ok_or(ReqError::InvalidOffset) })
        }),
        ..Default::default()
    };
    Characteristic { uuid: Uuid::from_u128(uuid), read: Some(read), ..Default::default() }
}
