//! The switch of sections 6.3 and 6.4, which is the same on both sides: it knows the open sessions,
//! and keeps the one queue of PDUs to send.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;

use super::pdu::{Pdu, Reference, flag};

/// Clients take their references from here. Those below are servers', and bit 15 means "this side".
const CLIENT_REFERENCES: core::ops::RangeInclusive<u16> = 0x0100..=0x7FFF;
/// The other side opens sessions at will, and each costs memory.
const MAX_SESSIONS: usize = 1024;

/// A session: an agent on this side, and one on the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId {
    local: Reference,
    remote: Reference,
}

/// What a PDU means for the agents.
pub(super) enum Arrival {
    /// It begins a session, in place of any that had the same references.
    Opens(SessionId),
    Continues(SessionId),
    Ends(Vec<SessionId>),
    /// It belongs to no session. If it needs a refusal, that has been queued.
    Dropped,
}

pub(super) struct Switch {
    servers: &'static [Reference],
    sessions: BTreeSet<SessionId>,
    outbox: VecDeque<Pdu>,
    next_client: u16,
}

impl Switch {
    pub(super) fn new(servers: &'static [Reference], first_client: u16) -> Self {
        Self {
            servers,
            sessions: BTreeSet::new(),
            outbox: VecDeque::new(),
            next_client: first_client,
        }
    }

    pub(super) fn handle_pdu(&mut self, pdu: &Pdu) -> Arrival {
        let session = SessionId { local: pdu.destination, remote: pdu.source };
        if pdu.destination == Reference::SWITCH {
            Arrival::Dropped
        } else if pdu.has(flag::CLOSE) || pdu.has(flag::NACK) {
            let is_ended = |other: &SessionId| {
                *other == session
                    || (session.remote == Reference::SWITCH && other.local == session.local)
            };
            let ended = self.sessions.iter().copied().filter(is_ended).collect();
            self.sessions.retain(|other| !is_ended(other));
            Arrival::Ends(ended)
        } else if pdu.has(flag::OPEN) && self.servers.contains(&session.local) && self.has_room() {
            // A client may take the same reference again at once. What its last session left unsent
            // must not reach the new one.
            self.outbox.retain(|queued| !belongs(queued, session));
            self.sessions.insert(session);
            Arrival::Opens(session)
        } else if self.sessions.contains(&session) {
            Arrival::Continues(session)
        } else {
            if pdu.has(flag::OPEN) {
                self.outbox.push_back(Pdu::token(
                    Reference::SWITCH,
                    pdu.source,
                    flag::CLOSE | flag::NACK,
                ));
            }
            Arrival::Dropped
        }
    }

    fn has_room(&self) -> bool {
        self.sessions.len() < MAX_SESSIONS
    }

    /// Begins a session with a server of the other side. If there is no room, it is over at once.
    pub(super) fn open(&mut self, server: Reference, data: &[u8]) -> SessionId {
        while !CLIENT_REFERENCES.contains(&self.next_client)
            || self.sessions.iter().any(|session| session.local.0 == self.next_client)
        {
            self.next_client = self.next_client.wrapping_add(1);
        }
        let session = SessionId { local: Reference(self.next_client), remote: server };
        self.next_client += 1;
        if self.has_room() {
            self.sessions.insert(session);
        }
        self.send(session, flag::OPEN | flag::BLOCK, data);
        session
    }

    /// Queues one PDU, unless the session is over, and returns how much of `data` it holds.
    pub(super) fn send(&mut self, session: SessionId, flags: u8, data: &[u8]) -> usize {
        if !self.sessions.contains(&session) {
            return 0;
        }
        if flags & flag::CLOSE != 0 {
            self.sessions.remove(&session);
        }
        let mut pdu = Pdu::token(session.local, session.remote, flags);
        let taken = pdu.fill(data);
        self.outbox.push_back(pdu);
        taken
    }

    pub(super) fn has_unsent_data(&self, session: SessionId) -> bool {
        self.outbox.iter().any(|queued| belongs(queued, session) && !queued.data().is_empty())
    }

    pub(super) fn poll_pdu(&mut self) -> Option<Pdu> {
        self.outbox.pop_front()
    }
}

fn belongs(outgoing: &Pdu, session: SessionId) -> bool {
    outgoing.source == session.local && outgoing.destination == session.remote
}
