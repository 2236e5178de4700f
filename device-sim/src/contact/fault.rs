//! What can go wrong with a card on its contacts.

use std::str::FromStr;
use std::time::Duration;

use crate::Error;
use crate::faults::Schedule;
use crate::spec::Options;

/// How long a pulled card stays out, unless `ms=` says otherwise.
const TIME_OUT_OF_SLOT: Duration = Duration::from_secs(2);

/// A fault of a [`ContactCard`](super::ContactCard). Parse one from text that ends in `nth=N` or in
/// `rate=SHARE[,seed=N]`.
///
/// These count what the card sends: each block of T=1, and each answer or procedure byte of T=0. With
/// `on=atr` or `on=pps` they count those instead.
///
/// - `drop`: it is lost.
/// - `mute`: it is lost, and so is all else until the next reset.
/// - `late,ms=N`: it comes that much later, with no request for more time.
/// - `checksum`: one bit changes. Under T=0, which has no checksum, that character's parity is bad.
/// - `pull[,ms=N]`: the card is pulled in the middle, and put back after 2 s or that time.
///
/// `slow,ms=N` counts APDUs: the card works that much longer, and asks for more time. `deaf` counts the
/// reader's blocks under T=1: the card takes the block for a damaged one.
#[derive(Debug, Clone)]
pub struct ContactFault {
    mishap: Mishap,
    occasion: Occasion,
    schedule: Schedule,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mishap {
    Drop,
    Mute,
    Delay(Duration),
    /// With a random number, which picks the bit.
    Checksum(u64),
    Pull(Duration),
    Deaf,
}

/// What a fault counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Atr,
    Pps,
    Answer,
    Apdu,
    ReadersBlock,
}

impl FromStr for ContactFault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Options::parse("fault", text, Self::from_options)
    }
}

impl ContactFault {
    fn from_options(kind: &str, options: &mut Options<'_>) -> Result<Self, String> {
        let mishap = match kind {
            "drop" => Mishap::Drop,
            "mute" => Mishap::Mute,
            "late" | "slow" => Mishap::Delay(time(options)?.ok_or("say how long, with ms=N")?),
            "checksum" => Mishap::Checksum(0),
            "pull" => Mishap::Pull(time(options)?.unwrap_or(TIME_OUT_OF_SLOT)),
            "deaf" => Mishap::Deaf,
            _ => {
                return Err("a card alone has no such fault: use mute, drop, late, slow, \
                            checksum, deaf or pull"
                    .into());
            }
        };
        let occasion = match kind {
            "slow" => Occasion::Apdu,
            "deaf" => Occasion::ReadersBlock,
            _ => match options.text("on")? {
                None => Occasion::Answer,
                Some("atr") => Occasion::Atr,
                Some("pps") => Occasion::Pps,
                Some(_) => return Err("on must be atr or pps".into()),
            },
        };
        Ok(Self { mishap, occasion, schedule: Schedule::from_options(options)? })
    }

    /// Counts the occasion for each fault, and returns the first that strikes.
    pub(super) fn strike(faults: &mut [Self], occasion: Occasion) -> Option<Mishap> {
        let mut first = None;
        for fault in faults.iter_mut().filter(|fault| fault.occasion == occasion) {
            if fault.schedule.strikes_next() && first.is_none() {
                first = Some(match fault.mishap {
                    Mishap::Checksum(_) => Mishap::Checksum(fault.schedule.next_random()),
                    mishap => mishap,
                });
            }
        }
        if let Some(mishap) = first {
            tracing::debug!("a fault strikes the {occasion:?}: {mishap:?}");
        }
        first
    }
}

fn time(options: &mut Options<'_>) -> Result<Option<Duration>, String> {
    Ok(options.number("ms")?.map(|ms| Duration::from_millis(ms.into())))
}
