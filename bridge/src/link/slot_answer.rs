//! A reader's answer to a command for a slot, with its blocks joined (CCID 1.1, 6.2.1).

use secure_msg::ccid::{self, Icc, Outcome, block, error, kind};

/// The longest response APDU.
const MAX_RESPONSE: usize = 65_538;

pub(crate) struct SlotAnswer {
    pub(crate) icc: Icc,
    pub(crate) outcome: Outcome,
    pub(crate) data: Vec<u8>,
    /// Which [`block`] of a response it is, or has come to.
    pub(crate) block: u8,
}

/// Why a block does not continue a response.
pub(crate) enum BadBlock {
    /// It has this chain parameter.
    OutOfTurn(#[cfg_attr(not(feature = "conform"), expect(dead_code))] u8),
    /// It adds nothing, or more than a response can hold.
    Endless,
}

impl SlotAnswer {
    pub(crate) fn of(reply: &ccid::Message<'_>) -> Self {
        let (icc, outcome) = (reply.icc(), reply.outcome());
        let has_data = (reply.kind, outcome) == (kind::DATA_BLOCK, Outcome::Done);
        let block = if has_data { reply.parameters[2] } else { block::WHOLE };
        Self { icc, outcome, block, data: reply.data.to_vec() }
    }

    /// Adds the next block. One that has failed counts as a whole response, and so is out of turn.
    pub(crate) fn append(&mut self, next: Self) -> Result<(), BadBlock> {
        if ![block::MIDDLE, block::LAST].contains(&next.block) {
            return Err(BadBlock::OutOfTurn(next.block));
        }
        let is_stalled = next.block == block::MIDDLE && next.data.is_empty();
        if is_stalled || self.data.len() + next.data.len() > MAX_RESPONSE {
            return Err(BadBlock::Endless);
        }
        self.data.extend(next.data);
        self.icc = next.icc;
        self.block = next.block;
        Ok(())
    }

    /// Whether it tells the state of the slot. With no card to answer, the CCID specification lets
    /// any command fail as mute.
    pub(super) fn tells_status(&self) -> bool {
        match self.outcome {
            Outcome::Failed(error::ICC_MUTE) => self.icc != Icc::Active,
            outcome => outcome == Outcome::Done,
        }
    }
}
