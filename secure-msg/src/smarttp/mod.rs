//! SmartTP (draft-urien-smarttp-00): a card borrows its host's sockets, and so is a web server and a
//! TCP client.
//!
//! A [`Step`] carries one [`Pdu`] to the card and one back. On each side a switch sorts the PDUs into
//! sessions: [`host::Host`] has the TCP agents on it, and [`card::Card`] the web server and its proxy.
//!
//! Beyond the draft, a Close with Nack and Data carries the cause of a failure as text, and
//! [`content`] has commands that load a card.

pub mod card;
pub mod content;
pub mod host;
mod pdu;
mod step;
mod switch;

pub(crate) use pdu::MAX_PDU;
pub use pdu::{MAX_DATA, Pdu, Reference, flag};
pub use step::{CardStep, READ, Step, WRITE};
pub use switch::SessionId;

/// Calls [`cardbridge_same_site::is_from_another_site`], which new programs should use.
pub fn is_from_another_site<'a>(
    method: &str,
    target: &str,
    header: impl Fn(&str) -> Option<&'a [u8]>,
) -> bool {
    cardbridge_same_site::is_from_another_site(method, target, header)
}
