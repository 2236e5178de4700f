//! A reader on a serial line, 8N1.

use std::time::Duration;

use async_trait::async_trait;
use tokio_serial::{ClearBuffer, SerialPort, SerialPortBuilderExt};

use super::interface::{Connector, Transport};
use super::line::find_reader;
use super::settings::TransportSettings;
use super::stream::{Medium, Stream};
use crate::{ErrorKind, Result};

pub(crate) struct Serial {
    timeout: Duration,
    path: String,
    baud: u32,
}

impl Serial {
    pub(crate) fn new(name: &str, settings: &TransportSettings) -> Result<Self> {
        let (path, baud) = name.rsplit_once('@').unwrap_or((name, "38400"));
        // The driver adds the prefix that ports above COM9 need, so one that the user wrote must go.
        let path = if cfg!(windows) {
            path.trim_start_matches(r"\\.\").trim_end_matches(':')
        } else {
            path
        };
        match baud.parse() {
            Ok(baud @ 1..) if !path.is_empty() => {
                Ok(Self { path: path.into(), baud, timeout: settings.timeout })
            }
            _ => Err(ErrorKind::Usage.with("write serial:PATH or serial:PATH@BAUD")),
        }
    }
}

#[async_trait]
impl Connector for Serial {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let builder = tokio_serial::new(&self.path, self.baud);
        // A pseudo-terminal would stay locked after a host that was killed.
        #[cfg(unix)]
        let builder = builder.exclusive(!self.path.starts_with("/dev/pts/"));
        let line = builder.open_native_async().map_err(|cause| {
            let (kind, cure) = match cause.kind() {
                tokio_serial::ErrorKind::Io(std::io::ErrorKind::PermissionDenied) => {
                    (ErrorKind::Forbidden, "join the group that owns it, often dialout")
                }
                // The driver does not tell a missing port from a busy one there.
                tokio_serial::ErrorKind::NoDevice if cfg!(windows) => (
                    ErrorKind::NotFound,
                    "check its name in the Device Manager, and that no other program holds it",
                ),
                tokio_serial::ErrorKind::NoDevice => {
                    (ErrorKind::Busy, "another program may hold it")
                }
                _ => (ErrorKind::NotFound, "check that it is a serial port"),
            };
            kind.with(format!("cannot open {}: {cause}; {cure}", self.path)).caused_by(cause)
        })?;
        let _ = line.clear(ClearBuffer::All);
        let mut stream = Stream::new(line, Medium::Serial);
        // The port holds nothing back, and its flush would block the thread until the last bit is out.
        stream.needs_flush = false;
        find_reader(stream, &format!("{} at {} baud", self.path, self.baud), self.timeout).await
    }
}
