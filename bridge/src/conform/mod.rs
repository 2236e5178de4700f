//! Tests a reader's firmware against the rules of its protocols.
//!
//! It needs the feature `conform`.
//!
//! It sends wrong keys and damaged frames. It changes no key or register. It powers each card, sends
//! it an APDU that changes nothing, and leaves it off. A reader that is set to lock itself is sent no
//! wrong key, unless the [`Plan`] says so.

mod authenticating;
mod checks;
mod diagnosis;
mod difference;
mod echo_card;
mod exchanges;
mod frames;
mod probe;
mod slots;
mod stop;

mod finding;
mod readings;
#[cfg(feature = "tools")]
mod report;
mod run;

pub use finding::{Finding, Standing, Verdict};
pub use readings::Reading;
pub use run::{Plan, Progress, Survey, run, survey};
