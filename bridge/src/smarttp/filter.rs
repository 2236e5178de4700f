//! Stands between a browser and the card, and lets only the user's own requests through, unchanged.
//!
//! A card cannot know the names of our port, and one of another maker may check nothing.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use cardbridge_same_site::{is_from_another_site, page};
use secure_msg::WipedQueue;

use super::error_page::{ErrorPage, Format, Trouble};
use crate::printable;

const MAX_HEAD: usize = 16 * 1024;
const MAX_HEADERS: usize = 100;

/// It checks every request of a connection, since a card may keep that open for more.
pub(super) struct RequestFilter {
    own_names: Arc<[String]>,
    own_address: SocketAddr,
    /// The start of a head that is not yet whole.
    held: WipedQueue,
    body_left: u64,
    /// The method and the path of the last request, for the log. A query may hold a secret.
    pub(super) request: String,
    /// How the last request wants an error page written.
    pub(super) format: Format,
    /// Whether the client waits for `100 Continue` before it sends the body.
    awaits_continue: bool,
}

impl RequestFilter {
    pub(super) fn new(own_names: Arc<[String]>, own_address: SocketAddr) -> Self {
        Self {
            own_names,
            own_address,
            held: WipedQueue::default(),
            body_left: 0,
            request: String::new(),
            format: Format::Text,
            awaits_continue: false,
        }
    }

    /// Takes the browser's next bytes, and adds those that may go to the card to `passed`.
    pub(super) fn pass(&mut self, bytes: &[u8], passed: &mut WipedQueue) -> Result<(), ErrorPage> {
        self.held.push(bytes);
        while !self.held.is_empty() {
            let len = if self.body_left > 0 {
                let len = self.body_left.min(self.held.len() as u64);
                self.body_left -= len;
                self.awaits_continue = false;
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

    /// Whether the client is to be told, now and once, to send its body.
    pub(super) fn poll_continue(&mut self) -> bool {
        std::mem::take(&mut self.awaits_continue)
    }

    /// Whether a request has begun and is not yet whole.
    pub(super) fn is_in_request(&self) -> bool {
        self.body_left > 0 || !self.held.is_empty()
    }

    /// The length of the head, once it is whole.
    fn check_head(&mut self) -> Result<Option<usize>, ErrorPage> {
        let bad = |cause: &dyn std::fmt::Display| {
            ErrorPage::new("400 Bad Request", Trouble::BadRequest, cause)
        };
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&self.held[..self.held.len().min(MAX_HEAD)]);
        // A head that is over the limit has the headers that came before that point.
        let wants_page = request.headers.iter().any(|header| {
            header.name.eq_ignore_ascii_case("accept") && page::is_wanted(header.value)
        });
        self.format = if wants_page { Format::Page } else { Format::Text };
        let len = match parsed {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if self.held.len() < MAX_HEAD => return Ok(None),
            Ok(httparse::Status::Partial) => {
                return Err(ErrorPage::new(
                    "431 Request Header Fields Too Large",
                    Trouble::BadRequest,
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
            return Err(ErrorPage::new("403 Forbidden", Trouble::ForeignHost, cause));
        }
        if is_from_another_site(method, target, header) {
            let cause = format!(
                "the request has a foreign Origin, or comes from another site: open http://{}/",
                self.own_address
            );
            return Err(ErrorPage::new("403 Forbidden", Trouble::AnotherSite, cause));
        }
        if header("transfer-encoding").is_some() {
            return Err(ErrorPage::new(
                "411 Length Required",
                Trouble::BadRequest,
                "a request's body needs a Content-Length",
            ));
        }
        let length = header("content-length")
            .map_or(Some(0), |text| std::str::from_utf8(text).ok()?.parse().ok());
        self.body_left = length.ok_or_else(|| bad(&"the Content-Length is no number"))?;
        self.awaits_continue = self.body_left > 0
            && request.version == Some(1)
            && header("expect").is_some_and(|wish| wish.eq_ignore_ascii_case(b"100-continue"));
        Ok(Some(len))
    }

    /// A site whose DNS name points at us is of one origin with the card's pages. Only its `Host` shows it.
    /// The port may be any, since `ssh -L` or a container can forward another port to ours.
    fn is_own(&self, host: &[u8]) -> bool {
        let Ok(host) = std::str::from_utf8(host) else { return false };
        let name = match host.rsplit_once(':') {
            Some((name, port)) if port.parse::<u16>().is_ok() => name,
            _ => host,
        };
        match name.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || address == self.own_address.ip().to_canonical(),
            Err(_) => self.own_names.iter().any(|own| own.eq_ignore_ascii_case(name)),
        }
    }
}
