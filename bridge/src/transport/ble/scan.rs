//! Adapters, and the readers that they hear.

use std::time::Duration;

use btleplug::api::{Central, CentralState, Manager as _, Peripheral as _, ScanFilter};
use btleplug::platform::{Adapter, Manager, Peripheral};
use secure_msg::ble::{D600_SERVICE, SERVICES};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::errors::{failed, when_free};
use crate::transport::found::{Found, only_one};
use crate::transport::gatt;
use crate::transport::settings::TransportSettings;
use crate::{ErrorKind, Result, printable};

const SCAN_TIME: Duration = Duration::from_secs(10);
/// How long a second reader of the same name has to show up after the first.
const AMBIGUITY_TIME: Duration = Duration::from_millis(1500);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// For calls that the Bluetooth service answers by itself.
const SERVICE_TIME: Duration = Duration::from_secs(10);

/// The adapters that are on. The manager goes back into `kept` only if it has answered, since one
/// that has lost its D-Bus never works again.
pub(super) async fn adapters(
    kept: &mut Option<Manager>,
    named: Option<&str>,
) -> Result<Vec<Adapter>> {
    let missing = |message: String| ErrorKind::NotFound.with(message);
    let look = async {
        let manager = match kept.take() {
            Some(manager) => Ok(manager),
            None => Manager::new().await,
        };
        let manager = manager.map_err(|cause| {
            missing(format!(
                "no Bluetooth, as the system's D-Bus cannot be reached: start dbus ({cause})"
            ))
            .caused_by(cause)
        })?;
        let all = manager.adapters().await.map_err(|cause| {
            missing(format!("the Bluetooth service does not answer: start bluetoothd ({cause})"))
                .caused_by(cause)
        })?;
        *kept = Some(manager);
        let mut names = Vec::new();
        let mut on = Vec::new();
        let mut is_off = false;
        for adapter in all {
            let info = adapter.adapter_info().await.map_err(failed)?;
            let name = info.split(' ').next().unwrap_or_default().to_owned();
            if named.is_none_or(|named| named == name) {
                match adapter.adapter_state().await {
                    Ok(CentralState::PoweredOff) => is_off = true,
                    _ => on.push((name.clone(), adapter)),
                }
            }
            names.push(name);
        }
        on.sort_by(|a, b| a.0.cmp(&b.0));
        if !on.is_empty() {
            return Ok(on.into_iter().map(|(_, adapter)| adapter).collect());
        }
        if is_off {
            return Err(missing("the Bluetooth adapter is off: switch it on".into()));
        }
        match named {
            Some(named) if !names.is_empty() => Err(missing(format!(
                "there is no Bluetooth adapter {named}: use {}",
                names.join(" or ")
            ))),
            _ => Err(missing("there is no Bluetooth adapter: plug one in".into())),
        }
    };
    let late = || Err(ErrorKind::Timeout.with("the Bluetooth service hangs: restart it"));
    timeout(SERVICE_TIME, look).await.unwrap_or_else(|_| late())
}

pub(crate) async fn list(settings: &TransportSettings, time: Duration) -> Result<Vec<Found>> {
    let adapters = adapters(&mut None, settings.adapter.as_deref()).await?;
    let listen = async {
        let scan = Scan::start(&adapters).await?;
        sleep(time).await;
        let heard = scan.heard().await;
        scan.stop().await;
        Ok(heard?.into_iter().filter(|heard| heard.is_there).map(|heard| heard.found).collect())
    };
    let late = || Err(ErrorKind::Timeout.with("the Bluetooth scan hangs: restart the service"));
    timeout(time + SERVICE_TIME, listen).await.unwrap_or_else(|_| late())
}

/// Scans until `wanted` names one reader: by id, by address or by name. An empty one fits all.
pub(super) async fn find(adapters: &[Adapter], wanted: &str) -> Result<(Adapter, Peripheral)> {
    let scan = Scan::start(adapters).await?;
    let mut deadline = Instant::now() + SCAN_TIME;
    let mut has_match = false;
    let mut matches = loop {
        let mut heard = scan.heard().await?;
        if let Some(at) = heard.iter().position(|heard| heard.is_exactly(wanted)) {
            break vec![heard.swap_remove(at)];
        }
        heard.retain(|heard| heard.is_there && is_named(&heard.found, wanted));
        if !heard.is_empty() && !has_match {
            has_match = true;
            deadline = Instant::now() + AMBIGUITY_TIME;
        }
        if Instant::now() >= deadline {
            break heard;
        }
        sleep(LOOK_INTERVAL).await;
    };
    scan.stop().await;
    if matches.iter().any(|heard| heard.found.access.is_ok()) {
        matches.retain(|heard| heard.found.access.is_ok());
    }
    let at = only_one("BLE", wanted, matches.iter().map(|heard| &heard.found.selector))?;
    let Heard { adapter, peripheral, found, .. } = matches.swap_remove(at);
    found.access.map(|()| (adapter, peripheral))
}

fn is_named(found: &Found, wanted: &str) -> bool {
    wanted.is_empty() || found.name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(wanted))
}

struct Heard {
    adapter: Adapter,
    peripheral: Peripheral,
    /// macOS gives every device the zero address, which is `None` here.
    address: Option<String>,
    /// It is advertising or connected, and not merely remembered.
    is_there: bool,
    found: Found,
}

impl Heard {
    fn is_exactly(&self, wanted: &str) -> bool {
        self.peripheral.id().to_string().eq_ignore_ascii_case(wanted)
            || self.address.as_ref().is_some_and(|address| address.eq_ignore_ascii_case(wanted))
    }
}

/// Stops when dropped, at the latest.
struct Scan(Vec<Adapter>);

impl Scan {
    async fn start(adapters: &[Adapter]) -> Result<Self> {
        let mut scan = Self(Vec::new());
        let mut refusal = None;
        let services = [gatt::services(), vec![Uuid::from_u128(D600_SERVICE)]].concat();
        for adapter in adapters {
            match when_free(|| adapter.start_scan(ScanFilter { services: services.clone() })).await
            {
                Ok(()) => scan.0.push(adapter.clone()),
                Err(cause) => refusal = Some(cause),
            }
        }
        match refusal {
            Some(cause) if scan.0.is_empty() => Err(cause),
            _ => Ok(scan),
        }
    }

    async fn heard(&self) -> Result<Vec<Heard>> {
        let mut all: Vec<Heard> = Vec::new();
        for adapter in &self.0 {
            for peripheral in adapter.peripherals().await.map_err(failed)? {
                let Ok(Some(facts)) = peripheral.properties().await else { continue };
                // BlueZ pools every program's filter, so other devices turn up too.
                let offered =
                    SERVICES.iter().filter(|s| facts.services.contains(&Uuid::from_u128(s.uuid)));
                let protocols: Vec<_> = offered.map(|service| service.protocol).collect();
                let address =
                    (facts.address != Default::default()).then(|| facts.address.to_string());
                let is_twin =
                    address.is_some() && all.iter().any(|h| h.is_there && h.address == address);
                let is_d600 =
                    protocols.is_empty() && facts.services.contains(&Uuid::from_u128(D600_SERVICE));
                if (protocols.is_empty() && !is_d600) || is_twin {
                    continue;
                }
                let found = Found {
                    selector: format!("ble:{}", peripheral.id()),
                    name: facts.local_name.map(|name| printable(name.as_bytes())),
                    serial: None,
                    protocols,
                    rssi: facts.rssi,
                    access: if is_d600 {
                        Err(ErrorKind::Unsupported.with(
                            "this is a D600, which speaks neither Direct nor CCID: use its \
                             maker's software",
                        ))
                    } else {
                        Ok(())
                    },
                };
                let is_there =
                    facts.rssi.is_some() || peripheral.is_connected().await.unwrap_or(false);
                all.push(Heard { adapter: adapter.clone(), peripheral, address, is_there, found });
            }
        }
        Ok(all)
    }

    async fn stop(mut self) {
        stop(std::mem::take(&mut self.0)).await;
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(stop(std::mem::take(&mut self.0)));
        }
    }
}

async fn stop(adapters: Vec<Adapter>) {
    for adapter in adapters {
        let _ = adapter.stop_scan().await;
    }
}
