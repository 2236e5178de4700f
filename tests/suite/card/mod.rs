//! Claims, APDUs and SCP03.

mod claims;
mod global_platform;
mod ownership;
mod scp03;
