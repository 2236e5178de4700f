//! The caller's choices for a relay.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::report::Report;
use crate::card::scp03::ChannelOptions;
use crate::system::LONGEST_WAIT;

/// What a [`Relay`](super::Relay) does with its cards.
#[derive(Clone)]
#[must_use]
pub struct RelayOptions {
    pub(crate) role: Role,
    /// The back ends or the TLS server: by card name, or for every card.
    targets: Vec<(Option<String>, String)>,
    /// By reader and slot.
    pub(crate) names: Vec<((usize, u8), String)>,
    pub(crate) server_name: String,
    pub(crate) secure: Option<ChannelOptions>,
    pub(crate) slot: Option<u8>,
    /// Whether `slot` is only the first source's choice, which the other readers do not follow.
    pub(crate) is_slot_of_first_source: bool,
    pub(crate) expected_readers: usize,
    /// Whether the relay starts with those of its readers that are there.
    pub(crate) starts_without_some: bool,
    pub(crate) max_waiting: usize,
    pub(crate) handshake_time: Duration,
    pub(crate) contended_handshake: Duration,
    pub(crate) contended_answer: Duration,
    pub(crate) contended_idle: Duration,
    pub(crate) max_session: Option<Duration>,
    pub(crate) max_idle: Duration,
    pub(crate) drain_time: Duration,
    pub(crate) on_report: Option<Arc<ReportHook>>,
    pub(crate) accepts_proxy: bool,
    pub(crate) sends_proxy: Option<ProxyVersion>,
    #[cfg_attr(not(feature = "metrics"), allow(dead_code))]
    pub(crate) checks_back_ends: bool,
    pub(crate) reads_certificates: bool,
}

/// A version of HAProxy's PROXY protocol, which tells a server its client's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProxyVersion {
    /// A line of text.
    One,
    /// Binary. It also carries the name that the client has asked for.
    Two,
}

/// What the cards are in TLS. Their peer is the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Server,
    Client,
}

type ReportHook = dyn Fn(&Report) + Send + Sync;

impl RelayOptions {
    /// The cards are TLS servers. Their own application answers, unless there is a back end.
    pub fn server() -> Self {
        Self {
            role: Role::Server,
            targets: Vec::new(),
            names: Vec::new(),
            server_name: String::new(),
            secure: None,
            slot: None,
            is_slot_of_first_source: false,
            expected_readers: 0,
            starts_without_some: false,
            max_waiting: 1024,
            handshake_time: Duration::from_secs(10),
            contended_handshake: Duration::from_secs(2),
            contended_answer: Duration::from_secs(60),
            contended_idle: Duration::from_secs(5),
            max_session: None,
            max_idle: Duration::from_secs(3600),
            drain_time: Duration::from_secs(10),
            on_report: None,
            accepts_proxy: false,
            sends_proxy: None,
            checks_back_ends: false,
            reads_certificates: false,
        }
    }

    /// The cards are TLS clients of the server at `HOST:PORT`.
    pub fn client(address: &str) -> Self {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        Self { role: Role::Client, ..Self::server() }
            .forward(address)
            .server_name(host.trim_matches(['[', ']']))
    }

    /// The name that a client card is to find in the server's certificate. The default is `HOST`.
    pub fn server_name(self, name: &str) -> Self {
        Self { server_name: name.into(), ..self }
    }

    /// Speaks to every card inside SCP03. A card that refuses the keys is not tried again while it
    /// stays in.
    pub fn scp03(self, options: ChannelOptions) -> Self {
        Self { secure: Some(options), ..self }
    }

    /// Passes the plain text to the TCP service at `HOST:PORT`.
    pub fn forward(mut self, address: &str) -> Self {
        self.targets.push((None, address.into()));
        self
    }

    /// The same, for the cards of one name. It goes before [`forward`](Self::forward).
    pub fn forward_name(mut self, name: &str, address: &str) -> Self {
        self.targets.insert(0, (Some(name.to_lowercase()), address.into()));
        self
    }

    /// Gives any card in a slot this name, in place of the one in its ATR. Readers count from 0.
    pub fn name_slot(mut self, reader: usize, slot: u8, name: &str) -> Self {
        self.names.insert(0, ((reader, slot), name.to_lowercase()));
        self
    }

    /// For a server, the first reader's slot whose card takes clients that name none. For a
    /// client, the only slot to use.
    pub fn slot(self, slot: u8) -> Self {
        Self { slot: Some(slot), ..self }
    }

    /// How many readers are to [join](super::Relay::add_reader) the relay. The first card of the first
    /// reader that has one is the default, so a later reader's card does not become that while an
    /// earlier reader is missing.
    pub fn expect_readers(self, expected_readers: usize) -> Self {
        Self { expected_readers, ..self }
    }

    /// How many sessions may wait for a card; 1,024 by default. When that many do, a new
    /// client is refused at once, unless another address has more waiting and can give up a place.
    pub fn max_waiting(self, max_waiting: usize) -> Self {
        Self { max_waiting, ..self }
    }

    /// How long a peer may take over its handshake, the card's own time aside; 10 s by default.
    pub fn handshake_time(self, time: Duration) -> Self {
        Self { handshake_time: time.min(LONGEST_WAIT), ..self }
    }

    /// The same while others wait for the card; 2 s by default.
    pub fn contended_handshake(self, time: Duration) -> Self {
        Self { contended_handshake: time.min(LONGEST_WAIT), ..self }
    }

    /// How long a session may await the answer to a request while others wait for its card; 60 s by
    /// default. The answer is the back end's, or for client cards the TLS server's.
    pub fn contended_answer(self, time: Duration) -> Self {
        Self { contended_answer: time.min(LONGEST_WAIT), ..self }
    }

    /// How long a session may hold its card, however busy it is. By default there is no limit.
    pub fn max_session(self, time: Duration) -> Self {
        Self { max_session: Some(time.min(LONGEST_WAIT)), ..self }
    }

    /// How long a session may idle while others wait for its card; 5 s by default.
    pub fn contended_idle(self, time: Duration) -> Self {
        Self { contended_idle: time.min(LONGEST_WAIT), ..self }
    }

    /// How long a session may idle at all; an hour by default.
    pub fn max_idle(self, time: Duration) -> Self {
        Self { max_idle: time.min(LONGEST_WAIT), ..self }
    }

    /// How long open sessions have to finish once serving stops; 10 s by default.
    pub fn drain_time(self, time: Duration) -> Self {
        Self { drain_time: time.min(LONGEST_WAIT), ..self }
    }

    /// Each TLS client of [`serve`](super::Relay::serve) must start with a PROXY header, of either version.
    /// The address in it counts as the client's. Whoever reaches the port can claim any address.
    pub fn accept_proxy(self, accepts_proxy: bool) -> Self {
        Self { accepts_proxy, ..self }
    }

    /// Each connection to a back end starts with a PROXY header.
    pub fn send_proxy(self, version: ProxyVersion) -> Self {
        Self { sends_proxy: Some(version), ..self }
    }

    /// The readiness check of `Metrics` also asks whether a card's back end takes connections.
    pub fn check_back_ends(self, checks_back_ends: bool) -> Self {
        Self { checks_back_ends, ..self }
    }

    /// Each card is asked for its certificates as it comes, so that `Metrics` can tell when they expire,
    /// and a renewal for other host names can be refused.
    pub fn read_certificates(self, reads_certificates: bool) -> Self {
        Self { reads_certificates, ..self }
    }

    /// Calls `hook` at the end of every session.
    pub fn on_report(self, hook: impl Fn(&Report) + Send + Sync + 'static) -> Self {
        Self { on_report: Some(Arc::new(hook)), ..self }
    }

    /// What these options say of the slots of one reader.
    pub(crate) fn choices_for(&self, reader: usize) -> SlotChoices {
        let own = self.names.iter().filter(|((number, _), _)| *number == reader);
        let names = own.map(|((_, slot), name)| (*slot, name.clone())).collect();
        SlotChoices { slot: self.slot.filter(|_| !self.is_slot_of_first_source), names }
    }

    pub(crate) fn target(&self, card: &str) -> Option<&str> {
        let fits = |name: &Option<String>| name.as_ref().is_none_or(|name| name == card);
        self.targets.iter().find(|(name, _)| fits(name)).map(|(_, address)| address.as_str())
    }
}

impl fmt::Debug for RelayOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayOptions").field("targets", &self.targets).finish_non_exhaustive()
    }
}

/// The choices for the slots of a reader that [joins](super::Relay::add_reader) a relay. They stand
/// in for [`RelayOptions::slot`] and [`RelayOptions::name_slot`], whose numbers may not be known before
/// the reader is open.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SlotChoices {
    pub(crate) slot: Option<u8>,
    /// The first that fits counts.
    pub(crate) names: Vec<(u8, String)>,
}

impl SlotChoices {
    /// As [`RelayOptions::slot`].
    pub fn slot(self, slot: u8) -> Self {
        Self { slot: Some(slot), ..self }
    }

    /// As [`RelayOptions::name_slot`].
    pub fn name_slot(mut self, slot: u8, name: &str) -> Self {
        self.names.insert(0, (slot, name.to_lowercase()));
        self
    }
}
