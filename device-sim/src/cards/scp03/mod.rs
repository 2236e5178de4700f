//! A GlobalPlatform security domain with SCP03, in front of one application.

mod make;
mod store;

use std::mem;
use std::time::Duration;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::atr::Atr;
use secure_msg::scp03::{AwaitHost, CHAINING, KeySet, Session, instruction};

use super::Card;
use super::secret_buffer::SecretBuffer;
use crate::random;
use crate::spec::Options;
use make::Make;
use store::{NOT_FOUND, Store};

const SELECT: u8 = 0xA4;
const GET_RESPONSE: u8 = 0xC0;
const SECURE: u8 = 0x04;
const ECHO_AID: &[u8] = b"\xF0echo";
const LOCKED: StatusWord = StatusWord(0x6283);
/// The shortest start of an AID that selects: its RID.
const MIN_AID: usize = 5;
const MAX_COMMAND: usize = 65_535;

pub(super) struct Domain {
    make: Make,
    store: Store,
    application: Box<dyn Card>,
    is_in_application: bool,
    /// For replaying a recording.
    fixed_challenge: Option<Vec<u8>>,
    channel: Channel,
    chained: SecretBuffer,
    unsent: Option<Response>,
}

#[derive(Default)]
enum Channel {
    #[default]
    Closed,
    Greeted(u8, Box<AwaitHost>, KeySet),
    Open(Box<Session>, KeySet),
}

impl Domain {
    pub(super) fn new(
        application: Box<dyn Card>,
        options: &mut Options<'_>,
    ) -> Result<Self, String> {
        let store = Store::from_options(options)?;
        let fixed_challenge = options.bytes("challenge")?;
        Ok(Self {
            make: Make::from_options(options)?,
            store,
            application,
            is_in_application: false,
            fixed_challenge,
            channel: Channel::Closed,
            chained: SecretBuffer::default(),
            unsent: None,
        })
    }

    /// An authentication that was begun and not finished is a failure.
    fn close(&mut self) {
        if let Channel::Greeted(version, ..) = mem::take(&mut self.channel) {
            self.store.note_failure(version);
        }
        self.chained.clear();
    }

    fn plain(&mut self, command: &Command<'_>) -> Response {
        self.close();
        match command.header[1] {
            SELECT
                if self.make.aid.starts_with(command.data)
                    && !(1..MIN_AID).contains(&command.data.len()) =>
            {
                self.is_in_application = false;
                Response::new(
                    self.make.fci(),
                    if self.make.is_locked { LOCKED } else { StatusWord::OK },
                )
            }
            SELECT => {
                let response = self.application.process(command);
                self.is_in_application = response.status == StatusWord::OK;
                response
            }
            instruction::INITIALIZE_UPDATE => {
                self.greet(command.header[2], command.data).unwrap_or_else(Into::into)
            }
            instruction::GET_DATA if !self.is_in_application => {
                self.store.get_data(command, &self.make)
            }
            _ => StatusWord::NOT_ALLOWED.into(),
        }
    }

    fn greet(&mut self, version: u8, host_challenge: &[u8]) -> Result<Response, StatusWord> {
        let (version, keys) = self.store.find(version).ok_or(NOT_FOUND)?;
        match self.make.protocol {
            2 => {
                return Ok(Response::new(
                    [&self.store.context[..], &[version, 2], &random::<16>()].concat(),
                    StatusWord::OK,
                ));
            }
            3 if self.make.takes_challenge(host_challenge.len()) => {}
            3 => return Err(StatusWord::WRONG_LENGTH),
            _ => return Err(StatusWord::UNKNOWN_INSTRUCTION),
        }
        let fresh = random::<16>();
        let challenge =
            self.fixed_challenge.as_deref().unwrap_or(&fresh[..host_challenge.len().min(16)]);
        let (waiting, mut greeting) =
            AwaitHost::new(&keys, version, self.store.context, host_challenge, challenge)
                .map_err(|_| StatusWord::WRONG_LENGTH)?;
        greeting.options = self.make.options.unwrap_or(greeting.options);
        self.channel = Channel::Greeted(version, Box::new(waiting), keys);
        Ok(Response::new(greeting.encode(), StatusWord::OK))
    }

    fn secure(&mut self, command: &Command<'_>) -> Response {
        match mem::take(&mut self.channel) {
            Channel::Greeted(version, waiting, keys) => {
                match waiting.handle_command_at(&self.make.levels(), command) {
                    Ok(session) => {
                        self.store.note_success(version);
                        self.channel = Channel::Open(Box::new(session), keys);
                        StatusWord::OK.into()
                    }
                    Err(_) => {
                        self.store.note_failure(version);
                        StatusWord::NOT_ALLOWED.into()
                    }
                }
            }
            Channel::Open(mut session, keys) => {
                let Ok(data) = session.open_command(command) else {
                    return StatusWord::NOT_ALLOWED.into();
                };
                // A session belongs to one logical channel, and Amendment D has no cipher on empty data.
                let has_ciphered_nothing = session.level().ciphers_commands()
                    && data.is_empty()
                    && command.data.len() > 16;
                if command.header[0] & 0x03 != 0 || (self.make.is_strict && has_ciphered_nothing) {
                    return StatusWord::NOT_ALLOWED.into();
                }
                let mut inner = Command::new(command.header, &data);
                inner.header[0] &= !SECURE;
                if inner.header[1] == SELECT {
                    return session.seal_response(&self.plain(&inner));
                }
                let mut response = self.run(&inner, &keys);
                if self.make.is_strict && command.le.is_none() && !self.is_in_application {
                    response.data.clear();
                }
                let response = session.seal_response(&response);
                self.channel = Channel::Open(session, keys);
                response
            }
            Channel::Closed => StatusWord::NOT_ALLOWED.into(),
        }
    }

    fn run(&mut self, command: &Command<'_>, keys: &KeySet) -> Response {
        match command.header {
            _ if self.is_in_application => self.run_application(*command),
            [_, instruction::GET_DATA, ..] => self.store.get_data(command, &self.make),
            [0x80, instruction::PUT_KEY, replaced, 0x81] => {
                self.store.put(replaced, command.data, keys, &self.make)
            }
            [0x80, instruction::DELETE, 0, may_be_last] => {
                self.store.delete(command.data, may_be_last == 1 || self.make.is_strict).into()
            }
            // So that there is something to talk to without a second SELECT.
            _ => EchoApplication.process(command),
        }
    }

    /// `61xx` and Le belong to the protected APDU, so the application's own are settled here.
    fn run_application(&mut self, command: Command<'_>) -> Response {
        let response = self.application.process(&command);
        match response.status.bytes() {
            [0x6C, le] => self.application.process(&command.with_short_le(le)),
            [0x61, le] => self.application.process(&Command::get_response(0, le)),
            _ => response,
        }
    }

    fn next_part(&mut self, mut response: Response, size: usize) -> Response {
        if response.data.len() <= size {
            return response;
        }
        let rest = response.data.split_off(size);
        let announced = StatusWord::new(0x61, rest.len().min(256) as u8);
        self.unsent = Some(Response::new(rest, response.status));
        Response::new(response.data, announced)
    }
}

impl Card for Domain {
    fn power_on(&mut self) -> Vec<u8> {
        self.close();
        self.is_in_application = false;
        self.unsent = None;
        self.application.power_on()
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        let [class, code, ..] = command.header;
        let response = match self.unsent.take() {
            Some(rest) if code == GET_RESPONSE && class & SECURE == 0 => {
                return self.next_part(rest, command.le.unwrap_or(256));
            }
            _ if class & SECURE == 0 => self.plain(command),
            _ if self.chained.len() + command.data.len() > MAX_COMMAND => {
                self.close();
                StatusWord::WRONG_LENGTH.into()
            }
            _ => {
                self.chained.extend_from_slice(command.data);
                if class & CHAINING != 0 {
                    return StatusWord::OK.into();
                }
                let data = mem::take(&mut self.chained);
                let mut whole = *command;
                whole.data = &data;
                self.secure(&whole)
            }
        };
        self.next_part(response, if command.extended { 32_768 } else { 256 })
    }

    fn work_time(&mut self) -> Duration {
        self.application.work_time()
    }
}

/// Returns a command's data. INS `02` gives P1 and P2 as its status instead, or for zeros `6A82`.
pub(super) struct EchoApplication;

impl Card for EchoApplication {
    fn power_on(&mut self) -> Vec<u8> {
        Atr::build(true, b"scp03").expect("the name is short")
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        match command.header[1] {
            SELECT if command.data == ECHO_AID => StatusWord::OK.into(),
            0x02 if command.header[2..] != [0, 0] => {
                StatusWord::new(command.header[2], command.header[3]).into()
            }
            SELECT | 0x02 => StatusWord::NOT_FOUND.into(),
            _ => Response::new(command.data.into(), StatusWord::OK),
        }
    }
}
