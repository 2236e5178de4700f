//! Recognises a serial server in telnet mode by the options that it offers at the start (RFC 854).
//!
//! Such a server doubles each byte `FF`, and takes the host's for commands. Sealed frames would then
//! fail at random, as if the key were wrong.

use crate::{Error, ErrorKind, Retry};

/// "Interpret as command".
const IAC: u8 = 0xFF;
const WILL: u8 = 0xFB;
const DONT: u8 = 0xFE;
const BINARY: u8 = 0x00;
/// Servers offer no option past RFC 2217's control of a COM port.
const COM_PORT: u8 = 0x2C;

/// Watches the bytes that come before a connection's first frame.
#[derive(Clone, Copy, Default)]
pub(super) struct TelnetWatch {
    state: State,
    /// Noise on a raw line is mostly `FF`, `FE` and `00`, so one offer of that option proves nothing.
    has_seen_binary: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    AwaitIac,
    AwaitVerb,
    AwaitOption,
    /// A frame has begun, and its bytes may be anything.
    Raw,
}

impl TelnetWatch {
    /// Fails once the bytes are telnet's.
    pub(super) fn handle_bytes(
        &mut self,
        bytes: &[u8],
        starts_frame: impl Fn(u8) -> bool,
    ) -> Result<(), Error> {
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (State::Raw, _) => break,
                (_, IAC) => State::AwaitVerb,
                (State::AwaitVerb, WILL..=DONT) => State::AwaitOption,
                (State::AwaitOption, BINARY) if !self.has_seen_binary => {
                    self.has_seen_binary = true;
                    State::AwaitIac
                }
                (State::AwaitOption, BINARY..=COM_PORT) => return Err(telnet_mode()),
                _ if starts_frame(byte) => State::Raw,
                _ => State::AwaitIac,
            };
        }
        Ok(())
    }

    /// Whether the next bytes may yet show that those so far were telnet's.
    pub(super) fn may_be_in_offer(&self) -> bool {
        match self.state {
            State::AwaitIac => self.has_seen_binary,
            State::AwaitVerb | State::AwaitOption => true,
            State::Raw => false,
        }
    }
}

fn telnet_mode() -> Error {
    let message = "the port is in telnet mode, and must be raw: set the serial server to raw TCP, \
                   with neither telnet nor RFC 2217";
    ErrorKind::Protocol.with(message).with_retry(Retry::Useless)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_telnet(bytes: &[u8]) -> bool {
        let mut watch = TelnetWatch::default();
        bytes.chunks(1).any(|byte| watch.handle_bytes(byte, |byte| byte == 0x16).is_err())
    }

    #[test]
    fn offers_are_found_however_they_are_cut_and_after_a_banner() {
        assert!(is_telnet(b"\xFF\xFB\x03"));
        assert!(is_telnet(b"\xFF\xFD\x00\xFF\xFB\x00"));
        assert!(is_telnet(b"port 1\r\n\xFF\xFD\x2C"));
    }

    #[test]
    fn noise_and_the_bytes_of_a_frame_are_no_offers() {
        assert!(!is_telnet(b"\xFF\xFE\x00\xFF\xFE\xFF\xFC\xF0"));
        assert!(!is_telnet(b"\x16\x80\xFF\xFB\x03"));
    }
}
