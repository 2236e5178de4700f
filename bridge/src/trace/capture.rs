//! A trace as a pcapng file. It is made from the trace's fields alone, so it holds no secret that
//! the trace has left out.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cardbridge_trace::CCID_NAMES;
use cardbridge_trace::{overwriting, private_file};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::{DataLink, Endianness};
use secure_msg::ccid::{self, Icc, Outcome, kind};
use secure_msg::{Endpoint, hex};

use super::read::{Entries, Frame, bad};
use super::usbmon;
use crate::{Error, ErrorKind, Result};

/// How every pcapng file starts.
const MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// In seconds. A damaged trace may hold any time, and a packet's must fit 64 bits of microseconds.
const LATEST_TIME: u64 = 1 << 32;

/// The capture's interfaces, in the order of their numbers.
#[derive(Clone, Copy)]
enum Interface {
    Usb,
    /// Each packet names the Wireshark dissector that is to read it.
    Tagged,
}

/// The tags before such a packet.
mod tag {
    pub(super) const END: u16 = 0;
    pub(super) const DISSECTOR: u16 = 12;
    pub(super) const PROTOCOL_COLUMN: u16 = 33;
    pub(super) const DIRECTION: u16 = 35;
}

/// A file for Wireshark, with a packet for each frame of a trace and one more for each APDU, or for
/// the data of a frame that carries no CCID.
pub struct Capture {
    writer: PcapNgWriter<BufWriter<File>>,
    path: PathBuf,
    started: Duration,
    /// The readers that have been shown to speak CCID.
    devices: BTreeSet<u8>,
}

impl Capture {
    /// Starts a capture of `trace` that only its owner can read.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage) if the file cannot be made, or exists and is no capture.
    pub fn create(path: &Path, trace: &Entries) -> Result<Self> {
        overwriting::check(path, "pcapng file", |start| start.starts_with(&MAGIC))
            .map_err(|cause| bad(path.display(), cause))?;
        let file = private_file::overwrite(path)
            .map_err(|cause| bad(path.display(), format_args!("cannot be written: {cause}")))?;
        let writer = PcapNgWriter::with_endianness(BufWriter::new(file), Endianness::Little);
        let mut writer = writer.map_err(|cause| unwritten(path, cause))?;
        for link in [DataLink::USB_LINUX_MMAPPED, DataLink::WIRESHARK_UPPER_PDU] {
            writer
                .write_pcapng_block(InterfaceDescriptionBlock::new(link, 0))
                .map_err(|cause| unwritten(path, cause))?;
        }
        let started = Duration::from_secs(trace.started.min(LATEST_TIME));
        Ok(Self { writer, path: path.into(), started, devices: BTreeSet::new() })
    }

    /// Adds the next frame.
    ///
    /// # Errors
    ///
    /// [`Io`](ErrorKind::Io) if the file cannot be written.
    pub fn add(&mut self, frame: &Frame) -> Result<()> {
        let endpoint = if text(frame, "endpoint") == "command" {
            Endpoint::Command
        } else {
            Endpoint::Response
        };
        // Where the data was not recorded, an APDU is its header alone, and a response its status word.
        let field = ["data", "apdu_header", "status"].map(|name| text(frame, name));
        let payload = field
            .into_iter()
            .find(|digits| !digits.is_empty())
            .and_then(|digits| hex::parse(digits).ok());
        let payload = payload.unwrap_or_default();
        let Some(message) = ccid_message(text(frame, "what"), &payload) else {
            return self.add_in_words(frame, &payload);
        };
        let device = (frame.0["reader"].as_u64().unwrap_or_default() % 127) as u8 + 1;
        let is_new_device = self.devices.insert(device);
        if is_new_device {
            for packet in usbmon::enumeration(device) {
                self.write(frame, Interface::Usb, &packet)?;
            }
        }
        self.write(frame, Interface::Usb, &usbmon::bulk(device, endpoint, &message))?;
        let is_apdu = ["apdu", "status"].iter().any(|name| !text(frame, name).is_empty());
        if is_apdu && !payload.is_empty() {
            let direction = u32::from(endpoint != Endpoint::Command).to_be_bytes();
            self.write(
                frame,
                Interface::Tagged,
                &tagged("iso7816", &[(tag::DIRECTION, &direction)], &payload),
            )?;
        }
        Ok(())
    }

    /// Writes out what is left.
    ///
    /// # Errors
    ///
    /// [`Io`](ErrorKind::Io) if the file cannot be written.
    pub fn finish(mut self) -> Result<()> {
        self.writer.get_mut().flush().map_err(|cause| unwritten(&self.path, cause))
    }

    /// Wireshark knows no SpringCore protocol, and its release 4.0 lets no tag fill the column Info. It
    /// shows a syslog message there in every release, so the frame's name goes as one.
    fn add_in_words(&mut self, frame: &Frame, payload: &[u8]) -> Result<()> {
        let [protocol, endpoint, what] =
            ["protocol", "endpoint", "what"].map(|name| text(frame, name));
        let words = format!("{protocol:.20} {endpoint:.20} {what:.200}");
        self.write(frame, Interface::Tagged, &tagged("syslog", &[], words.as_bytes()))?;
        if text(frame, "data").is_empty() {
            return Ok(());
        }
        let column = format!("{protocol} data");
        let packet = tagged("data", &[(tag::PROTOCOL_COLUMN, column.as_bytes())], payload);
        self.write(frame, Interface::Tagged, &packet)
    }

    fn write(&mut self, frame: &Frame, interface: Interface, packet: &[u8]) -> Result<()> {
        let seconds = frame.0["time"].as_f64().unwrap_or_default().clamp(0.0, LATEST_TIME as f64);
        let is_whole = frame.0["data"].is_string();
        let comment = format!(
            "{:.200}{}",
            text(frame, "what"),
            if is_whole { "" } else { " (any data is left out)" }
        );
        let block = EnhancedPacketBlock {
            interface_id: interface as u32,
            timestamp: self.started + Duration::from_secs_f64(seconds),
            original_len: packet.len() as u32,
            data: packet.into(),
            options: vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))],
        };
        self.writer
            .write_pcapng_block(block)
            .map(drop)
            .map_err(|cause| unwritten(&self.path, cause))
    }
}

fn text<'a>(frame: &'a Frame, name: &str) -> &'a str {
    frame.0[name].as_str().unwrap_or_default()
}

/// The message that a trace tells of in words such as `SlotStatus slot 0 seq 4, card active`.
fn ccid_message(what: &str, payload: &[u8]) -> Option<Vec<u8>> {
    let words: Vec<_> = what.split([' ', ',']).filter(|word| !word.is_empty()).collect();
    let [name, "slot", slot, "seq", sequence, ref remark @ ..] = words[..] else { return None };
    let &(kind, _) = CCID_NAMES.iter().find(|(_, known)| *known == name)?;
    let mut message = ccid::Message::new(kind, slot.parse().ok()?, sequence.parse().ok()?, payload);
    if [kind::DATA_BLOCK, kind::SLOT_STATUS].contains(&kind) {
        let (icc, outcome) = match remark {
            ["card", "inactive"] => (Icc::Inactive, Outcome::Done),
            ["card", "absent"] => (Icc::Absent, Outcome::Done),
            ["more", "time"] => (Icc::Active, Outcome::MoreTime),
            ["error", code] => (Icc::Active, Outcome::Failed(u8::from_str_radix(code, 16).ok()?)),
            _ => (Icc::Active, Outcome::Done),
        };
        message.parameters = message.reply(icc, outcome, &[]).parameters;
    }
    message.encode().ok()
}

fn tagged(dissector: &str, tags: &[(u16, &[u8])], payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    for (tag, value) in
        [&[(tag::DISSECTOR, dissector.as_bytes())], tags, &[(tag::END, &[])]].concat()
    {
        let value = &value[..value.len().min(256)];
        let padded = value.len().next_multiple_of(4);
        packet.extend([tag.to_be_bytes(), (padded as u16).to_be_bytes()].concat());
        packet.extend(value.iter().chain(&[0; 3]).take(padded));
    }
    packet.extend(payload);
    packet
}

fn unwritten(path: &Path, cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    ErrorKind::Io.because(format_args!("{}: cannot be written", path.display()), cause)
}
