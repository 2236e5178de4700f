//! The reader's side of a link: authentication, the chains, Direct, CCID and class `CC`.
//!
//! A reader implements [`Board`] and [`Slots`], and keeps a [`Link`] for each host. It gives the link
//! whole frames, or on a byte stream gives a [`Line`] the bytes. Nothing here waits or has a clock.
//!
//! A card or an instruction that takes time returns [`Poll::Pending`](core::task::Poll). The reader
//! then calls [`Link::handle_tick`] a few times a second, which asks the host for more time, and
//! [`Link::finish`] when the answer is there.
//!
//! A reader whose cards can work at the same time says so in [`Settings::features`]. It keeps its
//! pending work by slot: it answers with [`Link::finish_card`], and heeds [`Notice::SlotAbandoned`].

mod authenticator;
mod board;
mod line;
mod link;
mod request;

pub use authenticator::{Authenticator, SoundAuthenticator};
pub use board::{Board, CardAction, CardAnswer, Notice, Slots};
pub use line::Line;
pub use link::{Link, Reply, Settings, Strangers};
pub use request::{Instruction, Origin, Request};
