//! What a service wants of a reader, and the questions that find it out.
//!
//! All of them are asked here, in the reader's own task. So a service takes slots without any I/O, and no
//! reader can hold it up.

use crate::card::claim::Claim;
use crate::card::slot::Slot;
use crate::reader::control::Identity;
use crate::reader::handle::Reader;
use crate::{ErrorKind, Result};

/// A service, as its readers see it.
pub(crate) trait SlotTaker: Send + Sync {
    /// Adds the service's own wishes to the caller's, for the reader with this number.
    fn complete_plan(&self, _reader: usize, _plan: &mut Plan) {}

    /// An error refuses the slots, and gives a new reader up.
    fn take(&self, slots: NewSlots) -> Result<()>;
}

#[derive(Clone, Default)]
pub(crate) struct Plan {
    pub(crate) scope: Scope,
    /// A slot's number or name.
    pub(crate) chosen: Option<String>,
    /// A slot's number or name, and the name for its cards.
    pub(crate) card_names: Vec<(String, String)>,
    /// The same by number, for a slot that is not among those. The first that fits counts.
    pub(crate) other_card_names: Vec<(u8, String)>,
    pub(crate) asks_slot_names: bool,
    pub(crate) asks_identity: bool,
}

/// Which of a reader's slots a service takes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Scope {
    #[default]
    ChosenOrAll,
    All,
    /// The chosen slot, or else the default one, under a claim.
    OneClaimed,
}

/// The slots of a new reader, or one that a reader has gained.
pub(crate) struct NewSlots {
    /// The reader's number.
    pub(crate) number: usize,
    pub(crate) reader: Reader,
    pub(crate) is_new_reader: bool,
    /// If the plan asks for it, and the reader has told.
    pub(crate) identity: Option<Identity>,
    pub(crate) slots: Vec<NewSlot>,
}

pub(crate) struct NewSlot {
    pub(crate) slot: Slot,
    pub(crate) is_chosen: bool,
    pub(crate) card_name: Option<String>,
    /// If the plan asks for it, and the reader has one.
    pub(crate) slot_name: Option<String>,
    pub(crate) claim: Option<Claim>,
}

impl Plan {
    /// It may be run again after a failure.
    pub(super) async fn take_reader(&self, number: usize, reader: &Reader) -> Result<NewSlots> {
        reader.link().check_apdus()?;
        let chosen = match &self.chosen {
            Some(text) => Some(reader.find_slot(text).await?),
            None => None,
        };
        let card_names = self.card_names_by_number(reader).await?;
        let wanted = match (self.scope, &chosen) {
            (Scope::All, _) | (Scope::ChosenOrAll, None) => reader.slots()?,
            (Scope::OneClaimed, None) => vec![reader.default_slot().await?],
            (_, Some(chosen)) => vec![chosen.clone()],
        };
        let mut slots = Vec::new();
        for slot in wanted {
            let is_chosen = chosen.as_ref().map(Slot::number) == Some(slot.number());
            let named = card_names.iter().find(|(named, _)| *named == slot.number());
            let card_name = named.map(|(_, name)| name.to_lowercase());
            slots.push(NewSlot { is_chosen, card_name, ..self.describe(slot).await? });
        }
        let identity = self.identity(reader).await?;
        Ok(NewSlots { number, reader: reader.clone(), is_new_reader: true, identity, slots })
    }

    pub(super) async fn take_gained_slot(&self, number: usize, slot: &Slot) -> Result<NewSlots> {
        let slots = vec![self.describe(slot.clone()).await?];
        let reader = slot.reader().clone();
        Ok(NewSlots { number, reader, is_new_reader: false, identity: None, slots })
    }

    /// Whether the service also wants the slots that a reader gains later.
    pub(super) fn takes_every_slot(&self) -> bool {
        match self.scope {
            Scope::All => true,
            Scope::ChosenOrAll => self.chosen.is_none(),
            Scope::OneClaimed => false,
        }
    }

    async fn describe(&self, slot: Slot) -> Result<NewSlot> {
        let slot_name = if self.asks_slot_names { slot.name().await? } else { None };
        let claim = if self.scope == Scope::OneClaimed { Some(slot.claim().await?) } else { None };
        Ok(NewSlot { slot, is_chosen: false, card_name: None, slot_name, claim })
    }

    /// A reader that will not say who it is can serve all the same.
    async fn identity(&self, reader: &Reader) -> Result<Option<Identity>> {
        if !self.asks_identity {
            return Ok(None);
        }
        match reader.identity().await {
            Err(error) if error.is_from_link() => Err(error),
            told => Ok(told.ok()),
        }
    }

    async fn card_names_by_number(&self, reader: &Reader) -> Result<Vec<(u8, &str)>> {
        let mut named = Vec::new();
        for (slot, name) in &self.card_names {
            let slot = reader.find_slot(slot).await?.number();
            if named.iter().any(|&(earlier, _)| earlier == slot) {
                let message = format!("{name}={slot}: that slot has a name already");
                return Err(ErrorKind::Usage.with(message));
            }
            named.push((slot, name.as_str()));
        }
        for (slot, name) in &self.other_card_names {
            named.push((reader.slot(*slot)?.number(), name));
        }
        Ok(named)
    }
}
