//! Loopback peers that send anything: to the USB/IP server, and to either end of TCP and of vpcd.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use cardbridge::{ApduChannel, Endpoint, Options, Reader};
use device_sim::{Config, Simulator, ports};
use secure_msg::stream::{Packet, encode_frame};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};

use super::{open, protocol, steps};

/// The fuzzer's end of a connection. It never waits, and it ends with a reset, so that a million
/// runs leave no ports in use.
pub(super) struct End {
    socket: Option<TcpStream>,
    pub(super) received: Vec<u8>,
    pub(super) saw_clean_end: bool,
    /// A reset shows once, and the next read looks like a clean end.
    is_broken: bool,
}

pub(super) async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

impl End {
    pub(super) async fn connect(address: &str) -> Self {
        Self::new(tokio::net::TcpStream::connect(address).await.unwrap())
    }

    /// The virtual clock may run out before a busy kernel has made the connection.
    pub(super) async fn accept(listener: &TcpListener) -> Option<Self> {
        Some(Self::new(timeout(Duration::from_secs(60), listener.accept()).await.ok()?.ok()?.0))
    }

    fn new(socket: tokio::net::TcpStream) -> Self {
        socket.set_nodelay(true).and_then(|()| socket.set_zero_linger()).unwrap();
        let socket = socket.into_std().ok();
        Self { socket, received: Vec::new(), saw_clean_end: false, is_broken: false }
    }

    /// Returns how much was taken.
    pub(super) fn write(&mut self, bytes: &[u8]) -> usize {
        let written = self.socket.as_ref().map_or(Ok(0), |mut socket| socket.write(bytes));
        self.is_broken |= written.as_ref().is_err_and(|e| e.kind() != ErrorKind::WouldBlock);
        written.unwrap_or(0)
    }

    pub(super) fn read(&mut self) {
        match self.socket.as_ref().map(|mut socket| socket.read_to_end(&mut self.received)) {
            Some(Ok(_)) => self.saw_clean_end |= !self.is_broken,
            Some(Err(cause)) => self.is_broken |= cause.kind() != ErrorKind::WouldBlock,
            None => {}
        }
    }

    pub(super) fn shut_down(&mut self) -> bool {
        self.socket.as_ref().is_some_and(|socket| socket.shutdown(Shutdown::Write).is_ok())
    }

    pub(super) fn reset(&mut self) {
        self.socket = None;
    }

    /// Sends each step as `shape` makes it, and lets as much time pass as the step says.
    async fn play(mut self, input: &[u8], shape: impl Fn(u8, &[u8]) -> Vec<u8>) {
        for (choice, bytes) in steps(input) {
            self.write(&if choice & 7 == 0 { bytes.into() } else { shape(choice, bytes) });
            sleep(Duration::from_millis(1 << (choice >> 4))).await;
            self.read();
        }
    }
}

async fn open_simulator(card: &str) -> Simulator {
    let mut config = Config::with_cards([card, "echo,delay=600"]).unwrap();
    config.open = true;
    Simulator::start(config).await.unwrap()
}

pub(super) async fn usbip(input: &[u8]) {
    let simulator = open_simulator("echo").await;
    let port = ports::usbip(&simulator, "0").await.unwrap();
    let request = |choice: u8, bytes: &[u8]| {
        let Some((&[endpoint, len], data)) = bytes.split_first_chunk() else {
            return [&[1, 0x11, 0x80, 3, 0, 0, 0, 0], &b"1-1"[..], &[0; 29]].concat();
        };
        let (is_unlink, is_in) = (choice & 7 == 1, choice & 8 != 0);
        let (setup, data) = data.split_first_chunk().unwrap_or((&[0; 8], data));
        let len = if is_in { len.into() } else { data.len() as u32 };
        let header = [
            1 + u32::from(is_unlink),
            choice.into(),
            0,
            is_in.into(),
            endpoint.into(),
            len,
            len,
            0,
            0,
            0,
        ];
        let data = if is_in || is_unlink { &[] } else { data };
        [&header.map(u32::to_be_bytes).concat(), &setup[..], data].concat()
    };
    End::connect(port.address()).await.play(input, request).await;
    open_once_free(&simulator).await;
}

/// The reader has yet to see that the last host's socket has closed. The ticks keep the virtual clock
/// from jumping to the opening's deadline meanwhile.
async fn open_once_free(simulator: &Simulator) {
    let ticks = async {
        loop {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        _ = open(simulator) => {}
        () = ticks => {}
    }
}

/// A packet of the byte stream, with a sound length and checksum around any bytes.
fn packet(choice: u8, bytes: &[u8]) -> Vec<u8> {
    let (protocol, mut packet) = (protocol(choice >> 3), Vec::new());
    let mut frame = [bytes, &[0; 10][bytes.len().min(10)..]].concat();
    let len = frame.len() - protocol.header_len();
    match protocol {
        cardbridge::Protocol::Direct => {
            frame[2..4].copy_from_slice(&(len as u16 - 1).to_be_bytes())
        }
        _ => frame[1..5].copy_from_slice(&(len as u32).to_le_bytes()),
    }
    match choice & 7 {
        1 => Packet::ControlRequest(frame).encode(&mut packet),
        2 => Packet::ControlReply(frame).encode(&mut packet),
        3 => encode_frame(protocol, Endpoint::Event, &frame, &mut packet),
        4 | 5 => encode_frame(protocol, Endpoint::Response, &frame, &mut packet),
        _ => encode_frame(protocol, Endpoint::Command, &frame, &mut packet),
    }
    packet
}

pub(super) async fn stream(input: &[u8]) {
    let Some((mode, input)) = input.split_first() else { return };
    if mode & 1 == 0 {
        let simulator = open_simulator("echo").await;
        let port = ports::tcp(&simulator, "0").await.unwrap();
        End::connect(port.address()).await.play(input, packet).await;
        return open_once_free(&simulator).await;
    }
    let (listener, address) = listen().await;
    let host = tokio::spawn(async move {
        let reader =
            Reader::open(&format!("tcp:{address}"), Options::default().allow_plain(true)).await?;
        reader.slot(0)?.connect().await?.exchange(&[0, 0xB0, 0, 0, 0]).await
    });
    if let Some(reader) = End::accept(&listener).await {
        reader.play(input, packet).await;
    }
    drop(host.await.unwrap());
}

pub(super) async fn vpcd(input: &[u8]) {
    let Some((mode, input)) = input.split_first() else { return };
    let message = |_, bytes: &[u8]| [&[0, bytes.len() as u8], bytes].concat();
    if mode & 1 == 0 {
        let slot = open(&open_simulator("tls-se").await).await.slot(mode >> 7).unwrap();
        let (listener, address) = listen().await;
        let fuzzed = async {
            let Some(vpcd) = End::accept(&listener).await else { return };
            vpcd.play(input, message).await;
            // The card must be offered again.
            End::new(listener.accept().await.unwrap().0);
        };
        return tokio::select! {
            () = fuzzed => {}
            end = cardbridge::vpcd::offer(&slot, &address) => panic!("{end}"),
        };
    }
    let simulator = open_simulator("vpcd,listen=0").await;
    let reader = open(&simulator).await;
    let (slot, port) = (reader.slot(0).unwrap(), simulator.card_port(0).unwrap());
    let host = async {
        loop {
            slot.wait_for_card().await.expect("the link stays up");
            let Ok(mut card) = slot.reset().await else { continue };
            let _ = (card.name(), card.exchange(&[0, 0xB0, 0, 0, 0]).await);
        }
    };
    tokio::select! {
        () = End::connect(&port.to_string()).await.play(input, message) => {}
        () = host => {}
    }
}
