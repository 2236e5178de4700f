//! Progress for work that has no steps to count.

use std::fmt::Display;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::sleep;

use super::progress;

/// Runs `work`, and counts its seconds on a terminal. The caller pins it, so that it is stored only once.
pub(crate) async fn counting_seconds<T>(
    what: impl Display,
    mut work: Pin<&mut impl Future<Output = T>>,
) -> T {
    let mut seconds = 0u64;
    loop {
        tokio::select! {
            outcome = &mut work => {
                progress::clear();
                return outcome;
            }
            () = sleep(Duration::from_secs(1)) => seconds += 1,
        }
        progress::show(format_args!("{what}: {seconds} s"));
    }
}
