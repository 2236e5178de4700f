//! Offers a slot to PC/SC programs, as the card of one of vsmartcard's `vpcd` readers.

use std::io;
use std::time::Duration;

use secure_msg::Wiped;
use secure_msg::apdu::StatusWord;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::card::slot::{Card, Slot};
use crate::link::request::PowerMode;
use crate::retry::Goal;
use crate::service::follower::{CardService, Follower, Setback, Streak};
use crate::service::sockets::{acknowledge_now, dial, within};
use crate::{Error, ErrorKind, Result};

const POWER_OFF: u8 = 0;
const POWER_ON: u8 = 1;
const RESET: u8 = 2;
const GET_ATR: u8 = 4;
/// pcscd looks for the card every 400 ms, and kills its programs' handles only if it finds the slot
/// empty. So after each connection the slot stays empty for three such looks.
const ABSENCE: Duration = Duration::from_millis(1200);
/// For a connection, and for the rest of a message that has begun.
const SOCKET_TIME: Duration = Duration::from_secs(5);

/// Keeps `slot` offered to the vpcd at `HOST:PORT`: connected while a card is in, in any starting
/// order. It [claims](crate::Claim) the slot for each connection, and returns only when the reader
/// is closed.
pub async fn offer(slot: &Slot, address: &str) -> Error {
    Follower::new(slot.clone()).run(Offer { slot: slot.number(), address }).await
}

struct Offer<'a> {
    slot: u8,
    address: &'a str,
}

impl CardService for Offer<'_> {
    const GOAL: Goal = Goal::Peer;
    const QUIET_FAILURES: u32 = 0;

    /// The connection closes when the card leaves or is in doubt. The claim ends with it, so the next
    /// program does not find what this one left, such as a PIN presented.
    async fn serve(&mut self, follower: &Follower, streak: &mut Streak) -> Result<(), Setback> {
        let socket = self.connect().await?;
        let outcome = tokio::select! {
            biased;
            () = follower.moved() => Ok(()),
            outcome = self.present(follower, socket) => outcome,
        };
        follower.let_go();
        if outcome.is_ok() {
            streak.reset();
            tracing::info!("slot {}: the card has left", self.slot);
        }
        sleep(ABSENCE).await;
        Ok(outcome?)
    }

    fn report(&mut self, error: Error) {
        tracing::warn!("slot {}: {error}", self.slot);
    }
}

impl Offer<'_> {
    async fn connect(&self) -> Result<TcpStream> {
        let address = self.address;
        dial(address, SOCKET_TIME).await.map_err(|cause| {
            let cure = "install vsmartcard-vpcd and start pcscd; trying on";
            ErrorKind::NotFound
                .with(format!("no vpcd at {address} ({cause}): {cure}"))
                .caused_by(cause)
        })
    }

    async fn present(&self, follower: &Follower, mut socket: TcpStream) -> Result<()> {
        // vpcd leaves a connection in its backlog until pcscd looks at that slot.
        let _ = socket.peek(&mut [0]).await;
        let card = follower.power_on(PowerMode::Keep).await?;
        tracing::info!("slot {}: the card is offered at {}", self.slot, self.address);
        answer(&mut socket, follower, card).await
    }
}

/// vpcd has no way to hear of an error but a closed connection, which it takes for a removal.
async fn answer(socket: &mut TcpStream, follower: &Follower, mut card: Card) -> Result<()> {
    let lost = |cause: io::Error| {
        ErrorKind::Io.with(format!("vpcd has gone ({cause}); trying on")).caused_by(cause)
    };
    loop {
        let reply = match receive(socket).await.map_err(lost)?[..] {
            // It asks all the time, to see whether the card is there.
            [GET_ATR] => card.atr().to_vec(),
            [control @ (POWER_OFF | POWER_ON | RESET)] => {
                match control {
                    POWER_OFF => follower.power_off().await?,
                    POWER_ON => card = follower.power_on(PowerMode::Keep).await?,
                    _ => card = follower.power_on(PowerMode::Reset).await?,
                }
                continue;
            }
            [] | [_] => continue,
            ref apdu => match card.pass_through(apdu).await {
                Ok(answer) => answer,
                Err(error)
                    if matches!(error.kind(), ErrorKind::TooLong | ErrorKind::Usage)
                        && !error.may_have_run() =>
                {
                    tracing::warn!("{error}");
                    StatusWord::WRONG_LENGTH.bytes().into()
                }
                Err(error) => return Err(error),
            },
        };
        let len = u16::try_from(reply.len()).map_err(|_| {
            ErrorKind::TooLong.with("a response is over vpcd's limit of 65535 bytes")
        })?;
        let message = Wiped::from([&len.to_be_bytes(), &Wiped::from(reply)[..]].concat());
        within(SOCKET_TIME, socket.write_all(&message)).await.map_err(lost)?;
    }
}

async fn receive(socket: &mut TcpStream) -> io::Result<Wiped> {
    let mut body = Wiped::from(vec![0; socket.read_u16().await?.into()]);
    // vpcd holds the body back until the length is acknowledged.
    acknowledge_now(socket);
    within(SOCKET_TIME, socket.read_exact(&mut body)).await?;
    Ok(body)
}
