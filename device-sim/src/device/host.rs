//! The reader's host: the bytes that it sends, and the frames on their way to and from it.

use std::future::pending;

use cardbridge_runtime::Instant;
use secure_msg::ble::MAX_BLUEZ_WRITE;
use secure_msg::{Endpoint, Protocol, Reassembler, Wiped};
use tokio::sync::mpsc;

use super::Device;
use crate::diagnosis::Damage;
use crate::firmware::PROTOCOLS;
use crate::line::Cut;
use crate::{Bus, Frame};

#[derive(Debug)]
pub(crate) enum Input {
    Bytes(Protocol, Vec<u8>),
    /// The port's own framing found a frame damaged.
    Garbled(Protocol),
    /// The port has refused to start CCID, for the last byte of the request.
    BadStart,
    /// Turns CCID's slot-change notifications on or off.
    Notify(bool),
    /// Forgets the part of a command that has come so far.
    Flush(Protocol),
    /// The host has reset the USB device.
    BusReset,
}

#[derive(Debug)]
pub(crate) struct Host {
    input: mpsc::Receiver<Input>,
    output: mpsc::Sender<Frame>,
    partial: [Reassembler; 2],
}

impl Host {
    pub(crate) fn new(input: mpsc::Receiver<Input>, output: mpsc::Sender<Frame>) -> Self {
        Self { input, output, partial: PROTOCOLS.map(Reassembler::new) }
    }
}

impl Device {
    pub(super) fn handle_input(&mut self, input: Input) {
        match input {
            Input::Bytes(protocol, bytes) => self.handle_bytes(protocol, &Wiped::from(bytes)),
            Input::Garbled(protocol) => self.refuse(protocol, Damage::Framing),
            Input::Flush(protocol) => {
                if let Some(host) = &mut self.host {
                    host.partial[protocol as usize].clear();
                }
            }
            Input::BadStart => self
                .witness
                .diagnose(|diagnosis| diagnosis.handle_damage(Protocol::Ccid, Damage::StartByte)),
            Input::BusReset => self.firmware.handle_bus_reset(),
            Input::Notify(on) => self.firmware.handle_notify(on),
        }
    }

    fn handle_bytes(&mut self, protocol: Protocol, bytes: &[u8]) {
        let habits = self.firmware.habits;
        let is_ble = self.firmware.bus == Bus::Ble;
        if is_ble && *self.shown.is_asleep.borrow() {
            return;
        }
        if habits.sleep.is_some_and(|sleep| sleep.heeds_keep_alive) {
            self.last_use = Instant::now();
        }
        // A write of the longest size that reaches a BlueZ peripheral counts as a full one.
        let must_end_frame = is_ble && habits.wants_whole_writes && bytes.len() < MAX_BLUEZ_WRITE;
        let mut unread = bytes;
        while let Some(host) = &mut self.host {
            let partial = &mut host.partial[protocol as usize];
            partial.handle_fragment(std::mem::take(&mut unread));
            match partial.poll_frame() {
                Ok(Some(bytes)) => {
                    self.send(Frame { protocol, endpoint: Endpoint::Command, bytes })
                }
                Ok(None) if must_end_frame && !partial.is_empty() => {
                    partial.clear();
                    self.refuse(protocol, Damage::ShortWrite);
                }
                Ok(None) => return,
                Err(_) => self.refuse(protocol, Damage::Framing),
            }
        }
    }

    fn refuse(&mut self, protocol: Protocol, damage: Damage) {
        self.witness.diagnose(|diagnosis| diagnosis.handle_damage(protocol, damage));
        self.firmware.handle_garbled(protocol);
    }

    pub(super) fn send(&mut self, frame: Frame) {
        if self.host.is_some() {
            match self.line.send(frame) {
                Ok(()) => {}
                Err(Cut) => self.drop_host(),
            }
        }
        while let Some(frame) = self.line.poll() {
            self.deliver(frame);
        }
    }

    pub(super) fn deliver(&mut self, frame: Frame) {
        if frame.endpoint == Endpoint::Command {
            self.firmware.handle_command(frame.protocol, &Wiped::from(frame.bytes));
        } else if let Some(host) = &self.host {
            let sent = host.output.try_send(frame);
            if sent.is_err() {
                self.drop_host();
            }
        }
    }

    pub(super) fn drop_host(&mut self) {
        self.host = None;
        self.line.clear();
        self.work.clear();
        self.firmware.handle_detach();
    }
}

pub(super) async fn next_input(host: &mut Option<Host>) -> Option<Input> {
    match host {
        Some(host) => host.input.recv().await,
        None => pending().await,
    }
}
