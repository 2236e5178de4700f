//! The card's own application, which answers records without the host seeing their content.

use secure_msg::tls_se::RECORD_OVERHEAD;

use super::engine::{self, ALERT, APPLICATION_DATA, CLOSE_NOTIFY, Engine, Failure, Flight};
use super::web::Web;

pub(super) enum Application {
    /// Returns what it gets, and closes after the line `quit`.
    Echo,
    Web(Web),
}

impl Application {
    pub(super) fn end_session(&mut self) {
        if let Self::Web(web) = self {
            web.request.clear();
        }
    }

    /// The records that answer a decrypted one, and whether the session ends with them.
    pub(super) fn answer(
        &mut self,
        engine: &mut dyn Engine,
        inner: &[u8],
        buffer: usize,
    ) -> Result<(Flight, bool), Failure> {
        let (reply, closes) = match engine::split_inner(inner)? {
            (content, APPLICATION_DATA) => self.reply(content),
            ([_, 0], ALERT) => return Ok((vec![engine.encrypt(&CLOSE_NOTIFY)?], true)),
            _ => {
                return Err(
                    "the peer sent an alert or a message that the card cannot follow".into()
                );
            }
        };
        let size = engine::MAX_CONTENT.min(buffer - RECORD_OVERHEAD);
        let mut seal = |content: &[u8]| engine.encrypt(&[content, &[APPLICATION_DATA]].concat());
        let flight = match reply {
            None => Flight::new(),
            Some(reply) if reply.is_empty() => vec![seal(&[])?],
            Some(reply) => reply.chunks(size).map(seal).collect::<Result<_, _>>()?,
        };
        Ok((flight, closes))
    }

    fn reply(&mut self, content: &[u8]) -> (Option<Vec<u8>>, bool) {
        match self {
            Self::Echo => (Some(content.to_vec()), matches!(content, b"quit\r\n" | b"quit\n")),
            Self::Web(web) => {
                let page = web.handle(content);
                let closes = page.is_some();
                (page, closes)
            }
        }
    }
}
