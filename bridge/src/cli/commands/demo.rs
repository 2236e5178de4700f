//! The whole job on the simulator. Every figure printed is read from the link as it runs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::trace::Recorder;
use cardbridge::transport::{Capabilities, Connector, Fragment, Transport};
use cardbridge::{
    ApduChannel, Endpoint, Error, ErrorKind, Event, Key, Observed, Observer, Options, Protocol,
    Reader, Result, async_trait,
};
use device_sim::{Config, Connection, Simulator};
use secure_msg::hex::Hex;

use crate::context::Context;
use crate::io::output::say;
use crate::io::tcp_port::bind;

const CARDS: [&str; 3] = ["tls-se,name=server", "tls-se,name=client,role=client", "echo"];
const ECHO_SLOT: u8 = 2;
const APDU: [u8; 7] = [0x80, 0x01, 0x00, 0x00, 0x02, 0xCA, 0xFE];
const GREETING: &[u8] = b"hello, card";

pub(crate) async fn run(context: &Context) -> Result<()> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(failed)?;
    let mut config = Config::with_cards(CARDS).map_err(failed)?;
    config.user_key = Key::new(key);
    let simulator = Simulator::start(config).await.map_err(failed)?;
    let chains = Arc::new(Chains { chains: Mutex::default(), recorder: context.recorder()? });
    let tamper = Arc::new(AtomicBool::new(false));
    let options = Options::default().key(Key::new(key)).observer(chains.clone());

    say("1. Host and simulated reader prove a fresh key to each other.")?;
    let lines = TamperingLines { simulator: simulator.clone(), is_armed: tamper.clone() };
    let reader = Reader::with_connector(lines, options.clone()).await?;
    let (protocol, protection) = reader.link().control;
    say(format_args!("   authenticated: the link is {protocol}, {protection}"))?;
    say("   Each endpoint has its own rolling IV. Its step and first half, * if it moved:")?;
    chains.show()?;

    say("\n2. A card is pulled and put back. Only the event IV moves.")?;
    let mut events = reader.events();
    simulator.remove(ECHO_SLOT).await.map_err(failed)?;
    simulator.insert(ECHO_SLOT).await.map_err(failed)?;
    for _ in 0..2 {
        match events.next().await {
            Some(Event::CardRemoved { slot, .. }) => {
                say(format_args!("   event: card removed from slot {slot}"))?
            }
            Some(Event::CardInserted { slot, .. }) => {
                say(format_args!("   event: card inserted in slot {slot}"))?
            }
            other => return Err(failed(format_args!("the event was {other:?}"))),
        }
    }
    chains.show()?;

    say("\n3. An APDU goes to that card. The command and response IVs move; the event IV stays.")?;
    let mut card = reader.slot(ECHO_SLOT)?.connect().await?;
    let response = card.transmit(&APDU).await?.into_bytes();
    say(format_args!("   {} was answered with {}", Hex(&APDU), Hex(&response)))?;
    chains.show()?;

    say("\n4. A client card opens TLS 1.3 to a server card. The host holds no TLS key.")?;
    tls_session(&reader).await?;
    chains.show()?;

    say("\n5. One bit of a response is changed on its way.")?;
    tamper.store(true, Ordering::Relaxed);
    match card.transmit(&APDU).await {
        Err(error) if error.kind() == ErrorKind::Integrity => {
            say(format_args!("   refused: {error}"))?
        }
        other => return Err(failed(format_args!("the changed frame gave {other:?}"))),
    }
    reader.close().await;
    let reader = Reader::with_connector(simulator, options).await?;
    let response = reader.slot(ECHO_SLOT)?.connect().await?.transmit(&APDU).await?;
    say(format_args!("   after a new authentication the card answers again: {}", response.status))?;
    say("\nNext, with your own client: cardbridge --reader sim serve")
}

async fn tls_session(reader: &Reader) -> Result<()> {
    // The relays' own log would only say which cards they pass over.
    let _quiet = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
    let readers = std::slice::from_ref(reader);
    let (listener, address) = bind("127.0.0.1:0").await?;
    let server = Relay::start(readers, RelayOptions::server()).await?;
    let client = Relay::start(readers, RelayOptions::client(&address.to_string()).slot(1)).await?;
    let mut echo = Vec::new();
    let accept = async { Ok(server.accept(listener.accept().await.map_err(failed)?.0).await) };
    let connect = async {
        let report = client.connect(GREETING, &mut echo).await;
        match report.error {
            Some(error) => Err(error),
            None => Ok(report),
        }
    };
    let (served, connected) = tokio::try_join!(accept, connect)?;
    if echo != GREETING {
        return Err(failed("the server card's echo differs"));
    }
    say(format_args!("   the server card echoed \"{}\"", cardbridge::printable(&echo)))?;
    say(format_args!(
        "   {} bytes of TLS, in {} sealed APDUs to the client card and {} to the server card",
        served.received + served.sent,
        connected.apdus,
        served.apdus
    ))
}

fn failed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Io.with(format!("the demo failed: {cause}"))
}

/// Follows the three chains, and passes the frames on to the trace.
struct Chains {
    /// By endpoint.
    chains: Mutex<[Chain; 3]>,
    recorder: Option<Recorder>,
}

#[derive(Default)]
struct Chain {
    step: u64,
    iv: [u8; 8],
    /// Since it was last shown.
    has_moved: bool,
}

impl Observer for Chains {
    fn frame(&self, frame: &Observed<'_>) {
        if let Some(recorder) = &self.recorder {
            recorder.frame(frame);
        }
        if let Some((step, iv)) = frame.chain {
            let mut chains = self.chains.lock().unwrap_or_else(PoisonError::into_inner);
            chains[frame.endpoint as usize] = Chain { step, iv, has_moved: true };
        }
    }
}

impl Chains {
    fn show(&self) -> Result<()> {
        let mut chains = self.chains.lock().unwrap_or_else(PoisonError::into_inner);
        let endpoints = [Endpoint::Command, Endpoint::Response, Endpoint::Event];
        for (endpoint, Chain { step, iv, has_moved }) in endpoints.iter().zip(&mut *chains) {
            let mark = if *has_moved { " *" } else { "" };
            *has_moved = false;
            say(format_args!("     {endpoint:<8} IV {step:>3}  {}{mark}", Hex(iv)))?;
        }
        Ok(())
    }
}

struct TamperingLines {
    simulator: Simulator,
    is_armed: Arc<AtomicBool>,
}

#[async_trait]
impl Connector for TamperingLines {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        Ok(Box::new(Tampering {
            connection: self.simulator.connect().await,
            is_armed: self.is_armed.clone(),
        }))
    }
}

/// A line that flips one bit of the next response, once it is armed.
struct Tampering {
    connection: Connection,
    is_armed: Arc<AtomicBool>,
}

#[async_trait]
impl Transport for Tampering {
    fn capabilities(&self) -> Capabilities {
        self.connection.capabilities()
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        Transport::write(&mut self.connection, protocol, bytes).await
    }

    async fn read(&mut self) -> Result<Fragment> {
        let mut fragment = Transport::read(&mut self.connection).await?;
        if fragment.endpoint == Endpoint::Response && self.is_armed.load(Ordering::Relaxed) {
            self.is_armed.store(false, Ordering::Relaxed);
            fragment.bytes[Protocol::Direct.header_len()] ^= 1;
        }
        Ok(fragment)
    }
}
