//! A reader that announces commands side by side in class `CC`. Any other has none of these checks.

use std::collections::BTreeSet;
use std::time::Duration;

use secure_msg::ccid::{self, Icc, Outcome, error, kind};
use secure_msg::class_cc::{ALONE, ASKS_FOR_FEATURES, Features, SIDE_BY_SIDE};
use secure_msg::direct::{self, Status, class, control, item, protocol};

use super::common::require;
use crate::conform::probe::Probe;
use crate::conform::stop::{Result, Stop};

checks! {
    "side-by-side.answers", Safety, "commands for several slots, sent at once, each get their own slot and sequence number back", answers;
    "side-by-side.independent", Safety, "while one slot works, the others and the reader itself answer", independent;
    "side-by-side.busy-slot", Safety, "a second command for a slot that works fails with error E0", busy_slot;
    "side-by-side.signs-of-life", Safety, "a slot that works asks for more time within a second", signs_of_life;
}

/// The reader itself answers this, after two seconds. It reaches no card.
const SLOW_APDU: [u8; 5] = [0xFF, 0xFD, 0x00, 0x82, 0x01];
const SLOW_SEQUENCE: u8 = 0xA0;
/// What the announcement promises, and some time for the way.
const SIGN_TIME: Duration = Duration::from_millis(1500);
const MAX_SLOTS_TRIED: u8 = 8;

/// What has come in answer to a command.
enum Arrival {
    Slot(AnswerHeader),
    /// An answer in another class than `CC`.
    Instruction,
}

/// Whose answer it is, and what it says of the slot. These checks need no data.
#[derive(Clone, Copy)]
struct AnswerHeader {
    slot: u8,
    sequence: u8,
    icc: Icc,
    outcome: Outcome,
}

/// Starts a session, and returns how many slots may be tried at once.
async fn announced_slots(probe: &mut Probe<'_>) -> Result<u8> {
    probe.authenticate().await?;
    let mut command = ccid::Message::new(kind::GET_SLOT_STATUS, 0, 0, &[]);
    command.parameters[0] = ASKS_FOR_FEATURES;
    let answer = probe.ask(class::CC, ALONE, &command.encode()?).await?;
    let data = ccid::Message::parse(&answer.data).map_or(&[][..], |reply| reply.data);
    let busy_slots = Features::parse(data).busy_slots;
    if busy_slots == 0 {
        return Err(Stop::NotAnnounced);
    }
    let count = probe.ask(class::CONTROL, control::GET_DATA, &[item::SLOT_COUNT]).await?;
    Ok(count.data.first().map_or(1, |&count| count.min(busy_slots).min(MAX_SLOTS_TRIED)))
}

async fn send(probe: &mut Probe<'_>, command: ccid::Message<'_>) -> Result {
    let frame = probe.command(class::CC, SIDE_BY_SIDE, &command.encode()?)?;
    probe.send_ahead(&frame).await
}

async fn send_status(probe: &mut Probe<'_>, slot: u8, sequence: u8) -> Result {
    send(probe, ccid::Message::new(kind::GET_SLOT_STATUS, slot, sequence, &[])).await
}

async fn receive(probe: &mut Probe<'_>, time: Duration, awaited: &str) -> Result<Arrival> {
    let Some(answer) = probe.next_answer(time).await? else {
        return Err(Stop::Broken(format!("{awaited} did not come within {time:?}")));
    };
    if direct::Message::parse(&answer.plain)?.class != class::CC {
        return Ok(Arrival::Instruction);
    }
    if answer.status != Status::DONE {
        return Err(Stop::Broken(format!(
            "a slot's command got the bare status {}",
            answer.status
        )));
    }
    let reply = ccid::Message::parse(&answer.data)?;
    let ccid::Message { slot, sequence, .. } = reply;
    Ok(Arrival::Slot(AnswerHeader { slot, sequence, icc: reply.icc(), outcome: reply.outcome() }))
}

/// The next arrival that is no request for more time.
async fn next_answer(probe: &mut Probe<'_>, awaited: &str) -> Result<Arrival> {
    loop {
        match receive(probe, probe.options.link.transport.timeout, awaited).await? {
            Arrival::Slot(AnswerHeader { outcome: Outcome::MoreTime, .. }) => {}
            arrival => return Ok(arrival),
        }
    }
}

async fn run(probe: &mut Probe<'_>, kind: u8, slot: u8) -> Result<AnswerHeader> {
    send(probe, ccid::Message::new(kind, slot, kind, &[])).await?;
    match next_answer(probe, "a slot's answer").await? {
        Arrival::Slot(answer) => Ok(answer),
        Arrival::Instruction => Err(Stop::Broken("a slot's answer is not in class CC".into())),
    }
}

async fn answers(probe: &mut Probe<'_>) -> Result {
    let slots = announced_slots(probe).await?;
    for round in [0x10, 0xF0] {
        let mut awaited: BTreeSet<_> = (0..slots).map(|slot| (slot, round + slot)).collect();
        for &(slot, sequence) in &awaited {
            send_status(probe, slot, sequence).await?;
        }
        while !awaited.is_empty() {
            let Arrival::Slot(AnswerHeader { slot, sequence, outcome, .. }) =
                next_answer(probe, "a slot's answer").await?
            else {
                return Err(Stop::Broken("a slot's answer is not in class CC".into()));
            };
            if !awaited.remove(&(slot, sequence)) {
                return Err(Stop::Broken(format!(
                    "an answer has slot {slot} and sequence number {sequence}, which no command has"
                )));
            }
            if outcome == Outcome::Failed(error::SLOT_BUSY) {
                return Err(Stop::Broken(format!("slot {slot} is called busy, with one command")));
            }
        }
    }
    Ok(())
}

/// What a check does while a slot works.
#[derive(Clone, Copy)]
enum Meanwhile {
    AskOthers,
    AskAgain,
    Listen,
}

async fn independent(probe: &mut Probe<'_>) -> Result {
    while_a_slot_works(probe, Meanwhile::AskOthers).await
}

async fn busy_slot(probe: &mut Probe<'_>) -> Result {
    while_a_slot_works(probe, Meanwhile::AskAgain).await
}

async fn signs_of_life(probe: &mut Probe<'_>) -> Result {
    while_a_slot_works(probe, Meanwhile::Listen).await
}

/// It powers a card for a moment, as the slow APDU needs that.
async fn while_a_slot_works(probe: &mut Probe<'_>, meanwhile: Meanwhile) -> Result {
    let slots = announced_slots(probe).await?;
    let slot = power_a_card(probe, slots).await?;
    send(probe, ccid::Message::new(kind::XFR_BLOCK, slot, SLOW_SEQUENCE, &SLOW_APDU)).await?;
    let outcome = async {
        await_sign_of_life(probe).await?;
        match meanwhile {
            Meanwhile::AskOthers => ask_others(probe, slot, slots).await,
            Meanwhile::AskAgain => ask_again(probe, slot).await,
            Meanwhile::Listen => await_sign_of_life(probe).await,
        }
    };
    let outcome = outcome.await;
    // A new session ends the slow command.
    probe.disconnect().await;
    probe.authenticate().await?;
    run(probe, kind::POWER_OFF, slot).await?;
    outcome
}

async fn power_a_card(probe: &mut Probe<'_>, slots: u8) -> Result<u8> {
    for slot in 0..slots {
        let has_card = run(probe, kind::GET_SLOT_STATUS, slot).await?.icc != Icc::Absent;
        if has_card && run(probe, kind::POWER_ON, slot).await?.outcome == Outcome::Done {
            return Ok(slot);
        }
    }
    Err(Stop::Skip("no slot has a card that takes power".into()))
}

async fn await_sign_of_life(probe: &mut Probe<'_>) -> Result {
    match receive(probe, SIGN_TIME, "a request for more time").await? {
        Arrival::Slot(AnswerHeader { outcome: Outcome::MoreTime, sequence, .. }) => require(
            sequence == SLOW_SEQUENCE,
            format!("a request for more time has the sequence number {sequence}"),
        ),
        _ => Err(Stop::Skip("the reader has no slow APDU of its own (FF FD)".into())),
    }
}

async fn ask_others(probe: &mut Probe<'_>, working: u8, slots: u8) -> Result {
    let ping = probe.command(class::PROTOCOL, protocol::PING, &[])?;
    probe.send_ahead(&ping).await?;
    let is_first = matches!(next_answer(probe, "PING's answer").await?, Arrival::Instruction);
    require(is_first, "PING is not answered while a slot works")?;
    for slot in (0..slots).filter(|&slot| slot != working) {
        let answer = run(probe, kind::GET_SLOT_STATUS, slot).await?;
        let is_served = answer.slot == slot && answer.outcome != Outcome::Failed(error::SLOT_BUSY);
        require(is_served, format!("slot {slot} is not served while slot {working} works"))?;
    }
    Ok(())
}

async fn ask_again(probe: &mut Probe<'_>, slot: u8) -> Result {
    let answer = run(probe, kind::POWER_OFF, slot).await?;
    let is_refused = answer.outcome == Outcome::Failed(error::SLOT_BUSY);
    require(is_refused, format!("slot {slot} takes a second command while it works"))
}
