//! A TLS client played by a simulated client card, for tests on a virtual clock.

use device_sim::Card;
use secure_msg::apdu::{Command, Response};
use secure_msg::tls_se::{Operation, Transfer, status};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::cards::built_in;

pub(crate) struct CardClient<S> {
    card: Box<dyn Card>,
    pub(crate) stream: S,
    /// All that it has sent.
    pub(crate) sent: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> CardClient<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { card: built_in("tls-se,role=client"), stream, sent: Vec::new() }
    }

    pub(crate) async fn handshake(&mut self) -> Option<()> {
        let mut output = self.transfer(Operation::Process, &[]);
        while output.status != status::OPEN {
            self.send(&output.data).await?;
            let record = self.receive().await?;
            output = self.transfer(Operation::Process, &record);
            if output.status.bytes()[0] != 0x90 {
                return None;
            }
        }
        self.send(&output.data).await
    }

    pub(crate) fn transfer(&mut self, operation: Operation, message: &[u8]) -> Response {
        let mut transfer = Transfer::new(operation, message);
        loop {
            let response = self.card.process(&Command::parse(transfer.command()).unwrap());
            if let Some(output) = transfer.handle_response(response).unwrap() {
                return output.response;
            }
        }
    }

    pub(crate) async fn send(&mut self, bytes: &[u8]) -> Option<()> {
        self.sent.extend(bytes);
        self.stream.write_all(bytes).await.ok()
    }

    pub(crate) async fn receive(&mut self) -> Option<Vec<u8>> {
        let mut record = vec![0; 5];
        self.stream.read_exact(&mut record).await.ok()?;
        record.resize(5 + usize::from(u16::from_be_bytes([record[3], record[4]])), 0);
        self.stream.read_exact(&mut record[5..]).await.ok()?;
        Some(record)
    }
}
