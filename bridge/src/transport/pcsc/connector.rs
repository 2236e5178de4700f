//! An ordinary PC/SC reader, made to look like a CCID reader with one slot.

use std::sync::mpsc as blocking;
use std::time::Duration;

use async_trait::async_trait;
use secure_msg::ccid::{Icc, Message, Outcome, kind};
use secure_msg::{Endpoint, Protocol};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use zeroize::Zeroizing;

use super::codes::Code;
use super::search::{is_springcore, off_thread};
use super::worker::Worker;
use crate::system::lock;
use crate::transport::interface::{Capabilities, Connector, Fragment, Transport};
use crate::{ErrorKind, Result};

/// How often a slow card gets more time.
const TICK: Duration = Duration::from_millis(200);
/// PC/SC would wait without end for another program's transaction.
const TRANSACTION_TIME: Duration = Duration::from_secs(10);

/// Part of a reader's name; after the first connection, all of it.
pub(crate) struct Pcsc(std::sync::Mutex<String>);

impl Pcsc {
    pub(crate) fn new(wanted: &str) -> Self {
        Self(std::sync::Mutex::new(wanted.into()))
    }
}

#[async_trait]
impl Connector for Pcsc {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let wanted = lock(&self.0).clone();
        let worker = off_thread(move || Worker::find(&wanted)).await?;
        let name = worker.name();
        lock(&self.0).clone_from(&name);
        let (commands, queue) = blocking::channel();
        let (sink, fragments) = mpsc::channel(16);
        std::thread::Builder::new()
            .spawn(move || worker.run(&queue, &sink))
            .map_err(|cause| ErrorKind::Io.because("cannot start a thread", cause))?;
        Ok(Box::new(PcscTransport {
            name,
            commands: Some(commands),
            fragments,
            extension: None,
            power_on_deadline: None,
        }))
    }
}

struct PcscTransport {
    name: String,
    commands: Option<blocking::Sender<Zeroizing<Vec<u8>>>>,
    fragments: mpsc::Receiver<Result<Fragment>>,
    extension: Option<TimeExtension>,
    power_on_deadline: Option<Instant>,
}

/// The next request for more time. PC/SC hides those of a card, so this transport makes them up.
struct TimeExtension {
    frame: Vec<u8>,
    due: Instant,
}

#[async_trait]
impl Transport for PcscTransport {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            direct: false,
            seals_ccid: false,
            ordinary: true,
            passes_instructions: is_springcore(&self.name),
            slot_count: Some(1),
            name: Some(self.name.clone()),
            ..Capabilities::default()
        }
    }

    async fn write(&mut self, _: Protocol, bytes: &[u8]) -> Result<()> {
        let more_time = Message::parse(bytes)
            .and_then(|m| m.reply(Icc::Active, Outcome::MoreTime, &[]).encode());
        self.extension =
            more_time.ok().map(|frame| TimeExtension { frame, due: Instant::now() + TICK });
        self.power_on_deadline =
            (bytes.first() == Some(&kind::POWER_ON)).then(|| Instant::now() + TRANSACTION_TIME);
        // If the worker has gone, `read` tells why.
        if let Some(commands) = &self.commands {
            let _ = commands.send(bytes.to_vec().into());
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<Fragment> {
        let received = match &mut self.extension {
            None => self.fragments.recv().await,
            Some(TimeExtension { frame, due }) => match timeout_at(*due, self.fragments.recv())
                .await
            {
                Ok(received) => received,
                Err(_)
                    if self
                        .power_on_deadline
                        .is_some_and(|deadline| deadline <= Instant::now()) =>
                {
                    return Err(ErrorKind::Busy
                        .with("the card is held by another program, in a PC/SC transaction"));
                }
                Err(_) => {
                    *due = Instant::now() + TICK;
                    return Ok(Fragment::new(Protocol::Ccid, Endpoint::Response, frame.clone()));
                }
            },
        };
        let fragment = received.unwrap_or(Err(Code::SERVICE_STOPPED.into_error()))?;
        if fragment.endpoint == Endpoint::Response {
            self.extension = None;
        }
        Ok(fragment)
    }

    async fn close(&mut self) {
        self.commands = None;
        while self.fragments.recv().await.is_some() {}
    }
}
