//! A connection to the service. Every wait on it has an end, so that it cannot stall pcscd.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cardbridge_driver_socket::{Decoder, Header, reply};
use socket2::{Domain, SockAddr, Socket, Type};

/// The service speaks every second while a card works. A machine that swaps may miss some seconds.
const SILENCE: Duration = Duration::from_secs(10);
const WRITE_TIME: Duration = Duration::from_secs(2);
/// How often a wait looks whether its caller still wants the answer.
const GLANCE: Duration = Duration::from_millis(200);

pub(crate) struct Service {
    path: PathBuf,
    connection: Option<Connection>,
}

struct Connection {
    socket: Socket,
    decoder: Decoder,
}

pub(crate) enum NoAnswer {
    /// The service does not have the request.
    NotSent(io::Error),
    /// The service may have acted on it. It starts no request once this driver has hung up.
    Lost,
    NoLongerWanted,
}

impl Service {
    pub(crate) fn new(path: &Path) -> Self {
        Self { path: path.into(), connection: None }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Sends a request once. Without an answer it hangs up, and the next goes on a new connection.
    pub(crate) fn ask(
        &mut self,
        request: Header,
        data: &[u8],
        is_wanted: impl Fn() -> bool,
    ) -> Result<(Header, Vec<u8>), NoAnswer> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().map_err(NoAnswer::NotSent)?,
        };
        connection.socket.write_all(&request.encode(data)).map_err(NoAnswer::NotSent)?;
        let mut last_heard = Instant::now();
        loop {
            match connection.receive().map_err(|_| NoAnswer::Lost)? {
                Some((Header { kind: reply::WAIT, .. }, _)) => last_heard = Instant::now(),
                Some(answer) => {
                    self.connection = Some(connection);
                    return Ok(answer);
                }
                None if last_heard.elapsed() >= SILENCE => return Err(NoAnswer::Lost),
                None if !is_wanted() => return Err(NoAnswer::NoLongerWanted),
                None => {}
            }
        }
    }

    /// The service then powers off the card that was powered on this connection.
    pub(crate) fn hang_up(&mut self) {
        self.connection = None;
    }

    fn connect(&self) -> io::Result<Connection> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // On a Unix socket the time for writing bounds the wait for a connection too.
        socket.set_write_timeout(Some(WRITE_TIME))?;
        socket.set_read_timeout(Some(GLANCE))?;
        socket.connect(&SockAddr::unix(&self.path)?)?;
        Ok(Connection { socket, decoder: Decoder::default() })
    }
}

impl Connection {
    /// `None` if nothing has come for a moment.
    fn receive(&mut self) -> io::Result<Option<(Header, Vec<u8>)>> {
        use io::ErrorKind::{Interrupted, TimedOut, WouldBlock};
        loop {
            if let Some((header, data)) = self.decoder.poll_message()? {
                return Ok(Some((header, data.to_vec())));
            }
            match self.socket.read(self.decoder.read_buffer()) {
                Err(error) if matches!(error.kind(), Interrupted | TimedOut | WouldBlock) => {
                    return Ok(None);
                }
                read => self.decoder.handle_read(read?)?,
            }
        }
    }
}
