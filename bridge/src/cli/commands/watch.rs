//! `watch`: a line for each event.

use cardbridge::{Event, Reader, Result, Tag, TagMovement};
use secure_msg::hex::Hex;
use serde_json::{Value, json};

use super::info::{card_text, describe_slot};
use crate::context::Context;
use crate::io::output::{keep_pace, note, say};

pub(crate) async fn run(context: &Context) -> Result<()> {
    let reader =
        context.open_with(&context.selector()?, context.options()?.reconnect(true)).await?;
    let (protocol, protection) = reader.link().control;
    let mut events = reader.events();
    let only = context.named_slot(&reader).await?.map(|slot| slot.number());
    note(format_args!("watching ({protocol}, {protection}); Ctrl-C ends it"));
    while let Some(event) = events.next().await {
        let (text, facts) = describe(&reader, &event).await;
        if only.is_some_and(|slot| facts.get("slot").is_some_and(|shown| shown != slot)) {
            continue;
        }
        if context.json { say(facts) } else { say(text) }?;
        keep_pace().await?;
    }
    Err(reader.closed().await)
}

async fn describe(reader: &Reader, event: &Event) -> (String, Value) {
    if let Some(tag) = event.tag() {
        return describe_tag(tag);
    }
    match event {
        Event::CardInserted { slot, .. } => {
            let card =
                async { describe_slot(&reader.slot(*slot)?).await }.await.unwrap_or_default();
            let mut facts = json!({ "event": "inserted", "slot": slot });
            let mut text = format!("slot {slot}: card inserted");
            if card.get("atr").is_some() {
                for field in ["atr", "name", "kind", "uid"] {
                    if let Some(value) = card.get(field) {
                        facts[field] = value.clone();
                    }
                }
                text = format!("{text}, {}", card_text(&card));
            }
            (text, facts)
        }
        Event::CardRemoved { slot, .. } => {
            (format!("slot {slot}: card removed"), json!({ "event": "removed", "slot": slot }))
        }
        Event::Reader { class, code, data, .. } => (
            format!("event of class {class:02X}, type {code:02X}: {}", Hex(data)),
            json!({ "event": "reader", "class": class, "type": code, "data": Hex(data).to_string() }),
        ),
        Event::Disconnected(cause) => (
            format!("link down: {cause}"),
            json!({ "event": "disconnected", "cause": cause.to_string() }),
        ),
        Event::Reconnected => ("link up again".into(), json!({ "event": "reconnected" })),
        Event::Missed(count) => {
            (format!("{count} events missed"), json!({ "event": "missed", "count": count }))
        }
        other => (format!("{other:?}"), json!({ "event": "other" })),
    }
}

fn describe_tag(tag: Tag) -> (String, Value) {
    let movement = match tag.movement {
        TagMovement::Inserted => "inserted",
        TagMovement::Removed => "removed",
        _ => "read",
    };
    let (mut text, mut facts) =
        (format!("tag {movement}"), json!({ "event": format!("tag-{movement}") }));
    let values = [tag.index, tag.info, tag.id, tag.data, tag.details];
    for (name, value) in ["index", "info", "id", "data", "details"].into_iter().zip(values) {
        if let Some(value) = value {
            text = format!("{text}, {name} {}", Hex(&value));
            facts[name] = Hex(&value).to_string().into();
        }
    }
    (text, facts)
}
