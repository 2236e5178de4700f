//! What all services share: the listener, the follower and the retry policy.

#[cfg(target_os = "linux")]
mod limits;
mod recovery;
