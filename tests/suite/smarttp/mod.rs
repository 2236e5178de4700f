//! SmartTP: the draft's traces, the host with any card, and the simulated card's pages and logins.

mod any_card;
mod crowds;
mod logins;
mod pages;
mod traces;
#[cfg(target_os = "linux")]
mod with_browser;
