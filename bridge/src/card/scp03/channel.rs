//! Opening a secure channel, and the APDUs inside it.

use async_trait::async_trait;
use secure_msg::Wiped;
use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::exchange::Dialect;
use secure_msg::scp03::{Greeting, KeySet, Level, Session, instruction, option};
use zeroize::Zeroizing;

use super::domain::{protocols_in, require_ok, select};
use super::options::{ChannelOptions, Keys};
use crate::card::channel::{ApduChannel, encode, follow};
use crate::error::Answer;
use crate::error::Cause;
use crate::system::random;
use crate::{Error, ErrorKind, Remedy, Result, Retry};

const LOCK_OUT: &str = "It was not tried again: 32 failures in a row delete the key set";

/// A card behind SCP03, used as a card is. A failed check or a cancelled call ends the channel.
pub struct SecureChannel<C> {
    card: C,
    session: Option<Session>,
    pub(super) keys: KeySet,
    is_for_tls_se: bool,
    greeting: Greeting,
    extended: bool,
    /// If the card answered the last command with a bare `6Cxx`: that command with the new Le.
    forbidden_repeat: Option<Zeroizing<Vec<u8>>>,
}

impl<C: ApduChannel> SecureChannel<C> {
    /// Selects the application and authenticates. It costs the card one attempt at most.
    ///
    /// # Errors
    ///
    /// [`KeyRefused`](crate::ErrorKind::KeyRefused) for wrong keys,
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if the card lacks SCP03 or the level,
    /// [`Card`](crate::ErrorKind::Card) if it refuses a step, or any error of
    /// [`transmit`](crate::ApduChannel::transmit).
    pub async fn open(mut card: C, options: &ChannelOptions) -> Result<Self> {
        let protocols = protocols_in(&select(&mut card, options.aid.as_deref()).await?);
        if !protocols.contains(&3)
            && let Some(&other) = protocols.first()
        {
            return Err(other_protocol(other));
        }
        let challenge = &random::<16>()?[..options.mac_len];
        let first =
            Command::new([0x80, instruction::INITIALIZE_UPDATE, options.version, 0], challenge);
        // The card counts an unfinished authentication as a failure, so from here on a retry costs.
        let spent = |error: Error| error.with_retry(Retry::Harmful);
        let response = match card.exchange(&encode(first.with_short_le(0))?).await {
            Err(unsent) if !unsent.may_have_run() => return Err(unsent),
            response => response.map_err(spent)?,
        };
        let greeting = read_greeting(response, options.mac_len).map_err(spent)?;
        let keys = match &options.keys {
            Keys::Set(keys) => keys.clone(),
            Keys::Master(master) => KeySet::diversified(master, &greeting.context),
        };
        let version = greeting.version;
        let refused = || {
            ErrorKind::KeyRefused.with(format!(
                "these are not the card's SCP03 keys of version {version}. {LOCK_OUT}"
            ))
        };
        let level = options.level;
        let (mut session, second) =
            greeting.answer_at(level, &keys, challenge).map_err(|_| refused())?;
        check_level(level, greeting.options).map_err(spent)?;
        session.cipher_empty_data(false);
        // The card's cryptogram has proved the keys, so a refusal now has another cause.
        let response = card.transmit(&second).await.map_err(spent)?;
        let verb = if level == Level::FULL {
            "finish the authentication".into()
        } else {
            format!("take level {level}, as a YubiKey takes only 33")
        };
        require_ok(&verb, response).map_err(spent)?;
        Ok(Self {
            card,
            session: Some(session),
            keys,
            greeting,
            extended: options.extended,
            is_for_tls_se: options.is_for_tls_se,
            forbidden_repeat: None,
        })
    }

    /// The version of the key set in use.
    pub fn version(&self) -> u8 {
        self.greeting.version
    }

    /// What the card's keys are diversified with.
    pub fn context(&self) -> &[u8; 10] {
        &self.greeting.context
    }

    /// Sends the parts of one protected command, and gathers its protected response.
    async fn send_chain(&mut self, parts: &[Wiped]) -> Result<Response> {
        let (last, earlier) = parts.split_last().expect("a protected command has a MAC at least");
        for part in earlier {
            let response = self.card.transmit(part).await?;
            if response != StatusWord::OK.into() {
                let status = response.status;
                let message =
                    format!("the card answered {status} in a chain; the SCP03 session is over");
                return Err(ErrorKind::Card.with(message).answered(Answer::Card(status)));
            }
        }
        follow(&mut self.card, Dialect::Scp03, last).await
    }
}

#[async_trait]
impl<C: ApduChannel> ApduChannel for SecureChannel<C> {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        // A loop around this channel that knows nothing of SCP03 must not run a command twice either.
        let forbidden_repeat = self.forbidden_repeat.take();
        if forbidden_repeat.is_some_and(|repeat| *repeat == apdu) {
            let message = "the card's 6Cxx has no R-MAC, so it is no reason to repeat a command";
            return Err(ErrorKind::Card.with(message).with_retry(Retry::Harmful).after_sending());
        }
        let over = || ErrorKind::Integrity.with("the SCP03 session is over: open a new one");
        let unfit = |cause| ErrorKind::Usage.because("the APDU cannot go in SCP03", cause);
        let session = self.session.as_mut().ok_or_else(over)?;
        let command = Command::parse(apdu).map_err(unfit)?;
        if command.header[0] & 0x43 != 0 {
            return Err(ErrorKind::Usage.with(
                "the APDU's class names another logical channel, and an SCP03 session belongs to \
                 channel 0",
            ));
        }
        let parts = session.wrap(&command, self.extended).map_err(unfit)?;
        // At a level with no cipher they hold the command's data as it is.
        let parts: Vec<_> = parts.into_iter().map(Wiped::from).collect();
        // The session is put back only once the answer has passed its check. So a failure or a
        // cancelled call leaves the channel closed.
        let mut session = self.session.take().ok_or_else(over)?;
        let sealed = self.send_chain(&parts).await?;
        let opened = match sealed.status.bytes() {
            [0x9F, _] if self.is_for_tls_se && sealed.data.is_empty() => {
                Err(secure_msg::Error::NotSealed)
            }
            _ => session.open_response(sealed),
        };
        let response = opened.map_err(|cause| {
            ErrorKind::Integrity
                .with("the card's response has a bad R-MAC or none; the SCP03 session is over")
                .caused_by(cause)
                .after_sending()
        })?;
        self.session = Some(session);
        if let [0x6C, le] = response.status.bytes() {
            self.forbidden_repeat = encode(command.with_short_le(le)).ok();
        }
        Ok(response)
    }

    /// `transmit` has gathered the whole response already, and a `6Cxx` may be forged.
    async fn exchange(&mut self, apdu: &[u8]) -> Result<Response> {
        // A caller of this method has no loop of its own, so it means every command that it sends.
        self.forbidden_repeat = None;
        self.transmit(apdu).await
    }
}

fn read_greeting(response: Response, mac_len: usize) -> Result<Greeting> {
    let other_size =
        |what: String| ErrorKind::Unsupported.with(what).with_remedy(Remedy::ChangeMacSize);
    let status = response.status;
    match status {
        StatusWord::WRONG_LENGTH => {
            return Err(other_size(format!(
                "the card takes no challenge of {mac_len} bytes ({status})"
            ))
            .answered(Answer::Card(status)));
        }
        StatusWord::UNKNOWN_INSTRUCTION => {
            let message = format!(
                "the card has no SCP03 ({status}); it may speak SCP11, which cardbridge lacks"
            );
            return Err(ErrorKind::Card.with(message).answered(Answer::Card(status)));
        }
        _ => {}
    }
    let data = require_ok("start SCP03", response)?;
    Greeting::parse(&data, mac_len).map_err(|cause| match data.get(11..13) {
        Some(&[protocol @ (1 | 2), _]) => other_protocol(protocol),
        Some(&[3, options]) if (options & option::S16 != 0) != (mac_len == 16) => {
            other_size(format!("the card does not use MACs of {mac_len} bytes"))
        }
        _ => ErrorKind::Card.because("the card's answer to INITIALIZE UPDATE is wrong", cause),
    })
}

fn other_protocol(number: u8) -> Error {
    ErrorKind::Unsupported
        .with(format!("the card speaks SCP{number:02X}, which cardbridge lacks: it has only SCP03"))
}

/// The card's `i` byte is not authenticated, so it is never a reason to step down unasked.
fn check_level(level: Level, options: u8) -> Result<()> {
    if level.fits(options) {
        return Ok(());
    }
    let lacks = if options & option::RESPONSE_MAC == 0 {
        "an R-MAC on its responses"
    } else {
        "ciphered responses"
    };
    let best = Level::best_for(options);
    let message = format!(
        "the keys are right, but the card lacks {lacks} (i = {options:02X}), which level {level} \
         needs; its best level is {best}"
    );
    Err(ErrorKind::Unsupported
        .with(message)
        .with_cause(Cause::LevelNotOffered)
        .with_remedy(Remedy::ChooseLevel))
}
