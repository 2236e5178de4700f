//! Both ends of the Unix socket on which a running relay is given a new certificate.
//!
//! A request is `VERSION`, a byte of flags, and then the PIN, the cards' name and the credentials, each
//! after a length of four bytes. The answer is lines of JSON: one for each card that has the certificate,
//! and then one with `error`, which is null after success. A client that leaves takes its request back.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use zeroize::Zeroizing;

use super::handle::Relay;
use super::renewal::Renewal;
use crate::card::tls_se::{Credentials, Pin};
use crate::service::admission::Admission;
use crate::service::listener::{Connection, Listener};
use crate::{Error, ErrorKind, Result};

const VERSION: u8 = 1;
const ADMIN_PIN: u8 = 0x01;
const REPLACES_ALL: u8 = 0x02;
const OTHER_NAMES: u8 = 0x04;
const MAX_FIELD: usize = secure_msg::tls_se::store::MAX_OBJECT;
const MAX_CLIENTS: usize = 16;
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// The kinds that a client acts on. Any other error reaches it as one of the card's.
const KINDS: [ErrorKind; 3] = [ErrorKind::Usage, ErrorKind::NoCard, ErrorKind::Unsupported];

/// Puts an error into words for the client's user.
pub type Wording = fn(&Error) -> String;

/// Takes renewals for `relay` until the future is dropped.
pub async fn serve(listener: UnixListener, relay: Relay, wording: Wording) -> Infallible {
    let listener = Listener {
        port: listener,
        admission: Admission::new(MAX_CLIENTS, REQUEST_TIME),
        max_connections: 2 * MAX_CLIENTS,
        // The operator must get through a crowd of clients.
        reserve: &|| 0,
    };
    let handle = |connection| {
        let relay = relay.clone();
        async move { drop(answer(connection, &relay, wording).await) }
    };
    listener.run(handle).await
}

async fn answer(
    connection: Connection<UnixListener>,
    relay: &Relay,
    wording: Wording,
) -> io::Result<()> {
    let Connection { mut socket, newcomer, .. } = connection;
    let Ok(request) = newcomer.unless_dismissed(read_request(&mut socket)).await else {
        return Ok(());
    };
    drop(newcomer);
    let (mut reading, mut writing) = socket.split();
    let (lines, mut unsent) = mpsc::unbounded_channel();
    let renew = async move {
        let loaded = |name: &str, (reader, slot)| {
            let _ = lines.send(json!({ "name": name, "reader": reader, "slot": slot }));
        };
        let outcome = async { relay.renew(request?, loaded).await }.await;
        if let Err(error) = &outcome {
            tracing::warn!("a renewal has failed: {error}");
        }
        let describe =
            |error: Error| json!({ "message": wording(&error), "kind": error.kind().name() });
        let _ = lines.send(json!({ "error": outcome.err().map(describe) }));
        Ok(())
    };
    let tell = async {
        while let Some(line) = unsent.recv().await {
            writing.write_all(format!("{line}\n").as_bytes()).await?;
        }
        Ok(())
    };
    tokio::select! {
        done = async { tokio::try_join!(renew, tell) } => done.map(drop),
        _ = reading.read_u8() => Ok(()),
    }
}

async fn read_request(socket: &mut UnixStream) -> Result<Renewal> {
    let bad = |cause| ErrorKind::Io.because("the request is not whole", cause);
    let [version, flags] = socket.read_u16().await.map_err(bad)?.to_be_bytes();
    if version != VERSION {
        return Err(ErrorKind::Unsupported.with("the relay is of another version: restart it"));
    }
    let pin = read_field(socket).await.map_err(bad)?;
    let name = read_field(socket).await.map_err(bad)?;
    let credentials = Credentials(read_field(socket).await.map_err(bad)?);
    let pin = if flags & ADMIN_PIN != 0 { Pin::admin(&pin) } else { Pin::user(&pin) }?;
    let renewal = Renewal::new(credentials, pin)
        .replace_all(flags & REPLACES_ALL != 0)
        .allow_other_names(flags & OTHER_NAMES != 0);
    Ok(if name.is_empty() { renewal } else { renewal.name(&String::from_utf8_lossy(&name)) })
}

async fn read_field(socket: &mut UnixStream) -> io::Result<Zeroizing<Vec<u8>>> {
    let len = socket.read_u32().await? as usize;
    if len > MAX_FIELD {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut field = Zeroizing::new(vec![0; len]);
    socket.read_exact(&mut field).await?;
    Ok(field)
}

/// Has the relay behind `path` do as [`Relay::renew`] does. `loaded` gets each card's line of the answer.
///
/// # Errors
///
/// [`Io`](ErrorKind::Io) if no relay is there, or it stops, and else the relay's own.
pub async fn renew(
    path: &Path,
    renewal: &Renewal,
    mut loaded: impl FnMut(Value) -> Result<()>,
) -> Result<()> {
    let lost =
        |cause| ErrorKind::Io.because(format!("no relay answers on {}", path.display()), cause);
    let mut socket = UnixStream::connect(path).await.map_err(lost)?;
    write_request(&mut socket, renewal).await.map_err(lost)?;
    let mut lines = BufReader::new(socket).lines();
    while let Some(line) = lines.next_line().await.map_err(lost)? {
        let Ok(line) = line.parse::<Value>() else { break };
        match line.get("error") {
            None => loaded(line)?,
            Some(Value::Null) => return Ok(()),
            Some(told) => return Err(error_from(told)),
        }
    }
    Err(lost(io::ErrorKind::UnexpectedEof.into()))
}

async fn write_request(socket: &mut UnixStream, renewal: &Renewal) -> io::Result<()> {
    let admin_pin = if renewal.pin.is_admin { ADMIN_PIN } else { 0 };
    let replaces_all = if renewal.replaces_all { REPLACES_ALL } else { 0 };
    let other_names = if renewal.allows_other_names { OTHER_NAMES } else { 0 };
    socket.write_all(&[VERSION, admin_pin | replaces_all | other_names]).await?;
    let name = renewal.name.as_deref().unwrap_or_default();
    for field in [&renewal.pin.value, name.as_bytes(), &renewal.credentials.0] {
        socket.write_u32(field.len() as u32).await?;
        socket.write_all(field).await?;
    }
    Ok(())
}

fn error_from(told: &Value) -> Error {
    let kind = KINDS.into_iter().find(|kind| told["kind"] == kind.name());
    let message = crate::printable(told["message"].as_str().unwrap_or_default().as_bytes());
    kind.unwrap_or(ErrorKind::Card).with(message)
}
