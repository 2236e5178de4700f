//! Cards that come and go, and what the reader does about that unasked.

use std::time::Duration;

use cardbridge_runtime::Instant;
use secure_msg::direct::class;

use super::Device;
use crate::{Error, Slot};

/// How long after its arrival a card has power, in a reader that powers cards by itself.
const AUTO_POWER_TIME: Duration = Duration::from_millis(5);

impl Device {
    pub(super) fn move_card(
        &mut self,
        slot: u8,
        present: bool,
        card: Option<Slot>,
    ) -> Result<(), Error> {
        let last = self.slots.len() - 1;
        let running = self.slots.get_mut(usize::from(slot));
        let running = running
            .ok_or_else(|| Error::Usage(format!("there is no slot {slot}: the last is {last}")))?;
        if let Some(card) = card {
            running.replace(card)?;
            self.firmware.handle_presence(slot, false);
        }
        running.check_movable()?;
        if present {
            running.check_has_card()?;
        } else {
            running.cut_power();
        }
        let uid = running.uid();
        self.firmware.handle_presence(slot, present);
        if !self.firmware.profile().has_ccid
            && let Some(uid) = uid
        {
            self.tell_of_tag(present.then_some(uid));
        }
        if self.firmware.wants_to_power(slot) {
            self.arrivals.insert(slot, Instant::now() + AUTO_POWER_TIME);
        }
        Ok(())
    }

    pub(super) fn move_remote_card(&mut self, first_number: u8, present: bool) {
        if let Some((slot, _)) =
            (0..).zip(&self.slots).find(|(_, running)| running.first_number == first_number)
        {
            self.firmware.handle_presence(slot, present);
        }
        self.shown.present.send_replace(self.firmware.presence().collect());
    }

    pub(super) fn power_arrivals(&mut self) {
        for (slot, due) in std::mem::take(&mut self.arrivals) {
            if due <= Instant::now() {
                self.power_unasked(slot);
            } else {
                self.arrivals.insert(slot, due);
            }
        }
    }

    pub(super) fn power_unasked(&mut self, slot: u8) {
        if self.firmware.wants_to_power(slot) {
            let atr = self.slots[usize::from(slot)].power_on_unasked();
            self.firmware.handle_powered(slot, atr);
        }
    }

    /// Without CCID the reader reads a tag by itself, and says so in an event.
    fn tell_of_tag(&mut self, uid: Option<[u8; 7]>) {
        const TAG_MOVED: u8 = 0xB1;
        let index = [0xC0, 1, 0];
        let data = match uid {
            Some(uid) => [&index[..], &[0xC2, uid.len() as u8], &uid].concat(),
            None => index.into(),
        };
        self.firmware.raise(class::READER, TAG_MOVED, &data);
    }
}
