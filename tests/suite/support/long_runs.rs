//! `cargo test` takes a sample of each long run. CI sets `CARDBRIDGE_LONG_RUNS`, and gets all of it.

/// What a run of this size is in the sample.
pub(crate) fn sized(whole: usize) -> usize {
    whole.div_ceil(step())
}

/// The cases of the sample.
pub(crate) fn sample<T>(cases: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
    cases.into_iter().step_by(step())
}

/// It is a prime, so that a sample of nested loops has cases of each inner value.
fn step() -> usize {
    if std::env::var_os("CARDBRIDGE_LONG_RUNS").is_some() { 1 } else { 11 }
}
