//! The way to any card. Nothing here changes a card, and each is left without power.

use futures_util::future::BoxFuture;
use secure_msg::apdu::Command;
use secure_msg::atr::Atr;
use secure_msg::ccid::{Icc, Outcome, error, kind};
use secure_msg::contactless::{GET_UID, Kind};
use secure_msg::hex::Hex;

use super::common::{differs, require};
use crate::conform::difference::bytes;
use crate::conform::probe::Probe;
use crate::conform::slots::{Reply, SlotError};
use crate::conform::stop::{Result, Stop};
use crate::link::slot_answer::SlotAnswer;

checks! {
    "card.power-on", Vendor, "PowerOn powers a card that is in, and gives its ATR", each_card(power_on);
    "card.atr", Vendor, "the ATR is as long as its format bytes say, and its check byte fits", each_card(atr);
    "card.apdu", Vendor, "a harmless APDU is answered with a status word", each_card(apdu);
    "card.status", Vendor, "a slot's status tells whether it has a card, and whether that has power", status;
    "card.power-off", Vendor, "PowerOff takes the card's power, and PowerOn gives it back", each_card(power_off);
}

/// No card has this application: an identifier that starts with F is registered to nobody. Its last
/// two bytes are no status word.
pub(super) const NO_APPLICATION: &[u8] = b"\xF0CARDBRIDGE";
/// ISO/IEC 7816-3, 8.2.1.
const MAX_ATR: usize = 33;

pub(super) type SlotCheck = for<'a> fn(&'a mut Probe<'_>, u8) -> BoxFuture<'a, Result>;

async fn each_card(probe: &mut Probe<'_>, check: SlotCheck) -> Result {
    let states = probe.slot_states().await?;
    each_slot(probe, &slots_with_cards(&states)?, check).await
}

pub(super) fn slots_with_cards(states: &[Icc]) -> Result<Vec<u8>> {
    let slots = (0..=u8::MAX).zip(states).filter(|(_, icc)| **icc != Icc::Absent);
    let slots: Vec<_> = slots.map(|(slot, _)| slot).collect();
    if slots.is_empty() { Err(Stop::Skip("no slot has a card".into())) } else { Ok(slots) }
}

/// The first failure ends it. It is skipped only if every slot is.
pub(super) async fn each_slot(probe: &mut Probe<'_>, slots: &[u8], check: SlotCheck) -> Result {
    let mut remarks = Vec::new();
    let mut skipped = 0;
    let mut is_odd = false;
    for &slot in slots {
        let result = check(probe, slot).await;
        leave_unpowered(probe, slot, &result).await;
        match result.map_err(|stop| stop.about(format_args!("slot {slot}"))) {
            Ok(()) => {}
            Err(Stop::Limited(remark)) => remarks.push(remark),
            Err(Stop::Skip(remark)) => {
                skipped += 1;
                remarks.push(remark);
            }
            Err(Stop::Odd(remark)) => {
                is_odd = true;
                remarks.push(remark);
            }
            Err(failure) => return Err(failure),
        }
    }
    match remarks.join("; ") {
        remark if remark.is_empty() => Ok(()),
        remark if is_odd => Err(Stop::Odd(remark)),
        remark if skipped == slots.len() => Err(Stop::Skip(remark)),
        remark => Err(Stop::Limited(remark)),
    }
}

/// Whether this works is for `card.power-off` to say.
pub(super) async fn leave_unpowered<T>(probe: &mut Probe<'_>, slot: u8, after: &Result<T>) {
    if matches!(after, Err(Stop::Broken(_) | Stop::Seal(_))) {
        probe.disconnect().await;
        let Ok(_) = probe.authenticate().await else { return };
    }
    let _ = probe.slot_command(kind::POWER_OFF, slot).await;
}

async fn power_on(probe: &mut Probe<'_>, slot: u8) -> Result {
    probe.power_on(slot).await.map(drop)
}

async fn atr(probe: &mut Probe<'_>, slot: u8) -> Result {
    let atr = probe.power_on(slot).await?;
    match flaw_of(&atr) {
        Some(flaw) => differs(format!("{flaw}: {}", Hex(&atr[..atr.len().min(2 * MAX_ATR)]))),
        None => Ok(()),
    }
}

fn flaw_of(atr: &[u8]) -> Option<String> {
    let Atr { full_len: len, has_check_byte, .. } = match Atr::parse(atr) {
        Ok(parsed) => parsed,
        Err(cause) => return Some(cause.to_string()),
    };
    if atr.len() < len {
        Some("the ATR is cut before its check byte".into())
    } else if atr.len() > len {
        Some(format!("the ATR has {} more than its format bytes say", bytes(atr.len() - len)))
    } else if len > MAX_ATR {
        Some(format!("the ATR has {len} bytes, and {MAX_ATR} is the most"))
    } else if has_check_byte && secure_msg::atr::xor(&atr[1..]) != 0 {
        Some("the ATR's check byte is wrong".into())
    } else {
        None
    }
}

/// SELECT of an application that no card has. A memory card takes no APDU, so there the reader is
/// asked for the UID.
fn harmless_apdu(atr: &[u8]) -> Result<Vec<u8>> {
    Ok(match Kind::of(atr) {
        Some(Kind::Memory { .. }) => GET_UID.into(),
        _ => Command::select(NO_APPLICATION).encode()?,
    })
}

/// It goes twice, since a reader that loses count of T=1's blocks gets the first one through.
async fn apdu(probe: &mut Probe<'_>, slot: u8) -> Result {
    let apdu = harmless_apdu(&probe.power_on(slot).await?)?;
    for failure in ["the reader carries no APDU", "the reader carries no second APDU"] {
        match probe.transfer(slot, &apdu).await.map_err(|stop| stop.about("XfrBlock"))? {
            Reply::Refused(status) => {
                return differs(format!("{failure}: XfrBlock gets the status {status}"));
            }
            Reply::Slot(SlotAnswer { outcome: Outcome::Failed(code), .. }) => {
                return differs(format!("{failure}: XfrBlock fails with {}", SlotError(code)));
            }
            Reply::Slot(answer) => require_status_word(&answer.data)?,
        }
    }
    Ok(())
}

/// Any will do. SW1 is `6X` or `9X`, and not `60` (ISO/IEC 7816-3, 10.3.3).
fn require_status_word(response: &[u8]) -> Result {
    match response.last_chunk() {
        Some([0x61..=0x6F | 0x90..=0x9F, _]) => Ok(()),
        Some(end @ [_, _]) => {
            differs(format!("the response has no status word: it ends in {}", Hex(end)))
        }
        None => {
            differs(format!("the response has no status word: it has {}", bytes(response.len())))
        }
    }
}

async fn status(probe: &mut Probe<'_>) -> Result {
    let states = probe.slot_states().await?;
    let with_cards = slots_with_cards(&states)?;
    if let Some((slot, _)) = (0..=u8::MAX).zip(&states).find(|(_, icc)| **icc == Icc::Absent) {
        each_slot(probe, &[slot], |probe, slot| Box::pin(status_when_empty(probe, slot))).await?;
    }
    each_slot(probe, &with_cards, |probe, slot| Box::pin(status_with_card(probe, slot))).await
}

async fn status_when_empty(probe: &mut Probe<'_>, slot: u8) -> Result {
    let powered = probe.slot_command(kind::POWER_ON, slot).await?;
    // A card may have been put in meanwhile.
    let is_empty = probe.slot_command(kind::GET_SLOT_STATUS, slot).await?.icc == Icc::Absent;
    require(!is_empty || powered.outcome != Outcome::Done, "PowerOn succeeds in an empty slot")
}

async fn status_with_card(probe: &mut Probe<'_>, slot: u8) -> Result {
    let apdu = harmless_apdu(&probe.power_on(slot).await?)?;
    require_state(probe, slot, Icc::Active, "after PowerOn").await?;
    if let Reply::Slot(answer) = probe.transfer(slot, &apdu).await?
        && answer.outcome == Outcome::Done
    {
        require_shown(answer.icc, Icc::Active, "an APDU's response")?;
        require_state(probe, slot, Icc::Active, "after an APDU").await?;
    }
    probe.slot_command(kind::POWER_OFF, slot).await?;
    require_state(probe, slot, Icc::Inactive, "after PowerOff").await?;
    let answer = probe.slot_command(kind::POWER_ON, slot).await?;
    require_shown(answer.icc, Icc::Active, "PowerOn's response")
}

async fn power_off(probe: &mut Probe<'_>, slot: u8) -> Result {
    probe.power_on(slot).await?;
    let answer = probe.slot_command(kind::POWER_OFF, slot).await?;
    if let Outcome::Failed(code) = answer.outcome {
        return differs(format!("PowerOff fails with {}", SlotError(code)));
    }
    require(answer.icc != Icc::Active, "the card keeps its power after PowerOff")?;
    require_shown(answer.icc, Icc::Inactive, "PowerOff's response")?;
    probe.power_on(slot).await.map(drop).map_err(|stop| stop.about("after PowerOff"))
}

pub(super) async fn require_state(
    probe: &mut Probe<'_>,
    slot: u8,
    state: Icc,
    when: &str,
) -> Result {
    let answer = probe.slot_command(kind::GET_SLOT_STATUS, slot).await?;
    match answer.outcome {
        // With no card to answer, the CCID specification lets GetSlotStatus fail as mute.
        Outcome::Failed(code) if code != error::ICC_MUTE || state == Icc::Active => {
            differs(format!("{when}, GetSlotStatus fails with {}", SlotError(code)))
        }
        _ => require_shown(answer.icc, state, &format!("{when}, GetSlotStatus")),
    }
}

fn require_shown(shown: Icc, state: Icc, place: &str) -> Result {
    let words = |icc| match icc {
        Icc::Active => "a powered card",
        Icc::Inactive => "an unpowered card",
        _ => "an empty slot",
    };
    require(shown == state, format!("{place} shows {}, not {}", words(shown), words(state)))
}

#[test]
fn an_atr_is_judged_by_its_format_bytes() {
    let yubikey = b"\x3B\xFD\x13\0\0\x81\x31\xFE\x15\x80\x73\xC0\x21\xC0\x57YubiKey\x40";
    // The last has T=0 and the global bytes of T=15, and so a check byte.
    for sound in [&yubikey[..], b"\x3B\0", b"\x3F\x02ab", b"\x3B\x80\x80\x1F\x03\x1C"] {
        assert_eq!(flaw_of(sound), None, "{}", Hex(sound));
    }
    for (atr, flaw) in [
        (&yubikey[..22], "cut before its check byte"),
        (&yubikey[..20], "shorter than its format bytes say"),
        (b"\x3B\x80\x01\x80", "check byte is wrong"),
        (b"\x3B\x01ab", "1 byte more"),
        (b"\x03\0", "starts with 3B or 3F"),
        (&[&[0x3B][..], &[0x80; 40], &[0]].concat(), "33 is the most"),
    ] {
        assert!(flaw_of(atr).is_some_and(|found| found.contains(flaw)), "{}", Hex(atr));
    }
}
