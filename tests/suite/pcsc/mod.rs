//! Offering a reader to PC/SC programs.

#[cfg(unix)]
mod driver_socket;
#[cfg(unix)]
mod install;
#[cfg(target_os = "linux")]
mod with_pcscd_driver;
#[cfg(target_os = "linux")]
mod with_pcscd_owner;
#[cfg(target_os = "linux")]
mod with_pcscd_programs;
#[cfg(target_os = "linux")]
mod with_pcscd_tokens;
mod with_pcscd_vpcd;
