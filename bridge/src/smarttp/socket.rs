//! One session's socket, in a task of its own, so that a slow peer holds up no other.

use std::io;
use std::time::Duration;

use secure_msg::smarttp::host::Order;
use secure_msg::smarttp::{MAX_DATA, SessionId};
use secure_msg::{Wiped, WipedQueue};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::error_page::{ErrorPage, Trouble};
use super::filter::RequestFilter;
use crate::printable;
use crate::service::sockets::{dial, within};

/// How long a peer has to take our last bytes, and then to close its side.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// A connection to a browser, which has a filter, or to a server.
pub(super) struct Socket {
    stream: TcpStream,
    pub(super) filter: Option<RequestFilter>,
    /// What has been read, and may go to the card.
    unread: WipedQueue,
    /// What is left to send of a `100 Continue`. The host sends that, so that it works with any card.
    interim: &'static [u8],
    has_written: bool,
}

/// What a socket's task is told.
pub(super) enum Instruction {
    Card(Order),
    /// The host ends the session for this cause.
    Abort(ErrorPage),
}

/// What has come of waiting for a peer's bytes.
pub(super) enum Filled {
    /// There is something for the card.
    Data,
    Ended,
    Refused(ErrorPage),
}

/// What a socket's task tells.
pub(super) enum News {
    Done,
    Received(Wiped),
    Ended(Result<(), String>),
}

/// News, with its session and that session's serial number: a card may use a reference again.
pub(super) type Report = (SessionId, u64, News);

/// The two channels between a socket's task and the sessions.
pub(super) struct Tether {
    pub(super) session: SessionId,
    pub(super) serial: u64,
    pub(super) instructions: mpsc::Receiver<Instruction>,
    pub(super) reports: mpsc::Sender<Report>,
    /// How long the peer may take to connect, to send its next bytes, or to take ours. This is timed
    /// here, so that neither a busy card nor another session can stretch it.
    pub(super) silence: Duration,
}

impl Tether {
    async fn report(&self, outcome: News) {
        let _ = self.reports.send((self.session, self.serial, outcome)).await;
    }

    /// Connects to a server, and then serves the session.
    pub(super) async fn dial(self, host: String, port: u16) {
        match dial((host, port), self.silence).await {
            Ok(stream) => {
                self.report(News::Done).await;
                self.serve(Socket::new(stream, None)).await;
            }
            Err(cause) => self.report(News::Ended(Err(format!("cannot connect: {cause}")))).await,
        }
    }

    pub(super) async fn serve(mut self, mut socket: Socket) {
        let mut is_reading = false;
        let failure = loop {
            let instruction = tokio::select! {
                biased;
                instruction = self.instructions.recv() => instruction,
                read = socket.read_within(self.silence), if is_reading => match read {
                    Ok(Some(data)) => {
                        is_reading = false;
                        self.report(News::Received(data)).await;
                        continue;
                    }
                    Ok(None) => {
                        self.report(News::Ended(Ok(()))).await;
                        // A browser that only shut its own side must not take this for the end of the answer.
                        return socket.abort(&bad_gateway("SmartTP has no half-close: keep the connection open".into())).await;
                    }
                    Err(page) => break page,
                },
            };
            match instruction {
                Some(Instruction::Card(Order::Receive)) => is_reading = true,
                Some(Instruction::Card(Order::Send(data))) => {
                    is_reading = false;
                    match within(self.silence, socket.write(&data)).await {
                        Ok(()) => self.report(News::Done).await,
                        Err(cause) => break broken(cause),
                    }
                }
                Some(Instruction::Card(Order::Close(data))) => {
                    return socket.close_within(self.silence, &data).await;
                }
                // A card that names the cause has framed its answer so that a browser sees where it stops.
                Some(Instruction::Card(Order::Fail(cause)))
                    if !cause.is_empty() && socket.has_written =>
                {
                    return socket.close(&[]).await;
                }
                Some(Instruction::Card(Order::Fail(cause))) => {
                    return socket.abort(&bad_gateway(card_failure(&cause))).await;
                }
                Some(Instruction::Abort(page)) => return socket.abort(&page).await,
                Some(Instruction::Card(_)) | None => return,
            }
        };
        self.report(News::Ended(Err(failure.cause.clone()))).await;
        socket.abort(&failure).await;
    }
}

impl Socket {
    pub(super) fn new(stream: TcpStream, filter: Option<RequestFilter>) -> Self {
        // Every end but `close` is then a reset, so no peer takes a part of an answer for the whole.
        let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
        Self { stream, filter, unread: WipedQueue::default(), interim: &[], has_written: false }
    }

    /// Waits until there is something for the card, or until there will be no more. Cancel safe.
    pub(super) async fn fill(&mut self) -> Filled {
        self.try_fill().await.unwrap_or_else(Filled::Refused)
    }

    async fn try_fill(&mut self) -> Result<Filled, ErrorPage> {
        while self.unread.is_empty() {
            let mut buffer = Wiped::from(vec![0; 16 * MAX_DATA]);
            let count = self.stream.read(&mut buffer).await.map_err(broken)?;
            match &mut self.filter {
                _ if count == 0 => return Ok(Filled::Ended),
                Some(filter) => filter.pass(&buffer[..count], &mut self.unread)?,
                None => self.unread.push(&buffer[..count]),
            }
        }
        if self.filter.as_mut().is_some_and(RequestFilter::poll_continue) {
            self.interim = CONTINUE;
        }
        self.stream.write_all_buf(&mut self.interim).await.map_err(broken)?;
        Ok(Filled::Data)
    }

    /// The data of one PDU. Cancel safe.
    async fn read_within(&mut self, time: Duration) -> Result<Option<Wiped>, ErrorPage> {
        // A browser that has sent a whole request has nothing more to say.
        let owes_bytes = self.filter.as_ref().is_none_or(RequestFilter::is_in_request);
        let filled = match owes_bytes {
            true => timeout(time, self.fill()).await.map_err(|_| bad_gateway(silent_for(time)))?,
            false => self.fill().await,
        };
        match filled {
            Filled::Data => {}
            Filled::Ended => return Ok(None),
            Filled::Refused(page) => return Err(page),
        }
        let len = self.unread.len().min(MAX_DATA);
        let data = Wiped::from(self.unread[..len].to_vec());
        self.unread.discard(len);
        Ok(Some(data))
    }

    async fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.has_written |= !data.is_empty();
        self.stream.write_all(data).await
    }

    /// Tells a browser of a failure. If its answer has begun, or for a server, the connection is reset.
    pub(super) async fn abort(self, page: &ErrorPage) {
        if let Some(filter) = &self.filter
            && !self.has_written
        {
            let response = page.response(filter.format);
            self.close(response.as_bytes()).await;
        }
    }

    pub(super) async fn close(self, last: &[u8]) {
        self.close_within(CLOSE_TIMEOUT, last).await;
    }

    /// The peer has `time` to take the last bytes.
    async fn close_within(mut self, time: Duration, last: &[u8]) {
        if within(time, self.write(last)).await.is_ok() {
            let _ = SockRef::from(&self.stream).set_linger(None);
            let _ = self.stream.shutdown().await;
            // To close with bytes unread would reset the connection, and the peer could lose ours.
            let _ =
                timeout(CLOSE_TIMEOUT, tokio::io::copy(&mut self.stream, &mut tokio::io::sink()))
                    .await;
        }
    }
}

/// The card's own words for a failure, as a sentence for the log.
pub(super) fn card_failure(cause: &[u8]) -> String {
    match cause {
        [] => "the card ended the session with an error".into(),
        _ => format!("the card says: {}", printable(cause)),
    }
}

fn bad_gateway(cause: String) -> ErrorPage {
    ErrorPage::bad_gateway(Trouble::Failure, cause)
}

fn broken(cause: io::Error) -> ErrorPage {
    bad_gateway(format!("the connection failed: {cause}"))
}

pub(super) fn silent_for(time: Duration) -> String {
    format!("the session was silent for {} s", time.as_secs_f32())
}
