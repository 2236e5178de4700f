use secure_msg::direct::{Status, class, protocol};
use secure_msg::{Protocol, ccid};

use super::common::{differs, harmless, require, require_refusal, require_status, working_session};
use crate::conform::frames::Answer;
use crate::conform::probe::Probe;
use crate::conform::stop::Result;

const BLOCK: usize = 16;
const MAC_LEN: usize = 8;

checks! {
    "tamper.mac", Vendor, "all 8 bytes of the MAC are compared", mac;
    "tamper.payload", Vendor, "the MAC covers the payload", payload;
    "tamper.header", Vendor, "the MAC covers every field of the header", header;
    "tamper.padding", Safety, "a frame with bad padding is refused", padding;
    "tamper.length", Safety, "a frame that has lost a block, or its MAC, is refused", length;
    "tamper.one-error", Safety, "bad padding and a bad MAC get the same answer", one_error;
    "order.replay", Vendor, "a command sent again is refused", replay;
    "order.old-replay", Vendor, "the session's first command is refused later on", old_replay;
    "order.loss", Vendor, "the command after a lost one is refused", loss;
    "order.reflection", Safety, "a frame marked as the reader's own is no command", reflection;
    "plain.in-session", Safety, "a plain command is not run in a sealed session", plain_in_session;
    "refusal.status", Ours, "a frame that fails its check gets a plain status F7", refusal_status;
    "refusal.ends-session", Ours, "a frame that fails its check ends the session", ends_session;
    "refusal.recovery", Vendor, "after a refusal, a new authentication works", recovery;
}

/// Sends an ECHO of four blocks, damaged. The first block stays whole, since over CCID a garbled
/// one could turn into any instruction.
async fn damaged(
    probe: &mut Probe<'_>,
    what: &str,
    damage: impl FnOnce(&mut Vec<u8>) + Send,
) -> Result<Option<Answer>> {
    working_session(probe).await?;
    let command = probe.command(class::ECHO, 0, &[0x5A; 56])?;
    let mut wire = probe.seal(&command);
    damage(&mut wire);
    require_refusal(probe, &wire, what).await
}

async fn with_bit_changed(
    probe: &mut Probe<'_>,
    field: &str,
    at: usize,
    bit: u8,
) -> Result<Option<Answer>> {
    let what = format!("a command with byte {at} changed, which is {field}");
    damaged(probe, &what, |wire| wire[at] ^= bit).await
}

async fn bad_mac(probe: &mut Probe<'_>, byte: usize) -> Result<Option<Answer>> {
    let at = probe.protocol.header_len() + 4 * BLOCK + byte;
    with_bit_changed(probe, &format!("byte {byte} of the MAC"), at, 1 << byte).await
}

/// In CBC this changes the same bit of the next block: the last byte of the padding.
async fn bad_padding(probe: &mut Probe<'_>) -> Result<Option<Answer>> {
    with_bit_changed(probe, "in the padding", probe.protocol.header_len() + 3 * BLOCK - 1, 1).await
}

async fn mac(probe: &mut Probe<'_>) -> Result {
    for byte in 0..MAC_LEN {
        bad_mac(probe, byte).await?;
    }
    Ok(())
}

async fn payload(probe: &mut Probe<'_>) -> Result {
    for offset in [BLOCK, 2 * BLOCK - 1, 2 * BLOCK] {
        with_bit_changed(probe, "in the payload", probe.protocol.header_len() + offset, 0x10)
            .await?;
    }
    Ok(())
}

async fn header(probe: &mut Probe<'_>) -> Result {
    let fields: &[_] = match probe.protocol {
        // ECHO with instruction 00 becomes PING.
        Protocol::Direct => &[("the PCB", 0, 0x01), ("the class", 1, class::ECHO)],
        _ => &[
            ("the type", 0, ccid::kind::ESCAPE ^ ccid::kind::GET_SLOT_STATUS),
            ("the slot", 5, 1),
            ("the sequence number", 6, 1),
            ("a parameter", 7, 1),
            ("a parameter", 8, 1),
            ("a parameter", 9, 1),
        ],
    };
    for &(field, at, bit) in fields {
        with_bit_changed(probe, field, at, bit).await?;
    }
    Ok(())
}

async fn padding(probe: &mut Probe<'_>) -> Result {
    bad_padding(probe).await.map(drop)
}

async fn length(probe: &mut Probe<'_>) -> Result {
    let low_byte = if probe.protocol == Protocol::Direct { 3 } else { 1 };
    for (what, lost) in [
        ("a command without its MAC", 0..MAC_LEN),
        ("a command a block short", MAC_LEN..MAC_LEN + BLOCK),
    ] {
        let cut = |wire: &mut Vec<u8>| {
            wire[low_byte] -= lost.len() as u8;
            wire.drain(wire.len() - lost.end..wire.len() - lost.start);
        };
        damaged(probe, what, cut).await?;
    }
    Ok(())
}

async fn one_error(probe: &mut Probe<'_>) -> Result {
    let describe = |answer: Option<Answer>| match answer {
        Some(Answer { is_sealed, status, data, .. }) => {
            format!("a {} {status} with {data:02X?}", if is_sealed { "sealed" } else { "plain" })
        }
        None => "no answer".into(),
    };
    let padding = describe(bad_padding(probe).await?);
    let mac = describe(bad_mac(probe, 0).await?);
    require(
        padding == mac,
        format!("bad padding gets {padding} and a bad MAC {mac}: a padding oracle"),
    )
}

async fn replay_after(probe: &mut Probe<'_>, between: usize) -> Result {
    probe.seal_up().await?;
    let command = harmless(probe)?;
    let before = probe.sealer.clone();
    let wire = probe.seal(&command);
    probe.sealer = before;
    for _ in 0..=between {
        probe.exchange(&command).await?;
    }
    require_refusal(probe, &wire, "a command that it had run before").await.map(drop)
}

async fn replay(probe: &mut Probe<'_>) -> Result {
    replay_after(probe, 0).await
}

async fn old_replay(probe: &mut Probe<'_>) -> Result {
    replay_after(probe, 3).await
}

async fn loss(probe: &mut Probe<'_>) -> Result {
    working_session(probe).await?;
    let command = harmless(probe)?;
    let _lost = probe.seal(&command);
    let next = probe.seal(&command);
    require_refusal(probe, &next, "the command after one that never came").await.map(drop)
}

/// All chains start from IV0, so the MAC of such a frame is right, and only its header tells.
async fn reflection(probe: &mut Probe<'_>) -> Result {
    let marks: &[u8] =
        if probe.protocol == Protocol::Direct { &[0x80, 0xC0] } else { &[ccid::kind::SLOT_STATUS] };
    for &mark in marks {
        working_session(probe).await?;
        let mut frame = harmless(probe)?;
        frame[0] = mark;
        let wire = probe.seal(&frame);
        require_refusal(probe, &wire, &format!("a frame whose byte 0 is {:02X}", wire[0])).await?;
    }
    Ok(())
}

async fn plain_in_session(probe: &mut Probe<'_>) -> Result {
    for command in [harmless(probe)?, probe.command(class::PROTOCOL, protocol::PING, &[])?] {
        working_session(probe).await?;
        require_refusal(probe, &command, "a plain command").await?;
    }
    Ok(())
}

async fn refusal_status(probe: &mut Probe<'_>) -> Result {
    match bad_mac(probe, 0).await? {
        Some(answer) if !answer.is_sealed => require_status(&answer, Status::PROTOCOL),
        Some(_) => differs("the refusal is sealed"),
        None => differs("the reader gave no answer"),
    }
}

async fn ends_session(probe: &mut Probe<'_>) -> Result {
    working_session(probe).await?;
    let command = harmless(probe)?;
    let sound = probe.seal(&command);
    let mut bad = sound.clone();
    bad[sound.len() - MAC_LEN] ^= 1;
    require_refusal(probe, &bad, "a command with a bad MAC").await?;
    require_refusal(probe, &sound, "a sealed command after a bad one").await.map(drop)
}

async fn recovery(probe: &mut Probe<'_>) -> Result {
    bad_mac(probe, 0).await?;
    working_session(probe).await
}
