//! `info`: what a reader and its cards say of themselves.

use cardbridge::{Card, ContactlessKind, Error, LinkInfo, Protection, Protocol, Result, Slot};
use secure_msg::hex::Hex;
use serde_json::{Value, json};

use crate::context::Context;
use crate::io::hints::remedy_hint;
use crate::io::output::say;

pub(crate) async fn run(context: &Context) -> Result<()> {
    let reader = context.open().await?;
    let identity = reader.identity().await?;
    let battery = reader.battery().await?;
    let link = reader.link();
    let mut slots = Vec::new();
    let chosen = match context.named_slot(&reader).await? {
        Some(slot) => vec![slot],
        None => reader.slots().unwrap_or_default(),
    };
    for slot in chosen {
        slots.push(describe_slot(&slot).await?);
    }
    let facts = [
        ("vendor", identity.vendor),
        ("product", identity.product),
        ("serial", identity.serial),
        ("firmware", identity.firmware),
        ("version", identity.version),
    ];
    if context.json {
        let mut all: Value = facts.into_iter().collect();
        all["battery"] = json!(battery);
        all["key"] = json!(link.key.map(|key| key.to_string()));
        all["control"] = carriage(link.control);
        all["apdus"] = match link.slots {
            Ok(slots) => carriage(slots),
            Err(error) => json!({ "error": error.to_string() }),
        };
        all["slots"] = slots.into();
        return say(all);
    }
    let row = |name: &str, value: &str| say(format_args!("{name:<9} {value}"));
    for (name, value) in facts {
        if let Some(value) = value {
            row(name, &value)?;
        }
    }
    if let Some(percent) = battery {
        row("battery", &format!("{percent} %"))?;
    }
    describe_link(&link).iter().try_for_each(|(name, value)| row(name, value))?;
    slots.iter().try_for_each(|slot| row(&format!("slot {}", slot["slot"]), &slot_text(slot)))
}

fn carriage((protocol, protection): (Protocol, Protection)) -> Value {
    let word = match protection {
        Protection::Authenticated => "authenticated".into(),
        other => other.to_string(),
    };
    json!({ "protocol": protocol.to_string().to_lowercase(), "protection": word })
}

fn describe_link(link: &LinkInfo) -> Vec<(&'static str, String)> {
    if link.is_ordinary() {
        return vec![("link", "PC/SC: plain, neither authenticated nor sealed".into())];
    }
    let key = link.key.map_or("no key".into(), |key| format!("{key} key"));
    let apdus = match (&link.slots, link.check_apdus()) {
        (Ok((protocol, protection)), Ok(())) => format!("{protocol}, {protection}"),
        (Ok((protocol, protection)), _) => {
            format!("{protocol}, {protection}: they need --allow-plain")
        }
        (Err(error), _) => format!("none: {}", with_hint(error)),
    };
    vec![("link", format!("{}, {}, {key}", link.control.0, link.control.1)), ("APDUs", apdus)]
}

/// Powers the card for a moment, to learn its ATR. A failure of the link is an error, and one of the
/// card is part of the description.
pub(crate) async fn describe_slot(slot: &Slot) -> Result<Value> {
    let mut facts = json!({ "slot": slot.number(), "present": slot.presence()? });
    let slot_name = slot.name().await?;
    facts["slot_name"] = slot_name.clone().into();
    if facts["present"] == false {
        return Ok(facts);
    }
    let claim = slot.claim().await?;
    match claim.connect().await {
        Ok(mut card) => {
            facts["atr"] = Hex(card.atr()).to_string().into();
            facts["name"] = card.name().into();
            // A few contact cards have an ATR of the contactless form.
            if slot_name.is_none_or(|name| name.to_lowercase().contains("contactless"))
                || matches!(card.contactless_kind(), Some(ContactlessKind::Memory { .. }))
            {
                describe_contactless(&mut card, &mut facts).await?;
            }
        }
        Err(error) if error.is_from_link() => return Err(error),
        Err(error) => facts["error"] = with_hint(&error).into(),
    }
    match claim.release().await {
        Err(error) if error.is_from_link() => Err(error),
        _ => Ok(facts),
    }
}

async fn describe_contactless(card: &mut Card, facts: &mut Value) -> Result<()> {
    let Some(kind) = card.contactless_kind() else { return Ok(()) };
    facts["kind"] = kind.to_string().into();
    if kind != ContactlessKind::Processor {
        // These historical bytes are the reader's, and no name.
        facts["name"] = "".into();
    }
    match card.uid().await {
        Ok(uid) => facts["uid"] = uid.map(|uid| Hex(&uid).to_string()).into(),
        Err(error) if error.is_from_link() => return Err(error),
        Err(_) => {}
    }
    Ok(())
}

fn with_hint(error: &Error) -> String {
    match remedy_hint(error) {
        Some(hint) => format!("{error}. {hint}"),
        None => error.to_string(),
    }
}

/// The card comes first, so that the line starts alike whether the reader names its slots or not.
fn slot_text(facts: &Value) -> String {
    match facts["slot_name"].as_str() {
        Some(name) => format!("{} ({name})", card_text(facts)),
        None => card_text(facts),
    }
}

pub(crate) fn card_text(facts: &Value) -> String {
    let text = |field: &str| facts[field].as_str().filter(|text| !text.is_empty());
    let Some(atr) = text("atr") else {
        return text("error").map_or("empty".into(), |error| format!("no ATR: {error}"));
    };
    let parts = [
        text("name").map(|name| format!("\"{name}\"")),
        Some(format!("ATR {atr}")),
        text("kind").map(String::from),
        text("uid").map(|uid| format!("UID {uid}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
