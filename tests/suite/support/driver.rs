//! The driver's end of its socket, without pcscd.

use std::path::Path;

use cardbridge::{ApduChannel, ErrorKind, Response, Result, async_trait};
use cardbridge_driver_socket::{Decoder, Header, reply, request};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

/// One connection for one slot. Dropping it hangs up.
pub(crate) struct DriverSlot {
    socket: UnixStream,
    decoder: Decoder,
    slot: u8,
    insertion: u64,
}

impl DriverSlot {
    pub(crate) async fn connect(path: &Path, slot: u8) -> Self {
        let socket = UnixStream::connect(path).await.unwrap();
        Self { socket, decoder: Decoder::default(), slot, insertion: 0 }
    }

    /// Waits a moment for news, and tells whether a card is in.
    pub(crate) async fn watch(&mut self) -> bool {
        self.insertion = self.ask(request::WATCH, &[]).await.unwrap().0.insertion;
        self.insertion != 0
    }

    /// Returns the ATR.
    pub(crate) async fn power_on(&mut self) -> Result<Vec<u8>> {
        Ok(self.ask(request::POWER_ON, &[]).await?.1)
    }

    async fn ask(&mut self, kind: u8, data: &[u8]) -> Result<(Header, Vec<u8>)> {
        let asked = Header { kind, slot: self.slot, insertion: self.insertion };
        self.socket.write_all(&asked.encode(data)).await.unwrap();
        loop {
            match self.decoder.poll_message().unwrap() {
                Some((header, data)) if header.kind == reply::DONE => {
                    return Ok((header, data.to_vec()));
                }
                Some((header, _)) if header.kind == reply::WAIT => {}
                Some((header, _)) => return Err(ErrorKind::Io.with(format!("{header:02X?}"))),
                None => {
                    let count = self.socket.read(self.decoder.read_buffer()).await.unwrap();
                    self.decoder.handle_read(count).unwrap();
                }
            }
        }
    }
}

#[async_trait]
impl ApduChannel for DriverSlot {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        Ok(Response::parse(self.ask(request::TRANSMIT, apdu).await?.1).unwrap())
    }
}
