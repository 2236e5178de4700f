//! The readers of `serve` and `connect`, and what the options say of their slots.

use std::cell::OnceCell;

use cardbridge::relay::{Relay, RelayOptions, SlotChoices};
use cardbridge::{Error, ErrorKind, Reader, Result};

use crate::arrivals::Arrivals;
use crate::context::Context;

/// The readers to open, and what the options say of their slots.
pub(super) struct Cards<'a> {
    pub(super) context: &'a Context,
    pub(super) selectors: Vec<String>,
    names: &'a [SlotName],
    role: Role,
    /// The number of the slot that `--slot` names, once a reader has told it.
    chosen_slot: OnceCell<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Server,
    Client,
}

impl<'a> Cards<'a> {
    pub(super) fn new(
        context: &'a Context,
        selectors: Vec<String>,
        names: &'a [SlotName],
        role: Role,
    ) -> Result<Self> {
        if let Some(SlotName { name, reader, .. }) =
            names.iter().find(|named| named.reader >= selectors.len())
        {
            return Err(ErrorKind::Usage
                .with(format!("--name {name}: there is no reader {reader}; they count from 0")));
        }
        Ok(Self { context, selectors, names, role, chosen_slot: OnceCell::new() })
    }

    /// Starts a relay on the readers that are there.
    pub(super) async fn start(
        &self,
        present: &[(usize, Reader)],
        mut options: RelayOptions,
    ) -> Result<Relay> {
        if self.context.wait {
            // The first reader puts its slot in place of this one. Until it comes, no other
            // reader's card stands in for it.
            if self.context.has_named_slot() {
                options = options.slot(self.context.slot_number().unwrap_or(0));
            }
            options = options.expect_readers(self.selectors.len());
            let relay = Relay::without_readers(options)?;
            for (number, reader) in present {
                let add = async || self.add(&relay, *number, reader).await;
                self.context.despite_breaks(reader, add).await?;
            }
            return Ok(relay);
        }
        for (number, reader) in present {
            if let Some(slot) = self.chosen_slot(*number, reader).await? {
                options = options.slot(slot);
            }
            for (slot, name) in self.named_slots(*number, reader).await? {
                options = options.name_slot(*number, slot, name);
            }
        }
        let readers: Vec<_> = present.iter().map(|(_, reader)| reader.clone()).collect();
        Relay::start(&readers, options).await
    }

    async fn add(&self, relay: &Relay, number: usize, reader: &Reader) -> Result<()> {
        let mut choices = SlotChoices::default();
        if let Some(slot) = self.chosen_slot(number, reader).await? {
            choices = choices.slot(slot);
        }
        for (slot, name) in self.named_slots(number, reader).await? {
            choices = choices.name_slot(slot, name);
        }
        relay.add_reader(number, reader, choices).await
    }

    /// Takes the readers that come later, and returns when no reader can ever serve again.
    pub(super) async fn follow(&self, relay: &Relay, arrivals: Arrivals<'_>) -> Error {
        let add = async |number, reader: &Reader| self.add(relay, number, reader).await;
        arrivals.take_late_ones(add, relay.failed()).await
    }

    /// A server's `--slot` is one of the first reader's. A client's has the same number in each reader.
    async fn chosen_slot(&self, number: usize, reader: &Reader) -> Result<Option<u8>> {
        if self.role == Role::Server && number != 0 {
            return Ok(None);
        }
        if self.chosen_slot.get().is_none()
            && let Some(slot) = self.context.named_slot(reader).await?
        {
            let _ = self.chosen_slot.set(slot.number());
        }
        Ok(self.chosen_slot.get().copied())
    }

    async fn named_slots(&self, number: usize, reader: &Reader) -> Result<Vec<(u8, &'a str)>> {
        let mut named = Vec::new();
        for SlotName { name, slot, .. } in self.names.iter().filter(|name| name.reader == number) {
            let slot = reader.find_slot(slot).await?.number();
            if named.iter().any(|&(earlier, _)| earlier == slot) {
                let message = format!("--name {name}: that slot has a name already");
                return Err(ErrorKind::Usage.with(message));
            }
            named.push((slot, name.as_str()));
        }
        Ok(named)
    }
}

/// With `--wait` it returns once a card is ready.
pub(super) async fn start_for_one_session(
    cards: &Cards<'_>,
    options: RelayOptions,
) -> Result<Relay> {
    let context = cards.context;
    if !context.wait {
        let mut present = Vec::new();
        for (number, selector) in cards.selectors.iter().enumerate() {
            let opened = context.open_with(selector, context.options()?).await;
            let is_one_of_many = cards.selectors.len() > 1;
            let name = |error: Error| if is_one_of_many { error.context(selector) } else { error };
            present.push((number, opened.map_err(name)?));
        }
        return cards.start(&present, options).await;
    }
    let arrivals = Arrivals::begin(context, cards.selectors.clone()).await?;
    let relay = cards.start(&arrivals.present, options).await?;
    if !relay.is_ready(None) {
        tracing::info!("waiting for a card");
    }
    tokio::select! {
        () = relay.wait_for_card() => {}
        cause = cards.follow(&relay, arrivals) => return Err(cause),
    }
    Ok(relay)
}

#[derive(Clone)]
pub(super) struct SlotName {
    name: String,
    reader: usize,
    slot: String,
}

pub(super) fn slot_name(text: &str) -> Result<SlotName, &'static str> {
    let (name, place) = text
        .split_once('=')
        .filter(|(name, _)| !name.is_empty())
        .ok_or("write NAME=SLOT or NAME=READER/SLOT, as in alice=0/1")?;
    let numbered =
        place.split_once('/').and_then(|(reader, slot)| Some((reader.parse().ok()?, slot)));
    let (reader, slot) = numbered.unwrap_or((0, place));
    Ok(SlotName { name: name.into(), reader, slot: slot.into() })
}
