//! Which seeds a seeded test takes. By default they are the same in every run.
//!
//! `CARDBRIDGE_SCHEDULES` changes that for a longer run: it is `COUNT`, `FIRST..END`, or `new:COUNT` to
//! start at a new seed, which is printed.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::long_runs::sized;
use super::paused;

/// Runs `schedule` on a virtual clock, for `count` seeds or a [sample](super::long_runs) of them, unless
/// others are asked for.
pub(crate) fn for_each_seed(count: usize, schedule: impl AsyncFn(u64)) {
    let quick_count = sized(count) as u64;
    let seeds = std::env::var("CARDBRIDGE_SCHEDULES").map_or(0..quick_count, |text| parse(&text));
    if seeds != (0..quick_count) {
        // The test runner holds back what `eprintln!` writes.
        let test = std::thread::current();
        let _ = writeln!(std::io::stderr(), "{}: seeds {seeds:?}", test.name().unwrap_or_default());
    }
    for seed in seeds {
        let outcome = catch_unwind(AssertUnwindSafe(|| paused(schedule(seed))));
        assert!(outcome.is_ok(), "run it again with CARDBRIDGE_SCHEDULES={seed}..{}", seed + 1);
    }
}

pub(crate) fn parse(text: &str) -> Range<u64> {
    let number = |text: &str| -> u64 {
        text.parse().expect("CARDBRIDGE_SCHEDULES is COUNT, FIRST..END or new:COUNT")
    };
    if let Some(count) = text.strip_prefix("new:") {
        let first = RandomState::new().hash_one(()) >> 16;
        return first..first + number(count);
    }
    let (first, end) = text.split_once("..").unwrap_or(("0", text));
    number(first)..number(end)
}
