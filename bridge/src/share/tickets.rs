//! Lets a host that comes back end its old connection, which a stalled path has left open.
//!
//! A ticket is random and travels only sealed, so no host can end another's connection.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use secure_msg::class_cc::Ticket;
use tokio::sync::Notify;

use crate::system::{lock, random};

type ByTicket = Arc<Mutex<HashMap<Ticket, Arc<Notify>>>>;

#[derive(Default)]
pub(super) struct Tickets(ByTicket);

/// One connection's ticket, which is void once this is dropped.
pub(super) struct IssuedTicket {
    all: ByTicket,
    pub(super) ticket: Option<Ticket>,
    shown: Arc<Notify>,
}

impl Tickets {
    pub(super) fn issue(&self) -> IssuedTicket {
        let ticket = random().ok();
        let shown = Arc::new(Notify::new());
        lock(&self.0).extend(ticket.map(|ticket| (ticket, shown.clone())));
        IssuedTicket { all: self.0.clone(), ticket, shown }
    }

    /// A host has shown this ticket on a new connection.
    pub(super) fn redeem(&self, ticket: &Ticket) {
        if let Some(shown) = lock(&self.0).remove(ticket) {
            shown.notify_one();
        }
    }
}

impl IssuedTicket {
    /// Cancel safe.
    pub(super) async fn redeemed(&self) {
        self.shown.notified().await;
    }
}

impl Drop for IssuedTicket {
    fn drop(&mut self) {
        if let Some(ticket) = &self.ticket {
            lock(&self.all).remove(ticket);
        }
    }
}
