//! Hosts on TCP, or on any byte stream, in the serial framing.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use secure_msg::device::Line;
use secure_msg::stream::encode_frame;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;

use super::handle::Share;
use super::host::Host;
use crate::service::admission::Newcomer;
use crate::service::listener::{BASE_RESERVE, Connection, Listener};
use crate::service::origin::Origin;
use crate::{Error, ErrorKind, Result};

/// Hosts that have not proved the key have a lower limit of their own.
const MAX_CONNECTIONS: usize = 2048;
/// No step of an authentication is longer.
const UNAUTHENTICATED_PACKET: usize = 256;
const READ_SIZE: usize = 4096;
/// No more commands are read from a host that leaves this much unread. Below that they are, as a host
/// may be writing one slot's command while it is sent another's answer.
const HIGH_WATER: usize = 1 << 20;
/// A host that leaves this much unread is dropped. It is more than the longest answers of all slots.
const MAX_UNSENT: usize = 18 << 20;

impl Share {
    /// Serves the hosts that connect, each with its own chains. It returns only if the key is the all-zero
    /// one and the port is not on loopback. Dropping it drops the hosts.
    pub async fn serve(&self, listener: TcpListener) -> Error {
        if let Err(error) = self.check_port(&listener) {
            return error;
        }
        let listener = Listener {
            port: listener,
            admission: self.0.admission.clone(),
            max_connections: MAX_CONNECTIONS,
            reserve: &|| BASE_RESERVE + self.0.readers.by_number().len(),
        };
        let handle =
            |Connection { socket, peer, newcomer }| self.serve_host(socket, peer, newcomer);
        match listener.run(handle).await {}
    }

    /// Whether [`serve`](Self::serve) would take this port.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for the all-zero key on a port that other machines can
    /// reach.
    pub fn check_port(&self, listener: &TcpListener) -> Result<()> {
        match listener.local_addr() {
            Ok(local) if local.ip().to_canonical().is_loopback() => Ok(()),
            _ => self.require_secret_key("off loopback"),
        }
    }

    /// Serves one host on a stream of your own, until it leaves or is dropped.
    pub fn serve_stream<S: AsyncRead + AsyncWrite + Send>(
        &self,
        stream: S,
        peer: SocketAddr,
    ) -> impl Future<Output = ()> + use<S> {
        self.serve_host(stream, peer, self.0.admission.admit(Origin::of(Some(peer))))
    }

    fn serve_host<S: AsyncRead + AsyncWrite + Send>(
        &self,
        stream: S,
        peer: SocketAddr,
        newcomer: Newcomer,
    ) -> impl Future<Output = ()> + use<S> {
        let mut host = Host::new(self.0.clone(), peer.to_string(), newcomer);
        async move {
            let end = converse(&mut host, stream).await.err();
            if let Some(cause) = &end {
                tracing::debug!("{peer} is dropped: {cause}");
            }
            host.set_end(end);
        }
    }
}

/// The way to a host, and what is yet to take it.
struct Output<W> {
    stream: W,
    unsent: VecDeque<u8>,
    is_flushed: bool,
}

impl<W: AsyncWrite + Unpin> Output<W> {
    fn has_work(&self) -> bool {
        !self.unsent.is_empty() || !self.is_flushed
    }

    /// A stream such as TLS holds bytes back until it is flushed. Cancel safe.
    async fn send_some(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            self.stream.flush().await?;
            self.is_flushed = true;
            return Ok(());
        }
        let count = self.stream.write(self.unsent.as_slices().0).await?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        self.unsent.drain(..count);
        self.is_flushed = false;
        Ok(())
    }
}

async fn converse(host: &mut Host, stream: impl AsyncRead + AsyncWrite) -> Result<()> {
    let broken = |cause: io::Error| ErrorKind::Disconnected.because("the connection broke", cause);
    let (mut input, stream) = tokio::io::split(stream);
    let mut output = Output { stream, unsent: VecDeque::new(), is_flushed: true };
    let mut line = Line::new(UNAUTHENTICATED_PACKET);
    let mut received = vec![0; READ_SIZE];
    let mut encoded = Vec::new();
    loop {
        let may_be_unsent = if host.is_authenticated() { HIGH_WATER } else { 0 };
        let may_read = host.may_send() && output.unsent.len() <= may_be_unsent;
        tokio::select! {
            biased;
            sent = output.send_some(), if output.has_work() => sent.map_err(broken)?,
            stepped = host.step() => stepped?,
            count = input.read(&mut received), if may_read => match count.map_err(broken)? {
                0 => return Ok(()),
                count => {
                    host.note_bytes(count);
                    line.handle_bytes(&received[..count]);
                }
            },
        }
        loop {
            for (via, endpoint, frame) in host.view.frames.drain(..) {
                encode_frame(via, endpoint, &frame, &mut encoded);
                output.unsent.extend(&encoded);
                encoded.clear();
            }
            if !host.may_send() || !line.is_in_packet() {
                break;
            }
            host.tell_of_cards();
            line.set_limit(if host.is_authenticated() {
                usize::MAX
            } else {
                UNAUTHENTICATED_PACKET
            });
            match line.step(&mut host.link, &mut host.view) {
                Some(bytes) => output.unsent.extend(bytes),
                None if host.view.frames.is_empty() => break,
                None => {}
            }
            host.review();
        }
        if output.unsent.len() > MAX_UNSENT {
            return Err(ErrorKind::TooLong.with("it does not read what it is sent"));
        }
    }
}
