//! The names of slots, and the slot to use when none is named.

use secure_msg::Protocol;
use secure_msg::apdu::StatusWord;
use secure_msg::contactless::{GET_UID, Kind};
use secure_msg::direct::{Status, class, control};

use super::channel::ApduChannel;
use super::slot::{Card, Slot};
use crate::reader::handle::Reader;
use crate::text::{is_sam_name, words};
use crate::{ErrorKind, Remedy, Result, printable};

impl Reader {
    /// The slot with this number or this name, in any case. The first words of a name do too, if only
    /// one slot has them.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if no slot fits or several do, or any [error of the
    /// link](crate#errors).
    pub async fn find_slot(&self, number_or_name: &str) -> Result<Slot> {
        if let Ok(number) = number_or_name.trim().parse() {
            return self.slot(number);
        }
        let wanted = words(number_or_name);
        let mut named = Vec::new();
        for slot in self.slots()? {
            named.push((slot.name().await?.unwrap_or_default(), slot));
        }
        let matching = |fits: &dyn Fn(&[String]) -> bool| -> Vec<_> {
            named.iter().filter(|(name, _)| !wanted.is_empty() && fits(&words(name))).collect()
        };
        let exact = matching(&|name| name.concat() == wanted.concat());
        let begun = matching(&|name| name.starts_with(&wanted));
        let best = if exact.is_empty() { &begun } else { &exact };
        if let [(_, slot)] = best[..] {
            return Ok(slot.clone());
        }
        let problem = if begun.is_empty() { "no slot is" } else { "several slots are" };
        let list: Vec<_> = named
            .iter()
            .map(|(name, slot)| format!("{} {name}", slot.number()).trim_end().to_owned())
            .collect();
        Err(ErrorKind::Usage.with(format!(
            "{problem} named {number_or_name:?}; the slots are: {}",
            list.join(", ")
        )))
    }

    /// The first slot with a card, or else the first slot, but never a SAM. A SAM is always there, and
    /// must not get a PIN that was meant for a card that is missing.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if the reader has only SAM slots, or any [error of the
    /// link](crate#errors).
    pub async fn default_slot(&self) -> Result<Slot> {
        let mut slots = self.slots()?;
        slots.sort_by_key(|slot| !slot.has_card());
        for slot in slots {
            if !slot.is_sam().await? {
                return Ok(slot);
            }
        }
        let message = "the reader has only SAM slots here, and a SAM is never the default";
        Err(ErrorKind::Usage.with(message).with_remedy(Remedy::NameSlot))
    }
}

impl Slot {
    /// The name of the real reader behind this slot of a shared reader, made [`printable`].
    ///
    /// # Errors
    ///
    /// Any [error of the link](crate#errors).
    pub async fn reader_name(&self) -> Result<Option<String>> {
        Ok(self.facts().await?.reader_name.map(|name| printable(name.as_bytes())))
    }

    /// Asks the reader for the slot's name, such as `Contactless` or `SAM A`, made [`printable`].
    ///
    /// # Errors
    ///
    /// [`Refused`](crate::ErrorKind::Refused) or [`Busy`](crate::ErrorKind::Busy) if the reader
    /// cannot tell just now, or any [error of the link](crate#errors).
    pub async fn name(&self) -> Result<Option<String>> {
        // PC/SC shows each slot as a reader of its own. With no number, the reader names that slot.
        let number = if self.reader().link().is_ordinary() { &[][..] } else { &[self.number()] };
        match self.reader().instruction(class::CONTROL, control::SLOT_NAME, number).await {
            Ok((status, name)) if Status(status) == Status::DONE => {
                let name = printable(name.split(|&byte| byte == 0).next().unwrap_or_default());
                Ok(Some(name.trim().to_owned()).filter(|name| !name.is_empty()))
            }
            // These may pass, and to take them for "no name" could make a SAM the default.
            Ok((status, _))
                if matches!(
                    Status(status),
                    Status::BUSY | Status::INTERNAL | Status::CANCELLED | Status::FAILED
                ) =>
            {
                Err(self.reader().refusal(status))
            }
            Ok(_) => Ok(None),
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether its name says that it holds a secure access module.
    ///
    /// # Errors
    ///
    /// As for [`name`](Self::name).
    pub async fn is_sam(&self) -> Result<bool> {
        // No firmware of the vendor's has class `CC`, so a lone slot behind that is not one of its SAMs.
        let link = self.reader().link();
        let has_class_cc = matches!(link.slots, Ok((Protocol::Direct, _)));
        if has_class_cc && link.only_slot.is_none() && self.reader().slots()?.len() == 1 {
            return Ok(false);
        }
        Ok(self.name().await?.is_some_and(|name| is_sam_name(&name)))
    }
}

impl Card {
    /// What kind of contactless card its ATR says that it is.
    pub fn contactless_kind(&self) -> Option<Kind> {
        Kind::of(self.atr())
    }

    /// Asks the reader for a contactless card's UID. It costs one APDU.
    ///
    /// # Errors
    ///
    /// As for [`transmit`](ApduChannel::transmit).
    pub async fn uid(&mut self) -> Result<Option<Vec<u8>>> {
        let response = self.transmit(&GET_UID).await?;
        let has_uid = response.status == StatusWord::OK && !response.data.is_empty();
        Ok(has_uid.then_some(response.data))
    }
}
