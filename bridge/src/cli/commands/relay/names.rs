//! `serve --name`.

use cardbridge::{ErrorKind, Result, Source};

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

/// Gives each name to the source of its reader.
pub(super) fn name_slots(sources: &mut [Source], names: &[SlotName]) -> Result<()> {
    for SlotName { name, reader, slot } in names {
        let Some(source) = sources.get_mut(*reader) else {
            return Err(ErrorKind::Usage
                .with(format!("--name {name}: there is no reader {reader}; they count from 0")));
        };
        *source = source.clone().name_slot(slot, name);
    }
    Ok(())
}
