//! Both protocols on one byte stream.

use std::io;

use secure_msg::stream::{self, Decoder, Packet, QUIET};
use secure_msg::{Endpoint, Protocol};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::device::Input;
use crate::firmware::Bus;
use crate::{Connection, Simulator};

/// Serves one host until either side leaves.
pub(super) async fn serve(
    simulator: &Simulator,
    mut line: impl AsyncRead + AsyncWrite + Unpin,
    is_noisy: bool,
) -> io::Result<()> {
    let mut connection = simulator.attach(Bus { seals_ccid: true, notifies: false }).await;
    let mut decoder = Decoder::default();
    let (mut received, mut to_send) = (vec![0; 16 * 1024], Vec::new());
    loop {
        tokio::select! {
            biased;
            frame = connection.read() => {
                let Some(frame) = frame else { return Ok(()) };
                stream::encode_frame(frame.protocol, frame.endpoint, &frame.bytes, &mut to_send);
            }
            count = line.read(&mut received) => {
                match count? {
                    0 => return Ok(()),
                    count => decoder.handle_bytes(&received[..count]),
                }
            }
            () = async { tokio::time::sleep(QUIET).await }, if is_noisy && !decoder.is_empty() => {
                decoder.resynchronise();
            }
        }
        deliver(&mut decoder, is_noisy, &mut connection, &mut to_send).await;
        line.write_all(&to_send).await?;
        to_send.clear();
    }
}

async fn deliver(
    decoder: &mut Decoder,
    is_noisy: bool,
    connection: &mut Connection,
    to_send: &mut Vec<u8>,
) {
    while let Some(packet) = if is_noisy {
        decoder.poll_packet_in_noise().map(Ok)
    } else {
        decoder.poll_packet().transpose()
    } {
        let input = match packet {
            // The firmware judges a Direct frame's PCB itself.
            Ok(Packet::Frame(protocol @ Protocol::Direct, _, frame))
            | Ok(Packet::Frame(protocol, Endpoint::Command, frame)) => {
                Input::Bytes(protocol, frame)
            }
            Ok(Packet::ControlRequest(request)) => {
                let is_set_configuration = request[0] == stream::SET_CONFIGURATION[0];
                let mut reply = vec![0; 10];
                (reply[0], reply[9]) = (request[0], if is_set_configuration { 0x01 } else { 0xFF });
                Packet::ControlReply(reply).encode(to_send);
                if !is_set_configuration {
                    continue;
                }
                Input::Notify(request[9] & 1 != 0)
            }
            Ok(_) => Input::Garbled(Protocol::Ccid),
            Err(garbled) => {
                decoder.skip(garbled.len);
                Input::Garbled(garbled.protocol)
            }
        };
        connection.send(input).await;
    }
}
