//! A connection to the service. Every wait on it is short, so that it cannot stall pcscd.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cardbridge_driver_socket::{Decoder, Header, reply};
use socket2::{Domain, SockAddr, Socket, Type};

/// The service speaks every second while a card works.
const SILENCE: Duration = Duration::from_secs(3);

pub(crate) struct Service {
    path: PathBuf,
    connection: Option<Connection>,
}

struct Connection {
    socket: Socket,
    decoder: Decoder,
}

impl Service {
    pub(crate) fn new(path: &Path) -> Self {
        Self { path: path.into(), connection: None }
    }

    /// Sends a request once. After a failure the next one goes on a new connection.
    pub(crate) fn ask(&mut self, request: Header, data: &[u8]) -> io::Result<(Header, Vec<u8>)> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        connection.socket.write_all(&request.encode(data))?;
        loop {
            let (answer, data) = connection.receive()?;
            if answer.kind != reply::WAIT {
                self.connection = Some(connection);
                return Ok((answer, data));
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
        socket.set_write_timeout(Some(SILENCE))?;
        socket.set_read_timeout(Some(SILENCE))?;
        socket.connect(&SockAddr::unix(&self.path)?)?;
        Ok(Connection { socket, decoder: Decoder::default() })
    }
}

impl Connection {
    fn receive(&mut self) -> io::Result<(Header, Vec<u8>)> {
        loop {
            if let Some((header, data)) = self.decoder.poll_message()? {
                return Ok((header, data.to_vec()));
            }
            match self.socket.read(self.decoder.read_buffer()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => self.decoder.handle_read(read?)?,
            }
        }
    }
}
