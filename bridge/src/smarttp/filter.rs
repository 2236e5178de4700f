//! Stands between a browser and the card, and lets only the user's own requests through, unchanged.
//!
//! A card cannot know the names of our port, and one of another maker may check nothing.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use cardbridge_same_site::is_from_another_site;
use secure_msg::WipedQueue;

use crate::printable;

const MAX_HEAD: usize = 16 * 1024;
const MAX_HEADERS: usize = 100;

/// An answer that the host gives in place of the card.
#[derive(Debug)]
pub(super) struct Refusal {
    status: &'static str,
    pub(super) cause: String,
}

impl Refusal {
    pub(super) fn new(status: &'static str, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string() }
    }

    pub(super) fn unavailable(cause: impl ToString) -> Self {
        Self::new("503 Service Unavailable", cause)
    }

    pub(super) fn response(&self) -> String {
        let body = format!("cardbridge: {}\n", self.cause);
        format!(
            "HTTP/1.1 {}\r\nContent-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: \
             nosniff\r\nCache-Control: no-store\r\nContent-Length: {}\r\nConnection: \
             close\r\n\r\n{body}",
            self.status,
            body.len()
        )
    }
}

/// It checks every request of a connection, since a card may keep that open for more.
pub(super) struct RequestFilter {
    own_names: Arc<[String]>,
    own_address: SocketAddr,
    /// The start of a head that is not yet whole.
    held: WipedQueue,
    body_left: u64,
    /// The method and the path of the last request, for the log. A query may hold a secret.
    pub(super) request: String,
}

impl RequestFilter {
    pub(super) fn new(own_names: Arc<[String]>, own_address: SocketAddr) -> Self {
        Self {
            own_names,
            own_address,
            held: WipedQueue::default(),
            body_left: 0,
            request: String::new(),
        }
    }

    /// Takes the browser's next bytes, and adds those that may go to the card to `passed`.
    pub(super) fn pass(&mut self, bytes: &[u8], passed: &mut WipedQueue) -> Result<(), Refusal> {
        self.held.push(bytes);
        while !self.held.is_empty() {
            let len = if self.body_left > 0 {
                let len = self.body_left.min(self.held.len() as u64);
                self.body_left -= len;
                len as usize
            } else {
                match self.check_head()? {
                    Some(len) => len,
                    None => break,
                }
            };
            passed.push(&self.held[..len]);
            self.held.discard(len);
        }
        Ok(())
    }

    /// Whether a request has begun and is not yet whole.
    pub(super) fn is_in_request(&self) -> bool {
        self.body_left > 0 || !self.held.is_empty()
    }

    /// The length of the head, once it is whole.
    fn check_head(&mut self) -> Result<Option<usize>, Refusal> {
        let bad = |cause: &dyn std::fmt::Display| Refusal::new("400 Bad Request", cause);
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let len = match request.parse(&self.held[..self.held.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if self.held.len() < MAX_HEAD => return Ok(None),
            Ok(httparse::Status::Partial) => {
                return Err(Refusal::new(
                    "431 Request Header Fields Too Large",
                    "the request's head is over the limit of 16 KiB",
                ));
            }
            Err(cause) => {
                return Err(bad(&format_args!(
                    "this is no plain HTTP request ({cause}): use http://"
                )));
            }
        };
        let (method, target) =
            (request.method.unwrap_or_default(), request.path.unwrap_or_default());
        let path = target.split('?').next().unwrap_or_default();
        self.request = format!("{method:.16} {:.200}", printable(path.as_bytes()));
        let headers = &*request.headers;
        let values = |name: &str| -> Vec<&[u8]> {
            headers
                .iter()
                .filter(|header| header.name.eq_ignore_ascii_case(name))
                .map(|header| header.value)
                .collect()
        };
        let header = |name: &str| values(name).first().copied();

        if let Some(name) =
            ["host", "origin", "content-length"].into_iter().find(|name| values(name).len() > 1)
        {
            return Err(bad(&format_args!("the header {name} is given twice")));
        }
        if !target.starts_with('/') {
            return Err(bad(&"this port is no proxy: open its address in the browser"));
        }
        if let Some(host) = header("host").filter(|host| !self.is_own(host)) {
            let cause = format!(
                "the Host {:.200} is foreign: open http://{}/",
                printable(host),
                self.own_address
            );
            return Err(Refusal::new("403 Forbidden", cause));
        }
        if is_from_another_site(method, target, header) {
            let cause = format!(
                "the request has a foreign Origin, or comes from another site: open http://{}/",
                self.own_address
            );
            return Err(Refusal::new("403 Forbidden", cause));
        }
        if header("transfer-encoding").is_some() {
            return Err(Refusal::new(
                "411 Length Required",
                "a request's body needs a Content-Length",
            ));
        }
        let length = header("content-length")
            .map_or(Some(0), |text| std::str::from_utf8(text).ok()?.parse().ok());
        self.body_left = length.ok_or_else(|| bad(&"the Content-Length is no number"))?;
        Ok(Some(len))
    }

    /// A site whose DNS name points at us is of one origin with the card's pages. Only its `Host` shows it.
    fn is_own(&self, host: &[u8]) -> bool {
        let Ok(host) = std::str::from_utf8(host) else { return false };
        let name = host.strip_suffix(&format!(":{}", self.own_address.port())).unwrap_or(host);
        match name.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || address == self.own_address.ip().to_canonical(),
            Err(_) => self.own_names.iter().any(|own| own.eq_ignore_ascii_case(name)),
        }
    }
}
