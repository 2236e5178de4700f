//! The caller's choices for opening a reader.

use std::sync::Arc;
use std::time::Duration;

use secure_msg::{Key, KeyIndex, Protocol};

use crate::link::observer::Observer;
use crate::link::settings::LinkSettings;
use crate::system::LONGEST_WAIT;

/// How to open a reader.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    pub(crate) link: LinkSettings,
}

impl Options {
    /// Authenticates with this key. With none the link is plain, and APDUs are refused.
    pub fn key(mut self, key: Key) -> Self {
        self.link.key = Some(key);
        self
    }

    /// Which of the reader's keys that is. The default is the user's.
    pub fn key_index(mut self, key_index: KeyIndex) -> Self {
        self.link.key_index = key_index;
        self
    }

    /// Speaks this protocol alone. The default is Direct, and CCID for what Direct lacks.
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.link.protocol = Some(protocol);
        self
    }

    /// Lets APDUs travel unciphered where they cannot be sealed.
    pub fn allow_plain(mut self, allow_plain: bool) -> Self {
        self.link.allow_plain = allow_plain;
        self
    }

    /// How long the reader has for each answer. By default a card has 120 s, and the reader's own
    /// instructions 5 s. Time extensions renew that, up to 24 times over. On `tcp:` an open link by
    /// default waits out 15 s of silence, and no more if the reader gives signs of life.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.link.transport.timeout = timeout.min(LONGEST_WAIT);
        self.link.card_time = self.link.transport.timeout;
        self.link.stall_time = self.link.transport.timeout;
        self
    }

    /// After how long an idle link proves its chains; 5 s by default.
    pub fn keepalive(mut self, keepalive: Option<Duration>) -> Self {
        self.link.keepalive = keepalive.map(|idle| idle.min(LONGEST_WAIT));
        self
    }

    /// Connects and authenticates again when the session ends. No command is sent again.
    ///
    /// The first session is then tried again too, if a spoiled frame could explain its failure. The link
    /// ends when the reader has refused a new key twice. Once the key has worked, the link sends it at
    /// most three more times until it works again.
    pub fn reconnect(mut self, reconnect: bool) -> Self {
        self.link.reconnect = reconnect;
        self
    }

    /// Has the opening wait, however long, for a reader that is missing, silent or busy. A refused key
    /// or a wrong argument still ends it.
    pub fn wait(mut self, wait: bool) -> Self {
        self.link.waits = wait;
        self
    }

    /// Opens the reader for this slot alone, which takes the same few commands however many it has.
    /// [`Reader::slots`](crate::Reader::slots) then lists no other. If the reader lacks this slot, it is
    /// opened as usual.
    pub fn only_slot(mut self, number: u8) -> Self {
        self.link.only_slot = Some(number);
        self
    }

    /// The Bluetooth adapter to use, such as `hci0`. The default is every one.
    pub fn adapter(mut self, name: &str) -> Self {
        self.link.transport.adapter = Some(name.into());
        self
    }

    /// The most bytes in one BLE write, from 1 to 512. By default a frame is cut only at 512
    /// bytes, as the vendor's hosts do; for a reader with class `CC`, a write fills one packet.
    pub fn write_size(mut self, bytes: usize) -> Self {
        self.link.transport.write_size = Some(bytes.clamp(1, 512));
        self
    }

    /// On `pcsc:`, leaves a card that has been sent nothing for this long to the machine's other
    /// programs. The card is reset, and shows as removed and inserted. By default a card that no other
    /// program had open is kept until it is powered off.
    pub fn yield_after(mut self, idle: Duration) -> Self {
        self.link.transport.yield_after = Some(idle.min(LONGEST_WAIT));
        self
    }

    /// Shows every frame to `observer`.
    pub fn observer(mut self, observer: Arc<dyn Observer>) -> Self {
        self.link.observer = Some(observer);
        self
    }
}
