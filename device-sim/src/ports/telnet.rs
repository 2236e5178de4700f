//! A serial server in telnet mode (RFC 854) between the host and the reader.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, duplex, split};
use tokio::net::TcpStream;

use super::stream;
use crate::{Bus, Simulator};

/// "Interpret as command". As data it is sent twice.
const IAC: u8 = 0xFF;
const WILL: u8 = 0xFB;
const DO: u8 = 0xFD;
const DONT: u8 = 0xFE;
const BINARY: u8 = 0x00;
const ECHO: u8 = 0x01;
const SUPPRESS_GO_AHEAD: u8 = 0x03;
const GREETING: [[u8; 3]; 4] =
    [[IAC, WILL, SUPPRESS_GO_AHEAD], [IAC, WILL, ECHO], [IAC, DONT, ECHO], [IAC, DO, BINARY]];

/// Serves one host until either side leaves.
pub(super) async fn serve(
    simulator: &Simulator,
    mut socket: TcpStream,
    bus: Bus,
) -> io::Result<()> {
    socket.write_all(GREETING.as_flattened()).await?;
    let (from_host, to_host) = socket.split();
    let (servers_end, readers_end) = duplex(4096);
    let (from_reader, to_reader) = split(servers_end);
    tokio::select! {
        end = stream::serve(simulator, readers_end, bus) => end,
        end = drop_commands(BufReader::new(from_host), to_reader) => end,
        end = escape(from_reader, to_host) => end,
    }
}

async fn drop_commands(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    loop {
        match from.read_u8().await? {
            IAC => match from.read_u8().await? {
                IAC => to.write_u8(IAC).await?,
                WILL..=DONT => {
                    let _option = from.read_u8().await?;
                }
                _ => {}
            },
            data => to.write_u8(data).await?,
        }
    }
}

async fn escape(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut received = [0; 4096];
    while let count @ 1.. = from.read(&mut received).await? {
        let parts: Vec<_> = received[..count].split(|&byte| byte == IAC).collect();
        to.write_all(&parts.join(&[IAC, IAC][..])).await?;
    }
    Ok(())
}
