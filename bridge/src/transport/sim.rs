//! The simulated reader, inside this process.

use async_trait::async_trait;
use device_sim::{Bus, Config, Connection, Simulator};
use secure_msg::Protocol;

use super::interface::{Capabilities, Connector, Fragment, Transport};
use super::usb_interface::slots_at_once;
use crate::{ErrorKind, Result};

/// `cards` is what [`Config::with_cards`] takes, with `+` between slots. `model=NAME` may come first.
pub(crate) async fn start(cards: &str) -> Result<Simulator> {
    let started = async {
        let mut parts = cards.split('+');
        let config = match parts.next().and_then(|first| first.strip_prefix("model=")) {
            Some(model) => Config::of_model(model.parse()?, parts)?,
            None if cards.is_empty() => Config::default(),
            None => Config::with_cards(cards.split('+'))?,
        };
        Simulator::start(config).await
    };
    started.await.map_err(|cause| match cause {
        device_sim::Error::Usage(_) => ErrorKind::Usage.with(cause.to_string()).caused_by(cause),
        _ => ErrorKind::Io.with(cause.to_string()).caused_by(cause),
    })
}

#[async_trait]
impl Connector for Simulator {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        Ok(Box::new(Simulator::connect(self).await))
    }
}

#[async_trait]
impl Transport for Connection {
    fn capabilities(&self) -> Capabilities {
        let [direct, ccid] =
            [Protocol::Direct, Protocol::Ccid].map(|protocol| self.offers(protocol));
        let is_usb = self.bus() == Bus::Usb;
        let simulator = self.simulator();
        let busy_slots =
            if is_usb { slots_at_once(simulator.busy_slots(), simulator.slot_count()) } else { 1 };
        Capabilities { direct, ccid, seals_ccid: !is_usb, busy_slots, ..Capabilities::default() }
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        Connection::write(self, protocol, bytes.to_vec()).await;
        Ok(())
    }

    async fn read(&mut self) -> Result<Fragment> {
        match Connection::read(self).await {
            Some(frame) => Ok(Fragment::new(frame.protocol, frame.endpoint, frame.bytes)),
            None => Err(ErrorKind::Disconnected.with("the simulated reader dropped the link")),
        }
    }
}
