//! The answers that the host gives in place of the card.

use cardbridge_same_site::page::{POLICY, document, escape};

use crate::{Error, ErrorKind};

#[derive(Debug)]
pub(super) struct ErrorPage {
    status: &'static str,
    pub(super) cause: String,
    trouble: Trouble,
}

/// It decides a page's title, and the way on that the page offers.
#[derive(Debug, Clone, Copy)]
pub(super) enum Trouble {
    BadRequest,
    ForeignHost,
    AnotherSite,
    NoReader,
    NoCard,
    Busy,
    Failure,
}

/// How an answer is written.
#[derive(Debug, Clone, Copy)]
pub(super) enum Format {
    /// For a browser that will show it.
    Page,
    /// One line, for a script.
    Text,
}

impl ErrorPage {
    pub(super) fn new(status: &'static str, trouble: Trouble, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string(), trouble }
    }

    /// The request has not reached the card.
    pub(super) fn unavailable(trouble: Trouble, cause: impl ToString) -> Self {
        Self::new("503 Service Unavailable", trouble, cause)
    }

    /// The session with the card has failed.
    pub(super) fn bad_gateway(trouble: Trouble, cause: impl ToString) -> Self {
        Self::new("502 Bad Gateway", trouble, cause)
    }

    pub(super) fn response(&self, format: Format) -> String {
        let (media_type, body) = match format {
            Format::Page => ("text/html", self.page()),
            Format::Text => ("text/plain", format!("cardbridge: {}\n", self.cause)),
        };
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {media_type}; charset=utf-8\r\nX-Content-Type-Options: \
             nosniff\r\nContent-Security-Policy: {POLICY}\r\nCache-Control: no-store\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
            self.status,
            body.len()
        )
    }

    /// A request that the filter refused gets no link to itself: a click would make it the user's own.
    fn page(&self) -> String {
        const AGAIN: &str = "<p><a href=''>Try again</a> or go <a href=/>back to the index</a>.";
        const INDEX: &str = "<p><a href=/>Open the card's index</a>";
        let (title, advice, links) = match self.trouble {
            Trouble::BadRequest => {
                ("This request cannot go to the card", "The card has seen none of it.", INDEX)
            }
            Trouble::ForeignHost => (
                "The card does not answer to this name",
                "Use <code>localhost</code> or the address above. Through a forwarded port, keep \
                 the port that you used.",
                "",
            ),
            Trouble::AnotherSite => (
                "Another site sent you here",
                "Only you and the card's own pages may use the card. A page that the card has \
                 fetched counts as another site.",
                INDEX,
            ),
            Trouble::NoReader => {
                ("The reader is not there", "Check that the reader is connected and on.", AGAIN)
            }
            Trouble::NoCard => (
                "The card is not in the reader",
                "Put the card in. It will ask for its PIN again.",
                AGAIN,
            ),
            Trouble::Busy => ("The card is busy", "Wait for other pages to finish loading.", AGAIN),
            Trouble::Failure => (
                "The card did not answer",
                "If this happens again, read the log of <code>cardbridge smarttp</code>.",
                AGAIN,
            ),
        };
        let body =
            format!("<h1>{title}</h1><p role=alert>{}<p>{advice}{links}", escape(&self.cause));
        document(title, &body, "Served by cardbridge, in place of the card")
    }
}

impl From<&Error> for Trouble {
    fn from(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::NoCard | ErrorKind::CardRemoved => Self::NoCard,
            ErrorKind::NotFound | ErrorKind::Disconnected => Self::NoReader,
            _ => Self::Failure,
        }
    }
}
