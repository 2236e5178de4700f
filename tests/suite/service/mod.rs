//! What all services share: the listener, the follower and the retry policy.

#[cfg(target_os = "linux")]
mod limits;
#[cfg(target_os = "linux")]
mod memory;
mod recovery;
#[cfg(target_os = "linux")]
mod slow_peers;
#[cfg(unix)]
mod unread_log;
mod waiting;
mod wrong_keys;
