//! Offering a reader to PC/SC programs.

#[cfg(unix)]
mod install;
#[cfg(target_os = "linux")]
mod with_pcscd_driver;
#[cfg(target_os = "linux")]
mod with_pcscd_programs;
mod with_pcscd_vpcd;
