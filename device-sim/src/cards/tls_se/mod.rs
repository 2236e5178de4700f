//! A TLS-SE card (draft-urien-tls-se-03), answering as its author's published applet does.
//!
//! This module is the applet's shell: selection, PINs and RECV. TLS itself is an [`Engine`].

mod build;
pub(super) mod certificate;
pub(super) mod engine;
mod outbox;
mod provisioning;
mod psk;
mod standalone;
mod web;
mod wording;

use std::mem;
use std::time::Duration;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::atr::Atr;
use secure_msg::tls_se::{
    AID, CHAIN_OBJECT, FINISHED_RECORD, FIRST, Features, LAST, MAX_RECORD, RECORD_OVERHEAD,
    instruction, status,
};
use zeroize::Zeroizing;

use super::Card;
use super::pins::Pins;
use super::secret_buffer::SecretBuffer;
use crate::spec::Options;
use build::{Build, MAKERS_NAME};
use certificate::Credentials;
use engine::{Engine, Failure, Flight, MAX_CONTENT};
use outbox::Outbox;
use psk::TestValues;
use standalone::Application;
use web::Web;

const SELECT: u8 = 0xA4;
const DECRYPT: u8 = 1;
const ENCRYPT: u8 = 2;
/// The size of the published applet's buffer. A card with this size has its other limits too.
const APPLET_BUFFER: usize = 512;
/// Room for the card's own ClientHello, and for a short record.
const MIN_BUFFER: usize = 256;

pub(super) struct TlsSe {
    name: String,
    atr: Vec<u8>,
    build: Build,
    is_client: bool,
    buffer: usize,
    announces: Announces,
    handshake_time: Duration,
    psk: Zeroizing<Vec<u8>>,
    /// With these the card uses certificates, and not its PSK.
    credentials: Option<Credentials>,
    /// The object that STORE has received so far.
    stored: SecretBuffer,
    /// Only a certificate mode keeps one.
    last_failure: Option<LastFailure>,
    pins: Pins,
    test_values: TestValues,
    selected: bool,
    input: Vec<u8>,
    outbox: Outbox,
    session: Session,
    application: Application,
    work_time: Duration,
}

/// What GET FAILURE tells.
struct LastFailure {
    text: Failure,
    /// The record that tells the peer.
    alert: Vec<u8>,
}

/// When the card announces extended APDUs and wide record counters.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Announces {
    Never,
    WithCertificates,
    Always,
}

enum Session {
    Idle,
    Running(Box<dyn Engine>),
    /// The card's own application has ended it. Only a close_notify can still be encrypted.
    Closed(Box<dyn Engine>),
}

/// Why a message was not processed.
enum Unprocessed {
    /// The session goes on.
    TooLong,
    Tls(Failure),
}

impl From<Failure> for Unprocessed {
    fn from(failure: Failure) -> Self {
        Self::Tls(failure)
    }
}

impl Default for TlsSe {
    fn default() -> Self {
        Self {
            atr: Atr::build(true, b"tls-se").expect("the name is short"),
            name: "tls-se".into(),
            build: Build::Usual,
            is_client: false,
            credentials: None,
            stored: SecretBuffer::default(),
            last_failure: None,
            buffer: MAX_RECORD,
            announces: Announces::WithCertificates,
            handshake_time: Duration::ZERO,
            psk: Zeroizing::new((1..=32).collect()),
            pins: Pins::default(),
            test_values: TestValues::default(),
            selected: true,
            input: Vec::new(),
            outbox: Outbox::for_t1(),
            session: Session::Idle,
            application: Application::Echo,
            work_time: Duration::ZERO,
        }
    }
}

impl Card for TlsSe {
    fn power_on(&mut self) -> Vec<u8> {
        self.select(&AID);
        match self.build {
            Build::Unnamed => Atr::build(!self.outbox.t0, MAKERS_NAME).expect("the name is short"),
            _ => self.atr.clone(),
        }
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        let [_, code, p1, p2] = command.header;
        let data = command.data;
        if code != instruction::SEND {
            self.outbox.clear();
        }
        if let Some(refusal) = self.build.refusal(code, self.pins.is_user()) {
            return refusal.into();
        }
        if (self.build, code, data) == (Build::Unnamed, SELECT, &AID) {
            self.build = Build::Usual;
        }
        match code {
            SELECT => self.select(data),
            _ if !self.selected => StatusWord::WRONG_STATE,
            instruction::RECV => return self.receive(command),
            instruction::SEND => return self.outbox.send(command.le),
            instruction::GET_FAILURE if p1 == Features::OBJECT => return self.tell_features(),
            instruction::GET_FAILURE if p1 == CHAIN_OBJECT => return self.tell_chain(p2),
            instruction::GET_FAILURE => return self.tell_failure(p1),
            instruction::STORE => self.store(p1, p2, data),
            instruction::VERIFY => self.pins.verify(p2, data),
            instruction::CHANGE_PIN => self.pins.change(p2, data),
            instruction::SET_KEY => self.set_psk(p2, data),
            instruction::SET_TEST_VALUE if !self.pins.is_admin() => status::PIN_NEEDED,
            instruction::SET_TEST_VALUE => self.test_values.set(p2, data),
            _ => StatusWord::UNKNOWN_INSTRUCTION,
        }
        .into()
    }

    fn work_time(&mut self) -> Duration {
        mem::take(&mut self.work_time)
    }
}

impl TlsSe {
    pub(super) fn from_options(options: &mut Options<'_>) -> Result<Self, String> {
        let name = options.text("name")?.unwrap_or("tls-se");
        let t0 = options.flag("t0")?;
        let buffer = options.number("buffer")?.map_or(MAX_RECORD, |size| size as usize);
        if !(MIN_BUFFER..=65_535).contains(&buffer) {
            return Err(format!("buffer must be from {MIN_BUFFER} to 65535"));
        }
        let is_client = match options.text("role")? {
            None | Some("server") => false,
            Some("client") => true,
            Some(_) => return Err("role must be server or client".into()),
        };
        Ok(Self {
            name: name.into(),
            atr: Atr::build(!t0, name.as_bytes()).map_err(|_| "a name has at most 15 bytes")?,
            build: Build::from_options(options)?,
            is_client,
            credentials: Credentials::from_options(options, is_client)?,
            application: match options.text("app")? {
                None | Some("echo") => Application::Echo,
                Some("web") => Application::Web(Web::new(name)),
                Some(_) => return Err("app must be echo or web".into()),
            },
            buffer,
            announces: match (options.flag("extended")?, options.flag("short")?) {
                (true, true) => return Err("give extended or short, not both".into()),
                (true, false) => Announces::Always,
                (false, true) => Announces::Never,
                (false, false) => Announces::WithCertificates,
            },
            handshake_time: options.milliseconds("handshake")?,
            outbox: if t0 { Outbox::for_t0() } else { Outbox::for_t1() },
            ..Self::default()
        })
    }

    fn select(&mut self, aid: &[u8]) -> StatusWord {
        self.end_session();
        self.outbox.clear();
        self.pins.log_out();
        self.stored.clear();
        self.last_failure = None;
        self.selected = aid == AID;
        if self.selected { StatusWord::OK } else { StatusWord::NOT_FOUND }
    }

    fn receive(&mut self, command: &Command<'_>) -> Response {
        let [_, _, operation, flags] = command.header;
        let fragment = command.data;
        if flags & FIRST != 0 {
            self.input.clear();
        }
        let result = if fragment.is_empty() {
            self.reset()
        } else if self.input.len() + fragment.len() > self.buffer {
            Err(Unprocessed::TooLong)
        } else {
            self.input.extend_from_slice(fragment);
            if flags & LAST == 0 {
                return StatusWord::OK.into();
            }
            let message = mem::take(&mut self.input);
            self.run(operation, &message)
        };
        self.input.clear();
        match result {
            Ok((flight, status)) if self.fits_one_response(command, &flight) => {
                Response::new(flight.concat(), status)
            }
            Ok((flight, status)) => self.outbox.fill(flight, status),
            Err(Unprocessed::TooLong) => status::TOO_LONG.into(),
            Err(Unprocessed::Tls(failure)) => {
                tracing::debug!("the TLS-SE card ends its session: {failure}");
                let alert = match &mut self.session {
                    Session::Running(engine) => engine.last_words(),
                    _ => Vec::new(),
                };
                let has_certificates = self.credentials.is_some();
                self.last_failure =
                    has_certificates.then_some(LastFailure { text: failure, alert });
                self.end_session();
                status::FAILED.into()
            }
        }
    }

    fn fits_one_response(&self, command: &Command<'_>, flight: &Flight) -> bool {
        let len: usize = flight.iter().map(Vec::len).sum();
        // A sealed frame holds a little under 64 KiB.
        let has_room = command.le.is_some_and(|le| len <= le.min(2 * MAX_RECORD));
        let announces_extended =
            self.features().is_some_and(|features| features.extended_length.is_some());
        announces_extended && command.extended && has_room
    }

    /// In the client role a reset also starts the next handshake.
    fn reset(&mut self) -> Result<(Flight, StatusWord), Unprocessed> {
        self.end_session();
        if !self.is_client {
            return Ok((Flight::new(), StatusWord::OK));
        }
        let (engine, hello) = match &self.credentials {
            Some(credentials) => credentials.start()?,
            None => {
                let (engine, hello) = psk::Client::start(&self.psk)?;
                (Box::new(engine) as _, vec![hello])
            }
        };
        self.session = Session::Running(engine);
        Ok((hello, StatusWord::OK))
    }

    fn end_session(&mut self) {
        self.session = Session::Idle;
        self.application.end_session();
        self.input.clear();
    }

    fn run(&mut self, operation: u8, message: &[u8]) -> Result<(Flight, StatusWord), Unprocessed> {
        if matches!(self.session, Session::Idle) && !self.is_client {
            // As in the applet, a P1 other than zero on the ClientHello selects the test values.
            let test_values = (operation != 0).then(|| self.test_values.clone());
            self.session = Session::Running(match &self.credentials {
                Some(credentials) => credentials.start()?.0,
                None => Box::new(psk::Server::new(&self.psk, test_values)),
            });
            self.work_time = self.handshake_time;
        }
        let engine = match &mut self.session {
            Session::Running(engine) => engine,
            Session::Closed(engine) if operation == ENCRYPT && message == engine::CLOSE_NOTIFY => {
                engine
            }
            _ => return Err(Failure::from("there is no session").into()),
        };
        let is_open = engine.is_open();
        if is_open && operation == ENCRYPT {
            let content = message.len() - 1;
            if content > MAX_CONTENT || content + RECORD_OVERHEAD > self.buffer {
                return Err(Unprocessed::TooLong);
            }
            return Ok((vec![engine.encrypt(message)?], StatusWord::OK));
        }
        if !engine::is_one_record(message) {
            return Err(Unprocessed::TooLong);
        }
        if !is_open {
            let is_published_applet =
                self.buffer == APPLET_BUFFER && self.credentials.is_none() && !self.is_client;
            if is_published_applet
                && message[0] == engine::APPLICATION_DATA
                && message.len() > FINISHED_RECORD
            {
                return Err(Failure::from("the Finished is padded").into());
            }
            let flight = engine.handshake(message)?;
            return Ok((flight, if engine.is_open() { status::OPEN } else { StatusWord::OK }));
        }
        let inner = engine.decrypt(message)?;
        if operation == DECRYPT {
            return Ok((vec![inner], StatusWord::OK));
        }
        let (flight, closes) = self.application.answer(engine.as_mut(), &inner, self.buffer)?;
        if !closes {
            return Ok((flight, StatusWord::OK));
        }
        if let Session::Running(engine) = mem::replace(&mut self.session, Session::Idle) {
            self.session = Session::Closed(engine);
        }
        Ok((flight, status::CLOSED))
    }
}
