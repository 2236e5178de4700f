//! Noise on a serial line, in both directions.

use std::io::Write;

use cardbridge::ApduChannel;
use secure_msg::stream::{Decoder, Packet, encode_frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_serial::{SerialPort, SerialStream};

use crate::support::cards::journalled_with;
use crate::support::process::{Process, cardbridge, ours, run};
use crate::support::{ZERO_KEY, echo, keyed};

const NOISES: [&[u8]; 3] =
    [b"boot 1.2\r\n", b"\x16\x00\x00\xFF\xFF a frame that never ends", b"\xCD\x02\x16\x16"];

#[test]
fn noise_on_a_serial_line_is_skipped() {
    let mut sim = Process::start(&mut ours("cardbridge-sim", "--pty --card echo"));
    let path = sim.listening();
    for noise in NOISES {
        std::fs::OpenOptions::new().write(true).open(&path).unwrap().write_all(noise).unwrap();
        let mut command = cardbridge(&format!(
            "--reader serial:{path}@115200 --protocol direct apdu 8001000001AA"
        ));
        command.env("CARDBRIDGE_KEY", ZERO_KEY);
        assert_eq!(run(command).ok(), "AA9000\n");
    }
}

#[tokio::test]
async fn noise_before_each_of_the_readers_frames_is_skipped() {
    let (mut line, hosts_end) = SerialStream::pair().unwrap();
    let mut reader = journalled_with(|_| ()).await.0.connect().await;
    tokio::spawn(async move {
        let (mut decoder, mut noises) = (Decoder::default(), NOISES.into_iter().cycle());
        loop {
            tokio::select! {
                Ok(byte) = line.read_u8() => decoder.handle_bytes(&[byte]),
                Some(frame) = reader.read() => {
                    let mut bytes = noises.next().unwrap().to_vec();
                    encode_frame(frame.protocol, frame.endpoint, &frame.bytes, &mut bytes);
                    AsyncWriteExt::write_all(&mut line, &bytes).await.unwrap();
                }
            }
            if let Ok(Some(Packet::Frame(protocol, _, command))) = decoder.poll_packet() {
                reader.write(protocol, command).await;
            }
        }
    });
    let selector = format!("serial:{}", hosts_end.name().unwrap());
    let host = cardbridge::Reader::open(&selector, keyed()).await.unwrap();
    let mut card = host.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(card.transmit(&echo(b"clear")).await.unwrap().data, b"clear");
}
