//! One host at a time on BLE, through BlueZ.

use std::time::Duration;

use cardbridge_peripheral::{Description, Happening, Peripheral};
use secure_msg::{Protocol, Reassembler};
use tokio::time::{Instant, sleep_until, timeout};

use super::handle::Share;
use super::host::Host;
use crate::retry::{Goal, Retries};
use crate::service::origin::Origin;
use crate::{ErrorKind, Result};

/// What an advertisement has room for.
const MAX_NAME: usize = 26;
/// How often an idle peripheral checks that BlueZ still has it.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

impl Share {
    /// Advertises as `name` on `adapter`, or on the default one. What it returns serves hosts until it is
    /// dropped. It needs Linux and the feature `ble`.
    ///
    /// It offers Direct alone: CCID's status characteristic would tell anyone which slots hold a card.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for the all-zero key or a name that does not fit, or
    /// [`NotFound`](crate::ErrorKind::NotFound) if BlueZ cannot advertise.
    pub async fn advertise(
        &self,
        name: &str,
        adapter: Option<&str>,
    ) -> Result<impl Future<Output = ()> + use<>> {
        self.require_secret_key("on BLE")?;
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(ErrorKind::Usage.with(format!("a BLE name has 1 to {MAX_NAME} bytes")));
        }
        let mut description = Description::default();
        description.name = name.into();
        description.adapter = adapter.map(Into::into);
        description.protocols = vec![Protocol::Direct];
        let first = Peripheral::start(&description).await;
        let mut peripheral = first.map_err(|cause| {
            ErrorKind::NotFound
                .because("cannot advertise, which needs D-Bus, bluetoothd and an adapter", cause)
        })?;
        let share = self.clone();
        Ok(async move {
            loop {
                share.serve_centrals(&mut peripheral).await;
                tracing::warn!("BlueZ no longer advertises the reader; trying on");
                drop(peripheral);
                let mut retries = Retries::new(Goal::Radio);
                peripheral = loop {
                    sleep_until(retries.postpone(Instant::now())).await;
                    if let Ok(next) = Peripheral::start(&description).await {
                        break next;
                    }
                };
                tracing::info!("the reader is advertised again");
            }
        })
    }

    /// It returns when BlueZ has lost the peripheral, as after its restart.
    async fn serve_centrals(&self, peripheral: &mut Peripheral) {
        loop {
            let first = match timeout(CHECK_INTERVAL, peripheral.next()).await {
                Ok(Happening::Written(_, value)) => value,
                Err(_) if !peripheral.is_advertised().await => return,
                _ => continue,
            };
            let address = peripheral.host().unwrap_or_default();
            let newcomer = self.0.admission.admit(origin_of(&address));
            let mut host = Host::new(self.0.clone(), address, newcomer);
            let end = converse(&mut host, peripheral, &first).await.err();
            host.set_end(end);
            drop(host);
            peripheral.disconnect().await;
        }
    }
}

/// BlueZ writes an address as six bytes in hex, with colons.
fn origin_of(address: &str) -> Origin {
    let bytes = secure_msg::hex::parse(&address.replace(':', "")).ok();
    Origin::Bluetooth(bytes.and_then(|bytes| bytes.first_chunk().copied()).unwrap_or_default())
}

async fn converse(host: &mut Host, peripheral: &mut Peripheral, first: &[u8]) -> Result<()> {
    let mut partial = Reassembler::new(Protocol::Direct);
    partial.handle_fragment(first);
    loop {
        while host.may_send()
            && let Some(frame) = partial
                .poll_frame()
                .map_err(|cause| ErrorKind::Protocol.because("its frame is bad", cause))?
        {
            host.tell_of_cards();
            host.link.handle_command(&mut host.view, Protocol::Direct, &frame);
            host.review();
        }
        for (via, endpoint, frame) in host.view.frames.drain(..) {
            peripheral.indicate(via, endpoint, frame);
        }
        let may_read = host.may_send();
        tokio::select! {
            biased;
            stepped = host.step() => stepped?,
            happening = peripheral.next(), if may_read => match happening {
                Happening::Written(_, value) => {
                    host.note_bytes(value.len());
                    partial.handle_fragment(&value);
                }
                Happening::HostLeft => return Ok(()),
                Happening::Subscribed => {}
            },
        }
    }
}
