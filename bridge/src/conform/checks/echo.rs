//! The way to a card that echoes. These run only if the user says that there is one.

use std::collections::BTreeSet;

use secure_msg::apdu::Command;
use secure_msg::ccid::{Icc, Outcome, kind};
use secure_msg::hex::Hex;

use super::card::{
    NO_APPLICATION, SlotCheck, each_slot, leave_unpowered, require_state, slots_with_cards,
};
use super::common::differs;
use crate::conform::difference::{self, bytes};
use crate::conform::echo_card::{EchoCard, Fate, Form, TooLong, name_of, test_data};
use crate::conform::probe::Probe;
use crate::conform::slots::Reply;
use crate::conform::stop::{Result, Stop};

checks! {
    "echo.short-cases", Vendor, "APDUs of the cases 1, 2S, 3S and 4S are carried", each_echo_card(short_cases);
    "echo.extended-cases", Vendor, "APDUs of the cases 2E, 3E and 4E are carried, or refused", each_echo_card(extended_cases);
    "echo.byte-values", Vendor, "no value in the data is taken for a status, a procedure byte or padding", each_echo_card(byte_values);
    "echo.short-sizes", Vendor, "up to 255 bytes of data reach the card and come back unchanged", each_echo_card(short_sizes);
    "echo.extended-sizes", Vendor, "up to 65,535 bytes of data come back unchanged, or are refused", each_echo_card(extended_sizes);
    "echo.unpowered", Vendor, "an APDU for a card without power is refused", each_echo_card(unpowered);
}

/// A length of data that is near no limit.
const FEW: usize = 20;
const MAX_SHORT: usize = 255;
/// A limit above this is not sought, as each step towards it would take seconds on a slow line.
const MAX_SOUGHT: usize = 4096;
const STATUS_WORD_LEN: usize = 2;
/// What comes before an APDU in a plain frame of CCID, and in one of class `CC`.
const FRAME_HEADERS: [usize; 2] = [10, 15];

async fn each_echo_card(probe: &mut Probe<'_>, check: SlotCheck) -> Result {
    let states = probe.slot_states().await?;
    // A reader that sees no card where the user says that there is one has not passed.
    let Ok(with_cards) = slots_with_cards(&states) else {
        return differs("an echo card is said to be in, but no slot shows a card");
    };
    let slots = match probe.cards.echo_slots.clone() {
        Some(slots) => slots,
        None => find_echo_cards(probe, &with_cards).await,
    };
    probe.cards.echo_slots = Some(slots.clone());
    each_slot(probe, &slots, check).await
}

/// The harmless APDU is tried first, so that a card beside an echo card gets no other. If none
/// seems to echo, the checks are left to say what the first card does instead.
async fn find_echo_cards(probe: &mut Probe<'_>, with_cards: &[u8]) -> Vec<u8> {
    let data = test_data(FEW);
    for command in [Command::select(NO_APPLICATION), Form::Short.command(&data, None)] {
        let mut found = Vec::new();
        for &slot in with_cards {
            let echoes = seems_to_echo(probe, slot, command).await;
            leave_unpowered(probe, slot, &echoes).await;
            if matches!(echoes, Ok(true)) {
                found.push(slot);
            }
        }
        if !found.is_empty() {
            return found;
        }
    }
    with_cards.iter().copied().take(1).collect()
}

/// Only the length counts, and roughly, so that a slot which damages the echo is not passed over.
async fn seems_to_echo(probe: &mut Probe<'_>, slot: u8, command: Command<'_>) -> Result<bool> {
    let mut card = EchoCard::power(probe, slot).await?;
    let fate = card.transmit(probe, &command.encode()?, false).await?;
    let due = command.data.len() + STATUS_WORD_LEN;
    Ok(matches!(fate, Fate::Answered(response) if response.len().abs_diff(due) <= STATUS_WORD_LEN))
}

/// The card, once a plain echo has worked, so that a refusal after it means something.
async fn working_card(probe: &mut Probe<'_>, slot: u8) -> Result<EchoCard> {
    let mut card = EchoCard::power(probe, slot).await?;
    card.require_echo(probe, Form::Short.command(&test_data(FEW), None)).await?;
    Ok(card)
}

async fn require_recovery(probe: &mut Probe<'_>, card: &mut EchoCard) -> Result {
    let echoed = card.require_echo(probe, Form::Short.command(&test_data(FEW), None)).await;
    echoed.map_err(|stop| stop.about("after a refusal"))
}

async fn short_cases(probe: &mut Probe<'_>, slot: u8) -> Result {
    let mut card = working_card(probe, slot).await?;
    for (len, le) in [
        (0, None),
        (0, Some(1)),
        (0, Some(256)),
        (1, None),
        (1, Some(1)),
        (FEW, Some(FEW)),
        (FEW, Some(256)),
    ] {
        card.require_echo(probe, Form::Short.command(&test_data(len), le)).await?;
    }
    Ok(())
}

async fn extended_cases(probe: &mut Probe<'_>, slot: u8) -> Result {
    let cases =
        [(0, Some(256)), (FEW, None), (FEW, Some(FEW)), (0, Some(65_536)), (FEW, Some(65_536))];
    let mut card = working_card(probe, slot).await?;
    let mut refused = Vec::new();
    for (len, le) in cases {
        let data = test_data(len);
        let command = Form::Extended.command(&data, le);
        if let Some(refusal) = card.echo(probe, command).await? {
            // A reader that takes some extended APDUs has no cause to call so small a one too long.
            let is_damaged = refusal == TooLong::WrongLength && !card.is_t0 && le <= Some(256);
            refused.push((format!("{} is {refusal}", name_of(&command)), is_damaged));
        }
    }
    let Some((first, _)) = refused.first() else { return Ok(()) };
    require_recovery(probe, &mut card).await?;
    if refused.len() == cases.len() {
        return Err(Stop::Skip(format!("no extended APDU is taken: {first}")));
    }
    match refused.iter().find(|(_, is_damaged)| *is_damaged) {
        Some((damaged, _)) => differs(format!("{damaged}, though other extended APDUs pass")),
        None => Err(Stop::Limited(first.clone())),
    }
}

async fn byte_values(probe: &mut Probe<'_>, slot: u8) -> Result {
    let mut card = working_card(probe, slot).await?;
    let every_value: Vec<u8> = (0..=u8::MAX).collect();
    // Status words, T=0's NULL and its acknowledgements of our instructions, and padding.
    let lookalikes: [&[u8]; 8] = [
        &[0x90, 0x00],
        &[0x61, 0x02],
        &[0x6C, 0x02],
        &[0x60, 0x60, 0x60],
        &[0x01, 0xFE, 0xC0, 0x3F],
        &[0x80, 0x00, 0x00],
        &[0x00; 17],
        &[0xFF; 17],
    ];
    for data in every_value.chunks(32).chain(lookalikes) {
        let echoed = card.require_echo(probe, Form::Short.command(data, None)).await;
        echoed.map_err(|stop| stop.about(format_args!("with the data {}", Hex(data))))?;
    }
    Ok(())
}

async fn short_sizes(probe: &mut Probe<'_>, slot: u8) -> Result {
    // Whatever the headers add, the first range crosses a cipher block, T=1's first block size of
    // 32, and a USB packet. 254 is T=1's largest block.
    let mut lengths: BTreeSet<_> = (1..=66).collect();
    lengths.extend([128, 254, 256].into_iter().flat_map(|mark| lengths_around(mark, Form::Short)));
    lengths.retain(|&len| len <= MAX_SHORT);
    let mut card = working_card(probe, slot).await?;
    let (refusal, seen) = match echo_lengths(probe, &mut card, Form::Short, lengths).await? {
        Some(limit) => (limit.refusal, limit.describe()),
        None => {
            let data = test_data(MAX_SHORT);
            let longest = Form::Short.command(&data, Some(256));
            let Some(refusal) = card.echo(probe, longest).await? else { return Ok(()) };
            (refusal, format!("{} is {refusal}", name_of(&longest)))
        }
    };
    require_recovery(probe, &mut card).await?;
    Err(match refusal {
        TooLong::Stated(_) => Stop::Limited(seen),
        TooLong::WrongLength => Stop::Differs(format!("commands are damaged: {seen}")),
        _ => Stop::Odd(format!("{seen}, though hosts count on every short APDU")),
    })
}

async fn extended_sizes(probe: &mut Probe<'_>, slot: u8) -> Result {
    // 508 is two of T=1's largest blocks, and 512 the longest BLE write. Long APDUs are few, as each
    // takes seconds on a slow line.
    let mut lengths = BTreeSet::from([256, 257, 258, 1023, 1024, 1025, 4096, 65_535]);
    lengths.extend([508, 512].into_iter().flat_map(|mark| lengths_around(mark, Form::Extended)));
    let mut card = working_card(probe, slot).await?;
    let Some(limit) = echo_lengths(probe, &mut card, Form::Extended, lengths).await? else {
        return Ok(());
    };
    require_recovery(probe, &mut card).await?;
    Err(match limit.refusal {
        TooLong::WrongLength if limit.longest > 0 && !card.is_t0 => Stop::Odd(format!(
            "{}, which may be the reader's limit, or the card's answer to a damaged command",
            limit.describe()
        )),
        refusal if limit.longest <= MAX_SHORT => {
            Stop::Skip(format!("more than {MAX_SHORT} bytes of data are {refusal}"))
        }
        _ => Stop::Limited(limit.describe()),
    })
}

/// The lengths of data with which the data, the command or the response ends just before, at or just
/// after `mark`, and those with which a plain frame ends at it.
fn lengths_around(mark: usize, form: Form) -> Vec<usize> {
    let overheads = [STATUS_WORD_LEN, form.header_len()];
    let mut lengths = vec![mark - 1, mark, mark + 1];
    for len in overheads.map(|overhead| mark - overhead) {
        lengths.extend([len - 1, len, len + 1]);
        lengths.extend(FRAME_HEADERS.map(|header| len - header));
    }
    lengths
}

/// Where the echoes end.
struct Limit {
    /// The most data that has come back, or 0.
    longest: usize,
    /// The least that was refused.
    refused: usize,
    refusal: TooLong,
}

impl Limit {
    fn describe(&self) -> String {
        let Self { longest, refused, refusal } = *self;
        format!("{} of data come back, and an APDU with {refused} is {refusal}", bytes(longest))
    }
}

/// Tries the lengths from the shortest, as far as they are taken.
async fn echo_lengths(
    probe: &mut Probe<'_>,
    card: &mut EchoCard,
    form: Form,
    mut lengths: BTreeSet<usize>,
) -> Result<Option<Limit>> {
    let most_stated = card.max_apdu.saturating_sub(form.header_len());
    if lengths.first() < Some(&most_stated) && lengths.last() > Some(&most_stated) {
        lengths.extend([most_stated, most_stated + 1]);
    }
    let mut longest = 0;
    for len in lengths {
        if let Some(refusal) = card.echo(probe, form.command(&test_data(len), None)).await? {
            return find_limit(probe, card, form, Limit { longest, refused: len, refusal })
                .await
                .map(Some);
        }
        longest = len;
    }
    Ok(None)
}

/// Halves the gap up to the length that was refused, since a buffer's last bytes are where a reader
/// goes wrong.
async fn find_limit(
    probe: &mut Probe<'_>,
    card: &mut EchoCard,
    form: Form,
    mut limit: Limit,
) -> Result<Limit> {
    let may_be_cut = limit.refusal == TooLong::WrongLength && (form == Form::Short || !card.is_t0);
    let is_worth_seeking = (1..MAX_SOUGHT).contains(&limit.longest);
    if !is_worth_seeking && !may_be_cut {
        return Ok(limit);
    }
    while limit.refused - limit.longest > 1 {
        let len = limit.longest.midpoint(limit.refused);
        match card.echo(probe, form.command(&test_data(len), None)).await? {
            Some(refusal) => {
                limit.refused = len;
                limit.refusal = refusal;
            }
            None => limit.longest = len,
        }
    }
    if may_be_cut && limit.longest > 0 {
        require_no_cut(probe, card, form, limit.longest).await?;
    }
    Ok(limit)
}

/// A card answers `6700` to a command that was cut, and so do some readers to one that is too long.
/// Only a cut turns the longest APDU with bytes behind it into one that the card takes.
async fn require_no_cut(
    probe: &mut Probe<'_>,
    card: &mut EchoCard,
    form: Form,
    longest: usize,
) -> Result {
    let data = test_data(longest);
    let apdu = form.command(&data, None).encode()?;
    // Fewer than three would be an Le.
    let overlong = [&apdu[..], &[0; 3]].concat();
    match card.transmit(probe, &overlong, form == Form::Extended).await? {
        Fate::Answered(response) if difference::describe(&data, &response).is_none() => {
            differs(format!("commands are cut at {} bytes", apdu.len()))
        }
        _ => Ok(()),
    }
}

async fn unpowered(probe: &mut Probe<'_>, slot: u8) -> Result {
    working_card(probe, slot).await?;
    probe.slot_command(kind::POWER_OFF, slot).await?;
    let apdu = Form::Short.command(&test_data(FEW), None).encode()?;
    match probe.transfer(slot, &apdu).await? {
        Reply::Slot(answer) if answer.outcome == Outcome::Done => match answer.data[..] {
            [0x62..=0x6F, _] => Err(Stop::Odd(format!(
                "the refusal is the status word {}, which a host takes for the card's",
                Hex(&answer.data)
            ))),
            _ => differs("an APDU is answered after PowerOff"),
        },
        _ => require_state(probe, slot, Icc::Inactive, "after an APDU without power").await,
    }
}
