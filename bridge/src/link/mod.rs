//! The one task that owns a transport and its chains.

mod authentication;
mod callers;
mod channel;
mod chores;
mod commands;
mod connection;
pub(crate) mod event;
mod in_flight;
pub(crate) mod info;
mod jobs;
mod lanes;
mod notifications;
pub(crate) mod observer;
mod opening;
mod patience;
mod power;
mod publisher;
pub(crate) mod refusal;
pub(crate) mod request;
mod schedule;
mod session;
pub(crate) mod settings;
mod setup;
mod slot_command;
mod slots;
pub(crate) mod state;
pub(crate) mod task;
