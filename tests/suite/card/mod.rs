//! Claims, APDUs and SCP03.

mod claims;
mod global_platform;
mod kept_power;
mod ownership;
mod scp03;
