//! Debian's pcscd, and a card of our own in vpcd's reader.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};

use secure_msg::apdu::Command;
use secure_msg::hex::Hex;

use super::bench::wait_until;
use super::cards::built_in;
use super::process::{Process, program, run};

pub(crate) fn pcscd() -> Process {
    pcscd_with("")
}

pub(crate) fn pcscd_with(options: &str) -> Process {
    let is_private = ["CARDBRIDGE_PRIVATE_PCSCD", "CARDBRIDGE_IN_RIG"].map(std::env::var_os);
    assert!(is_private.iter().any(Option::is_some), "run this with tests/rig/pcscd");
    Process::start(&mut program(&format!("pcscd --foreground {options}")))
}

pub(crate) fn wait_for_card(reader: u8, is_in: bool) {
    wait_until("pcscd sees the change", || {
        (run(program(&format!("opensc-tool -r {reader} --atr"))).code == 0) == is_in
    });
}

/// A built-in card that speaks to vpcd with nothing of the bridge between. It leaves when dropped.
pub(crate) struct VpcdCard {
    socket: TcpStream,
    heard: Arc<Mutex<Vec<String>>>,
}

impl VpcdCard {
    pub(crate) fn insert(reader: u8, description: &str) -> Self {
        let mut connected = None;
        wait_until("vpcd listens", || {
            connected = TcpStream::connect(("127.0.0.1", 35963 + u16::from(reader))).ok();
            connected.is_some()
        });
        let this = Self { socket: connected.unwrap(), heard: Arc::default() };
        let (mut socket, heard, mut card) =
            (this.socket.try_clone().unwrap(), this.heard.clone(), built_in(description));
        std::thread::spawn(move || -> std::io::Result<()> {
            let atr = card.power_on();
            loop {
                let mut len = [0; 2];
                socket.read_exact(&mut len)?;
                let mut body = vec![0; u16::from_be_bytes(len).into()];
                socket.read_exact(&mut body)?;
                let answer = match body[..] {
                    [4] => atr.clone(),
                    [_] => {
                        card.power_on();
                        heard.lock().unwrap().push("reset".into());
                        continue;
                    }
                    _ => {
                        heard.lock().unwrap().push(Hex(&body).to_string());
                        card.process(&Command::parse(&body).unwrap()).into_bytes()
                    }
                };
                socket.write_all(&[&(answer.len() as u16).to_be_bytes()[..], &answer].concat())?;
            }
        });
        wait_until("pcscd has the card", || {
            let readers = run(program("opensc-tool --list-readers")).out;
            readers
                .lines()
                .any(|line| line.starts_with(&reader.to_string()) && line.contains("Yes"))
        });
        this
    }

    /// The APDUs since the last call, with `reset` wherever the card was reset between two.
    pub(crate) fn take_heard(&self) -> String {
        let mut heard = std::mem::take(&mut *self.heard.lock().unwrap());
        heard.dedup_by(|one, other| one == other && one == "reset");
        heard.join(" ").trim_start_matches("reset ").trim_end_matches(" reset").into()
    }
}

impl Drop for VpcdCard {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

/// A program that holds a shared PC/SC handle, and sends each APDU that it is given on it.
pub(crate) struct Handle(Process);

impl Handle {
    pub(crate) fn command(reader: &str) -> std::process::Command {
        let mut command = program("perl -MChipcard::PCSC -e");
        command.args([HOLD_A_HANDLE, reader]);
        command
    }

    pub(crate) fn start(mut command: std::process::Command) -> Self {
        Self(Process::start(&mut command))
    }

    pub(crate) fn open(reader: &str) -> Self {
        Self::start(Self::command(reader))
    }

    /// The answer, or PC/SC's error. A line that starts with `control` goes by SCardControl.
    pub(crate) fn send(&mut self, apdu: &str) -> String {
        self.0.send(format!("{apdu}\n").as_bytes());
        self.0.out.next_line().unwrap_or_else(|| self.0.err.rest())
    }
}

/// Sends each line of its input on one PC/SC handle, and goes on after an error.
const HOLD_A_HANDLE: &str = r#"
    $| = 1;
    $card = Chipcard::PCSC::Card->new(Chipcard::PCSC->new, shift, $Chipcard::PCSC::SCARD_SHARE_SHARED) or die;
    while (<STDIN>) {
        chomp;
        $is_control = s/^control //;
        $bytes = Chipcard::PCSC::ascii_to_array($_);
        $answer = $is_control ? $card->Control(0x42000001, $bytes) : $card->Transmit($bytes);
        print $answer ? Chipcard::PCSC::array_to_ascii($answer) : $Chipcard::PCSC::errno, "\n";
    }
"#;
