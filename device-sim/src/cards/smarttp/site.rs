//! The card's web server: it reads a request, asks for the PIN where that is needed, and answers.

use cardbridge_same_site::is_from_another_site;
use percent_encoding::percent_decode_str;
use secure_msg::apdu::StatusWord;
use secure_msg::hex::Hex;
use secure_msg::smarttp::card::{Application, Input, Output};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::answer::Recipient;
use super::fetch::{Errand, Fetch};
use super::pages::{self, Reply, UNLOCK_MINUTES};
use super::store::{Resource, Store};
use super::url::Url;
use crate::cards::pins::Pins;
use crate::cards::secret_buffer::SecretBuffer;

const MAX_REQUEST: usize = 17 * 1024;
const MAX_HEADERS: usize = 100;
/// How many browsers can have the card unlocked at once. One more locks the first out.
const MAX_PASSES: usize = 8;
const PIN_LENGTHS: std::ops::RangeInclusive<usize> = 4..=8;

pub(super) struct Site {
    pub(super) store: Store,
    pub(super) pins: Pins,
    /// Browsers share cookies between the ports of a machine, so each card has a name of its own.
    cookie_name: String,
    passes: Vec<Pass>,
    /// The latest Unix time that the host has told.
    told_time: u64,
}

/// What a browser got for the PIN.
struct Pass {
    token: Zeroizing<String>,
    expires: u64,
}

pub(super) enum Visit {
    Reading(SecretBuffer),
    Fetching(Box<Fetch>),
}

impl Default for Visit {
    fn default() -> Self {
        Self::Reading(SecretBuffer::default())
    }
}

struct Request<'a> {
    method: &'a str,
    target: &'a str,
    is_http_1_0: bool,
    headers: &'a [httparse::Header<'a>],
    body: &'a [u8],
}

enum Route {
    Reply(Reply),
    Fetch(Errand),
}

impl Application for Site {
    type Visit = Visit;

    fn handle(&mut self, visit: &mut Visit, input: Input<'_>, output: &mut Output) {
        match (&mut *visit, input) {
            (Visit::Fetching(fetch), input) => fetch.handle(input, output),
            (Visit::Reading(request), Input::FromBrowser(bytes)) => {
                request.extend_from_slice(bytes);
                match self.read(request) {
                    Some(Route::Reply(reply)) => reply.send(output),
                    Some(Route::Fetch(errand)) => {
                        *visit = Visit::Fetching(Box::new(Fetch::start(errand, output)))
                    }
                    None => {}
                }
            }
            (Visit::Reading(_), _) => {}
        }
    }
}

impl Site {
    pub(super) fn new() -> Self {
        Self {
            store: pages::first_resources(),
            pins: Pins::default(),
            cookie_name: format!("card-{}", Hex(&crate::random::<4>())),
            passes: Vec::new(),
            told_time: 0,
        }
    }

    pub(super) fn reset(&mut self) {
        self.pins.log_out();
        self.passes.clear();
        self.told_time = 0;
    }

    pub(super) fn set_time(&mut self, now: u64) {
        self.told_time = self.told_time.max(now);
    }

    fn now(&self) -> u64 {
        self.told_time.max(self.store.time)
    }

    /// `None` until the request is whole.
    fn read(&mut self, bytes: &[u8]) -> Option<Route> {
        let refuse = |status, cause| {
            Some(Route::Reply(pages::problem(status, "The card cannot read this request", cause)))
        };
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let body = match head.parse(bytes) {
            _ if bytes.len() > MAX_REQUEST => {
                return refuse("413 Content Too Large", "It is over the limit of 17 KiB.");
            }
            Ok(httparse::Status::Complete(len)) => &bytes[len..],
            Ok(httparse::Status::Partial) => return None,
            Err(_) => return refuse("400 Bad Request", "It is not HTTP."),
        };
        let mut request = Request {
            method: head.method?,
            target: head.path?,
            is_http_1_0: head.version? == 0,
            headers: head.headers,
            body,
        };
        let Ok(length) = request.text("content-length").unwrap_or("0").parse::<usize>() else {
            return refuse("400 Bad Request", "Its Content-Length is no number.");
        };
        request.body = body.get(..length)?;
        Some(match self.route(&request) {
            Route::Reply(reply) if request.method == "HEAD" => Route::Reply(reply.without_body()),
            route => route,
        })
    }

    fn route(&mut self, request: &Request<'_>) -> Route {
        // Our own host has checked this too, but the card may be in another's hands.
        if is_from_another_site(request.method, request.target, |name| request.header(name)) {
            return Route::Reply(pages::problem(
                "403 Forbidden",
                "Another site sent you here",
                "Open the card's own index.",
            ));
        }
        let (path, query) = request.target.split_once('?').unwrap_or((request.target, ""));
        let path = percent_decode_str(path).decode_utf8_lossy();
        let is_unlocked = self.find_pass(request).is_some();
        Route::Reply(match (request.method, self.store.resources.get(&*path)) {
            ("GET", _) if path == "/" && query.starts_with("ssl=") => {
                return self.fetch_openly(&query[4..], request);
            }
            ("GET" | "HEAD", _) if path == "/" => pages::index(&self.store, is_unlocked),
            ("POST", _) if path == "/" => self.lock(request),
            (_, None) => pages::problem(
                "404 Not Found",
                "The card has no such page",
                "The index lists what it has.",
            ),
            ("POST", Some(resource)) if resource.is_protected() => self.unlock(&path, request.body),
            ("GET" | "HEAD", Some(resource)) if resource.is_protected() && !is_unlocked => {
                pages::pin_form(&path, None)
            }
            ("GET" | "HEAD", Some(Resource::Page(page))) => pages::stored(page),
            // A browser says this of an address that the user typed or opened from another program. But it
            // still says so after that address has redirected here.
            ("GET", Some(Resource::Virtual(file)))
                if request.text("sec-fetch-site") == Some("none") =>
            {
                pages::confirmation(&path, &file.url)
            }
            ("GET", Some(Resource::Virtual(file))) => {
                let recipient = Recipient {
                    is_http_1_0: request.is_http_1_0,
                    cookie_path: Some(pages::link(&path)),
                };
                let url = file.url.clone();
                let login = Some(file.login.clone());
                let anchors = self.store.anchors_for(file);
                return Route::Fetch(Errand { url, login, anchors, now: self.now(), recipient });
            }
            _ => pages::problem("405 Method Not Allowed", "The card does not do that", "Use GET.")
                .with("Allow: GET"),
        })
    }

    /// `wanted` is `host/path`, as typed or as a form encodes it. No login is ever added.
    fn fetch_openly(&self, wanted: &str, request: &Request<'_>) -> Route {
        let decoded = percent_decode_str(wanted).decode_utf8_lossy();
        let wanted = if wanted.contains('/') { wanted } else { &decoded };
        let has_scheme = wanted.split('/').next().is_some_and(|first| first.ends_with(':'));
        match Url::parse(&format!("{}{wanted}", if has_scheme { "" } else { "https://" })) {
            Ok(url) => {
                let recipient = Recipient { is_http_1_0: request.is_http_1_0, cookie_path: None };
                Route::Fetch(Errand {
                    url,
                    login: None,
                    anchors: self.store.anchors.clone(),
                    now: self.now(),
                    recipient,
                })
            }
            Err(cause) => Route::Reply(pages::problem(
                "400 Bad Request",
                "The card cannot fetch this address",
                &cause,
            )),
        }
    }

    fn unlock(&mut self, path: &str, form: &[u8]) -> Reply {
        let pin = form_urlencoded::parse(form)
            .find(|(name, _)| name == "pin")
            .map(|(_, pin)| Zeroizing::new(pin.into_owned()));
        let Some(pin) = pin.filter(|pin| PIN_LENGTHS.contains(&pin.len())) else {
            return pages::pin_form(path, Some("A PIN has 4 to 8 characters. No try was spent."));
        };
        let status = self.pins.verify_user(pin.as_bytes());
        match status.bytes() {
            _ if status == StatusWord::OK => {}
            [_, 0] => {
                return pages::pin_form(
                    path,
                    Some("The PIN is blocked. The admin PIN unblocks it."),
                );
            }
            [_, tries] => {
                return pages::pin_form(path, Some(&format!("Wrong PIN. Tries left: {tries}.")));
            }
        }
        if self.passes.len() == MAX_PASSES {
            self.passes.remove(0);
        }
        let token = Zeroizing::new(Hex(&crate::random::<16>()).to_string());
        let seconds = UNLOCK_MINUTES * 60;
        let reply = pages::redirect(&pages::link(path)).with(&self.cookie(&token, seconds));
        self.passes.push(Pass { token, expires: self.now() + seconds });
        reply
    }

    fn lock(&mut self, request: &Request<'_>) -> Reply {
        if let Some(at) = self.find_pass(request) {
            self.passes.remove(at);
        }
        pages::redirect("/").with(&self.cookie("", 0))
    }

    fn cookie(&self, token: &str, seconds: u64) -> String {
        format!(
            "Set-Cookie: {}={token}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Strict",
            self.cookie_name
        )
    }

    fn find_pass(&self, request: &Request<'_>) -> Option<usize> {
        let cookies = String::from_utf8_lossy(request.header("cookie")?);
        let cookies = cookies.split(';').filter_map(|cookie| cookie.trim().split_once('='));
        cookies.filter(|(name, _)| *name == self.cookie_name).find_map(|(_, token)| {
            let fits = |pass: &Pass| {
                self.now() < pass.expires
                    && bool::from(pass.token.as_bytes().ct_eq(token.as_bytes()))
            };
            self.passes.iter().position(fits)
        })
    }
}

impl<'a> Request<'a> {
    fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value)
    }

    fn text(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.header(name)?).ok()
    }
}
