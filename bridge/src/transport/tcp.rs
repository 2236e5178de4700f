//! A reader behind a TCP port, with the framing of a serial line.

use async_trait::async_trait;
use tokio::net::TcpStream;

use super::interface::{Connector, Transport};
use super::stream::{Medium, Stream};
use crate::{ErrorKind, Result};

pub(crate) struct Tcp(String);

impl Tcp {
    pub(crate) fn new(address: &str) -> Result<Self> {
        match address.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(Self(address.into()))
            }
            _ => Err(ErrorKind::Usage.with(format!("write tcp:HOST:PORT, not \"tcp:{address}\""))),
        }
    }
}

#[async_trait]
impl Connector for Tcp {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        let mut stream = Stream::new(dial(&self.0).await?, Medium::Tcp);
        stream.capabilities.may_stall = true;
        stream.capabilities.silence_advice = "another program may be using the reader, or it is a \
                                              network reader, which is named net:HOST";
        Ok(Box::new(stream))
    }
}

pub(super) async fn dial(address: &str) -> Result<TcpStream> {
    crate::dial::dial(address).await.map_err(|cause| {
        ErrorKind::NotFound
            .with(format!("no reader at {address}: {cause}; check that it listens there"))
            .caused_by(cause)
    })
}
