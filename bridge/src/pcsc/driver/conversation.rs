//! One connection of the driver: its requests, and the card that it has powered.

use std::io;
use std::pin::pin;
use std::time::Duration;

use cardbridge_driver_socket::{Decoder, Header, reply, request};
use secure_msg::Wiped;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Service;
use super::offered::{OfferedSlot, WATCH_TIME};
use crate::card::slot::Card;
use crate::link::request::PowerMode;
use crate::retry::{Decision, Failure, Goal, Retries};
use crate::service::follower::Follower;
use crate::service::listener::Connection;
use crate::{Error, ErrorKind, Result};

/// How often the driver is told that a slow card is still working.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// pcscd makes a cold reset of a power-off and a power-on. The claim lasts this long, so that nobody else
/// gets the card in between.
const RESET_TIME: Duration = Duration::from_millis(500);
/// How long a program waits for a card that another host has. That host's pcscd keeps it for 5 s after
/// its last program has left.
const WAITING_TIME: Duration = Duration::from_secs(7);

/// What one connection has of its slot's card.
enum CardUse {
    Nothing,
    Powered(Follower),
    /// pcscd powers each card that comes, only to read its ATR, and that must take no card from another
    /// host. So it was given this ATR of a card in other hands, and the first command asks for the card.
    Promised(Follower, Vec<u8>),
    JustPoweredOff(Follower),
}

/// The card that this connection has powered is powered off when it ends.
pub(super) async fn converse(
    service: &Service,
    connection: Connection<UnixListener>,
) -> io::Result<()> {
    let Connection { mut socket, newcomer, .. } = connection;
    let mut decoder = Decoder::default();
    let first = newcomer.unless_dismissed(receive(&mut socket, &mut decoder)).await;
    drop(newcomer);
    let mut next = first.map_err(|_| io::ErrorKind::TimedOut)?;
    let mut card_use = CardUse::Nothing;
    loop {
        let (asked, data) = next?;
        let offered = service.offered(asked.slot);
        let work = answer(service, offered.as_deref(), asked, data, &mut card_use);
        let answer = while_driver_waits(work, &mut socket, &mut decoder, asked).await?;
        let insertion = offered.map_or(0, |offered| offered.shown_insertion());
        let (kind, data) = match answer {
            Ok(data) => (reply::DONE, data),
            Err(error) => {
                tracing::info!("slot {}: {error}", asked.slot);
                (failure_reply(&error, asked, insertion), Vec::new())
            }
        };
        let message = Header { kind, slot: asked.slot, insertion }.encode(&Wiped::from(data));
        socket.write_all(&message).await?;
        drop(message);
        if matches!(card_use, CardUse::JustPoweredOff(_)) {
            let soon = timeout(RESET_TIME, receive(&mut socket, &mut decoder)).await;
            if !matches!(soon, Ok(Ok((Header { kind: request::POWER_ON, .. }, _)))) {
                card_use = CardUse::Nothing;
            }
            if let Ok(soon) = soon {
                next = soon;
                continue;
            }
        }
        next = receive(&mut socket, &mut decoder).await;
    }
}

fn failure_reply(error: &Error, asked: Header, insertion: u64) -> u8 {
    let is_apdu = asked.kind == request::TRANSMIT;
    match error.kind() {
        ErrorKind::Timeout if is_apdu => reply::TIMED_OUT,
        ErrorKind::Busy if is_apdu => reply::FAILED,
        // "No card" would tell the program that its command has not run.
        _ if is_apdu && error.may_have_run() => reply::FAILED,
        _ if insertion != asked.insertion => reply::REMOVED,
        _ => reply::FAILED,
    }
}

async fn answer(
    service: &Service,
    offered: Option<&OfferedSlot>,
    asked: Header,
    data: Wiped,
    card_use: &mut CardUse,
) -> Result<Vec<u8>> {
    let Some(offered) = offered else {
        // pcscd was told of more slots than there are now. They stay empty.
        if asked.kind != request::WATCH {
            return Err(removed());
        }
        sleep(WATCH_TIME).await;
        return Ok(Vec::new());
    };
    let is_current = asked.insertion != 0 && asked.insertion == offered.shown_insertion();
    match (asked.kind, &data[..]) {
        (request::WATCH, _) => offered.watch(asked.insertion).await,
        (request::POWER_OFF, _) => card_use.power_off().await?,
        (request::POWER_ON, _) if is_current => return card_use.power_on(offered).await,
        (request::TRANSMIT, command) if is_current => {
            return card_use.card(offered).await?.pass_through(command).await;
        }
        (request::CHOOSE_PROTOCOL, &[number]) if is_current => {
            card_use.card(offered).await?.choose_protocol(number).await?;
        }
        (request::INSTRUCTION, &[class, code, ref data @ ..]) => {
            return offered.instruct(class, code, data).await;
        }
        (request::ITEM, &[item]) => return Ok(service.item(item).unwrap_or_default().into()),
        (request::FACTS, _) => return Ok(offered.slot.facts().await?.encode()),
        (request::POWER_ON | request::TRANSMIT, _) => return Err(removed()),
        _ => return Err(ErrorKind::Usage.with("the driver's request is malformed")),
    }
    Ok(Vec::new())
}

impl CardUse {
    fn take_follower(&mut self) -> Option<Follower> {
        match std::mem::replace(self, Self::Nothing) {
            Self::Nothing => None,
            Self::Powered(it) | Self::Promised(it, _) | Self::JustPoweredOff(it) => Some(it),
        }
    }

    async fn power_off(&mut self) -> Result<()> {
        if let Some(follower) = self.take_follower() {
            follower.power_off().await?;
            *self = Self::JustPoweredOff(follower);
        }
        Ok(())
    }

    /// Returns the ATR. A reset keeps the claim.
    async fn power_on(&mut self, offered: &OfferedSlot) -> Result<Vec<u8>> {
        let held = self.take_follower().filter(|it| it.insertion() == offered.slot.insertion());
        let follower = held.unwrap_or_else(|| Follower::new(offered.slot.clone()));
        let insertion = follower.insertion();
        let powered = match follower.power_on(PowerMode::ResetIfFree).await {
            Ok(card) => {
                *self = Self::Powered(follower);
                Ok(card.atr().to_vec())
            }
            Err(busy) if busy.kind() == ErrorKind::Busy => {
                match offered.slot.facts().await.ok().and_then(|facts| facts.atr) {
                    Some(atr) => {
                        *self = Self::Promised(follower, atr.clone());
                        Ok(atr)
                    }
                    None => Err(busy),
                }
            }
            Err(error) => Err(error),
        };
        offered.note_power_on(insertion, powered.as_ref().err());
        powered
    }

    async fn card(&mut self, offered: &OfferedSlot) -> Result<Card> {
        match self {
            Self::Powered(follower) => follower.card().ok_or_else(removed),
            Self::Promised(follower, atr) => {
                let card = ask_for_card(follower, atr).await;
                let follower = self.take_follower();
                match (&card, follower) {
                    (Ok(_), Some(follower)) => *self = Self::Powered(follower),
                    // Else each further command of that program would wait as long.
                    _ => offered.show_as_new(),
                }
                card
            }
            Self::Nothing | Self::JustPoweredOff(_) => Err(removed()),
        }
    }
}

async fn ask_for_card(follower: &Follower, promised_atr: &[u8]) -> Result<Card> {
    let mut retries = Retries::new(Goal::HeldCard).until(Instant::now() + WAITING_TIME);
    loop {
        let busy = match follower.power_on(PowerMode::Reset).await {
            Ok(card) if card.atr() != promised_atr => return Err(removed()),
            Err(error) if error.kind() == ErrorKind::Busy => error,
            outcome => return outcome,
        };
        match retries.handle_failure(Failure::of(&busy), Instant::now()) {
            Decision::TryAt(time) => sleep_until(time).await,
            Decision::AwaitRelease | Decision::GiveUp => return Err(busy),
        }
    }
}

fn removed() -> Error {
    ErrorKind::CardRemoved.with("the card was removed")
}

/// Cancel safe.
async fn receive(socket: &mut UnixStream, decoder: &mut Decoder) -> io::Result<(Header, Wiped)> {
    loop {
        if let Some(message) = decoder.poll_message()? {
            return Ok(message);
        }
        let count = socket.read(decoder.read_buffer()).await?;
        decoder.handle_read(count)?;
    }
}

/// Does `work`, and tells the driver meanwhile that its request is still in hand.
///
/// A driver that has hung up has told its program of a failure. So the socket is looked at first, and a
/// command that has waited out a stall of this service does not run.
async fn while_driver_waits<T>(
    work: impl Future<Output = T>,
    socket: &mut UnixStream,
    decoder: &mut Decoder,
    asked: Header,
) -> io::Result<T> {
    let mut work = pin!(work);
    // A request that comes early is kept for its turn, and no more is read.
    let mut has_sent_more = false;
    loop {
        tokio::select! {
            biased;
            count = socket.read(decoder.read_buffer()), if !has_sent_more => {
                decoder.handle_read(count?)?;
                has_sent_more = true;
            }
            answer = timeout(HEARTBEAT, &mut work) => match answer {
                Ok(answer) => return Ok(answer),
                Err(_) => socket.write_all(&Header { kind: reply::WAIT, ..asked }.encode(&[])).await?,
            },
        }
    }
}
