//! What T=0 and T=1 share: the card, its faults, and its way to send.

use std::time::Duration;

use secure_msg::contact::Parameters;

use super::fault::{ContactFault, Mishap, Occasion};
use super::interface::Interface;
use super::line::{Line, Outcome};
use crate::cards::{Action, RunningSlot, Work, after};

pub(super) struct Chip {
    pub(super) slot: RunningSlot,
    pub(super) interface: Interface,
    faults: Vec<ContactFault>,
}

/// A card that runs.
pub(super) struct Running<'a, 'b> {
    pub(super) chip: &'a mut Chip,
    pub(super) line: &'a mut Line<'b>,
}

/// What has become of something that the card meant to send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    Whole,
    Damaged,
    /// It is lost, or so late that the reader may have given up.
    Missed,
}

impl Chip {
    pub(super) fn new(slot: RunningSlot, interface: Interface, faults: Vec<ContactFault>) -> Self {
        Self { slot, interface, faults }
    }

    pub(super) fn strike(&mut self, occasion: Occasion) -> Option<Mishap> {
        ContactFault::strike(&mut self.faults, occasion)
    }

    /// Begins an APDU.
    pub(super) fn work_on(&mut self, apdu: Vec<u8>) -> Work {
        let extra = match self.strike(Occasion::Apdu) {
            Some(Mishap::Delay(time)) => time,
            _ => Duration::ZERO,
        };
        after(extra, self.slot.run_on_card(Action::Transmit(apdu.into())))
    }
}

impl Running<'_, '_> {
    /// Sends something that has a checksum of its own.
    pub(super) async fn speak(&mut self, occasion: Occasion, bytes: &[u8]) -> Outcome<Delivery> {
        self.line.take_turn();
        let mishap = self.chip.strike(occasion);
        let Some(Mishap::Checksum(random)) = mishap else {
            return self.suffer(mishap, bytes).await;
        };
        // The bytes that tell the length are spared, so that only the checksum shows the change.
        let mut damaged = bytes.to_vec();
        let spared = match occasion {
            Occasion::Answer => 3,
            _ => bytes.len().saturating_sub(1),
        };
        if let Some(rest @ [_, ..]) = damaged.get_mut(spared..) {
            rest[(random >> 3) as usize % rest.len()] ^= 1 << (random & 7);
        }
        // An ATR of T=0 alone has no checksum.
        match (occasion, Parameters::parse(&damaged), damaged.split_last()) {
            (Occasion::Atr, Ok(Some(_)), Some((&last, start))) => {
                self.line.write(start).await?;
                self.line.write_with_bad_parity(last).await?;
                self.line.repeatable = bytes.last().copied();
            }
            _ => self.line.write(&damaged).await?,
        }
        Ok(Delivery::Damaged)
    }

    /// Sends the bytes, as far as a mishap that changes none of them allows.
    pub(super) async fn suffer(
        &mut self,
        mishap: Option<Mishap>,
        bytes: &[u8],
    ) -> Outcome<Delivery> {
        match mishap {
            Some(Mishap::Drop) => Ok(Delivery::Missed),
            Some(Mishap::Mute) => Err(self.line.stay_mute().await),
            Some(Mishap::Pull(time)) => {
                self.line.write(&bytes[..bytes.len() / 2]).await?;
                Err(self.line.pull_for(time))
            }
            Some(Mishap::Delay(time)) => {
                self.line.pause(time).await?;
                self.line.write(bytes).await.map(|()| Delivery::Missed)
            }
            _ => self.line.write(bytes).await.map(|()| Delivery::Whole),
        }
    }
}
