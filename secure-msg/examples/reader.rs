//! The smallest reader: Direct over TCP, with authentication, PING, PING_EVENT and ECHO.
//!
//! `Firmware` is what goes into a device. `main` stands in for its UART and its random generator.
//!
//! Run it, then: `CARDBRIDGE_KEY=00000000000000000000000000000000 cardbridge --reader tcp:ADDRESS conform`

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use secure_msg::auth::{self, AwaitAnswer};
use secure_msg::direct::{Message, Status, class, protocol};
use secure_msg::stream::{self, Decoder, Packet};
use secure_msg::{Endpoint, Error, Key, KeyIndex, Protocol, Role, Session};

const KEY: [u8; 16] = [0; 16];

#[derive(Default)]
struct Firmware {
    challenge: Option<AwaitAnswer>,
    session: Option<Session>,
    to_send: Vec<u8>,
}

impl Firmware {
    fn handle_frame(&mut self, wire: &[u8], nonce: [u8; 16]) -> Result<(), Error> {
        if self.run(wire, nonce).is_ok() {
            return Ok(());
        }
        // One answer for every failure, in plain, with the keys gone.
        self.challenge = None;
        self.session = None;
        self.send(Message::response(class::PROTOCOL, Status::PROTOCOL, &[]))
    }

    fn run(&mut self, wire: &[u8], nonce: [u8; 16]) -> Result<(), Error> {
        Protocol::Direct.check_frame(Endpoint::Command, wire)?;
        let starts_anew =
            |m: Message<'_>| (m.class, m.code) == (class::PROTOCOL, protocol::AUTHENTICATE);
        if Message::parse(wire).is_ok_and(starts_anew) {
            self.session = None;
        }
        let plain = match &mut self.session {
            Some(session) => session.open(Endpoint::Command, wire)?,
            None => wire.to_vec(),
        };
        let Message { class, code, data, .. } = Message::parse(&plain)?;
        let waiting = self.challenge.take();
        let mut respond = |status, data: &[u8]| self.send(Message::response(class, status, data));
        match (class, code) {
            (class::PROTOCOL, protocol::AUTHENTICATE) if data == auth::request(KeyIndex::User) => {
                let (waiting, challenge) = AwaitAnswer::new(&Key::new(KEY), nonce);
                respond(Status::FOLLOWING, &challenge)?;
                self.challenge = Some(waiting);
            }
            (class::PROTOCOL, protocol::AUTHENTICATE) => respond(Status::BAD_PARAMETERS, &[])?,
            (class::PROTOCOL, protocol::FOLLOWING) => {
                match waiting.ok_or(Error::NoSession)?.handle_answer(data) {
                    Ok((keys, proof)) => {
                        respond(Status::DONE, &proof)?;
                        self.session = Some(Session::new(Protocol::Direct, Role::Device, &keys));
                    }
                    Err(_) => respond(Status::AUTHENTICATION, &[])?,
                }
            }
            (class::PROTOCOL, protocol::PING) => respond(Status::DONE, &[])?,
            (class::PROTOCOL, protocol::PING_EVENT) => {
                respond(Status::DONE, &[])?;
                self.send(Message::event(class, code, &[]))?;
            }
            (class::PROTOCOL, _) => respond(Status::UNKNOWN_INSTRUCTION, &[])?,
            (class::ECHO, _) => respond(Status(code), data)?,
            _ => respond(Status::UNKNOWN_CLASS, &[])?,
        }
        Ok(())
    }

    fn send(&mut self, message: Message<'_>) -> Result<(), Error> {
        let mut frame = message.encode()?;
        if let Some(session) = &mut self.session {
            frame = session.seal(message.endpoint, &frame)?;
        }
        stream::encode_frame(Protocol::Direct, message.endpoint, &frame, &mut self.to_send);
        Ok(())
    }
}

fn serve(mut line: TcpStream) -> io::Result<()> {
    let mut firmware = Firmware::default();
    let mut decoder = Decoder::default();
    let mut bytes = [0; 1024];
    while let count @ 1.. = line.read(&mut bytes)? {
        decoder.handle_bytes(&bytes[..count]);
        while let Some(packet) = decoder.poll_packet_in_noise() {
            if let Packet::Frame(Protocol::Direct, _, wire) = packet {
                let mut nonce = [0; 16];
                getrandom::fill(&mut nonce).map_err(|cause| io::Error::other(cause.to_string()))?;
                firmware.handle_frame(&wire, nonce).map_err(io::Error::other)?;
            }
        }
        line.write_all(&std::mem::take(&mut firmware.to_send))?;
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening on {}", listener.local_addr()?);
    for line in listener.incoming() {
        if let Err(cause) = serve(line?) {
            eprintln!("the host is gone: {cause}");
        }
    }
    Ok(())
}
