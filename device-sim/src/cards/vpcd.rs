//! A card that runs elsewhere (jCardSim, vicc), reached by vsmartcard's vpcd protocol.
//!
//! The simulator plays vpcd's part. A message is a 2-byte length and a body, and the card is in
//! the slot for as long as its connection lasts.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use secure_msg::Wiped;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::Action;
use super::Reply;
use crate::spec::Options;
use crate::{Error, ports};

const POWER_OFF: u8 = 0x00;
const POWER_ON: u8 = 0x01;
const GET_ATR: u8 = 0x04;
const RETRY: Duration = Duration::from_millis(250);
/// A card that takes longer counts as pulled. After 120 s a host would end the whole session.
const CARD_TIMEOUT: Duration = Duration::from_secs(100);

type Job = (Action, oneshot::Sender<Vec<u8>>);

pub(super) enum Address {
    Listen(String),
    Connect(String),
}

impl Address {
    pub(super) fn from_options(options: &mut Options<'_>) -> Result<Self, String> {
        match (options.text("listen")?, options.text("connect")?) {
            (Some(address), None) => Ok(Self::Listen(address.into())),
            (None, Some(address)) => Ok(Self::Connect(ports::with_host(address))),
            _ => Err("give either listen=ADDR or connect=ADDR".into()),
        }
    }
}

pub(super) struct Remote {
    jobs: mpsc::Sender<Job>,
    pub(super) port: Option<SocketAddr>,
    task: AbortHandle,
}

enum Source {
    Listener(TcpListener),
    Peer(String),
}

impl Remote {
    pub(super) async fn start(
        address: Address,
        slot: u8,
        movements: mpsc::Sender<(u8, bool)>,
    ) -> Result<Self, Error> {
        let (source, port) = match address {
            Address::Listen(address) => {
                let (listener, port) = ports::bind(&address).await?;
                (Source::Listener(listener), Some(port))
            }
            Address::Connect(address) => (Source::Peer(address), None),
        };
        let (jobs, mut queue) = mpsc::channel(4);
        let report = async move |present| _ = movements.send((slot, present)).await;
        let task = tokio::spawn(async move {
            loop {
                if let Ok(socket) = source.next_card().await {
                    // What was asked of the card before this one must not reach this one.
                    while queue.try_recv().is_ok() {}
                    report(true).await;
                    if let Err(error) = drive(socket, &mut queue).await {
                        tracing::info!("the card of slot {slot} left: {error}");
                    }
                    report(false).await;
                }
                sleep(RETRY).await;
            }
        });
        Ok(Self { jobs, port, task: task.abort_handle() })
    }

    pub(super) fn run(&self, action: Action) -> impl Future<Output = Reply> + use<> {
        let (answer, reply) = oneshot::channel();
        let _ = self.jobs.try_send((action, answer));
        async { reply.await.ok() }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Source {
    async fn next_card(&self) -> io::Result<TcpStream> {
        match self {
            Self::Listener(listener) => Ok(listener.accept().await?.0),
            Self::Peer(address) => TcpStream::connect(address).await,
        }
    }
}

async fn drive(mut socket: TcpStream, jobs: &mut mpsc::Receiver<Job>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    loop {
        let (action, answer) = tokio::select! {
            Some(job) = jobs.recv() => job,
            unasked = socket.read_u8() => return unasked.and(Err(io::Error::other("it spoke unasked"))),
        };
        // vpcd cannot carry it; dropping `answer` makes the card mute for this command.
        if matches!(&action, Action::Transmit(apdu) if apdu.len() > u16::MAX.into()) {
            continue;
        }
        let _ = answer.send(timeout(CARD_TIMEOUT, perform(&mut socket, action)).await??);
    }
}

async fn perform(socket: &mut TcpStream, action: Action) -> io::Result<Vec<u8>> {
    let message = |body: &[u8]| [&(body.len() as u16).to_be_bytes(), body].concat();
    let request = match action {
        Action::PowerOff => return socket.write_all(&message(&[POWER_OFF])).await.map(|()| vec![]),
        Action::PowerOn => [message(&[POWER_ON]), message(&[GET_ATR])].concat(),
        Action::Transmit(apdu) => message(&apdu),
    };
    socket.write_all(&Wiped::from(request)).await?;
    let mut reply = vec![0; socket.read_u16().await?.into()];
    // A card that writes length and body apart waits for this acknowledgement.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&*socket).set_tcp_quickack(true)?;
    socket.read_exact(&mut reply).await?;
    Ok(reply)
}
