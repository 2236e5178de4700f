//! The one way to make a TCP connection. A name's addresses race as in RFC 8305, so that a silent one
//! does not hide the next.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::{TcpStream, ToSocketAddrs, lookup_host};
use tokio::time::sleep;

/// How long an address has to itself, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// Connects to the first address that answers, and has small writes leave at once. The caller sets the
/// deadline.
pub(crate) async fn dial(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
    let addresses = alternate_families(lookup_host(address).await?.collect());
    let socket = race(addresses, TcpStream::connect).await?;
    let _ = socket.set_nodelay(true);
    Ok(socket)
}

/// A network that drops one family would otherwise cost a head start for each of its addresses.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut counts = [0, 0];
    let rank = |address: SocketAddr| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(rank).collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// If every address fails, the error is the last that came.
async fn race<T, F>(addresses: Vec<SocketAddr>, connect: impl Fn(SocketAddr) -> F) -> io::Result<T>
where
    F: Future<Output = io::Result<T>>,
{
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    loop {
        attempts.extend(untried.next().map(&connect));
        tokio::select! {
            biased;
            attempt = attempts.next() => match attempt {
                Some(Ok(connected)) => return Ok(connected),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    fn addresses(text: &str) -> Vec<SocketAddr> {
        text.split_whitespace().map(|address| address.parse().unwrap()).collect()
    }

    #[test]
    fn the_families_take_turns_in_the_order_of_the_resolver() {
        let found = addresses("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5");
        let expected = addresses("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3");
        assert_eq!(alternate_families(found), expected);
    }

    #[tokio::test(start_paused = true)]
    async fn the_first_address_that_answers_wins() {
        // A port stands for the milliseconds to the answer, which for an odd one is a refusal.
        let connect = async |address: SocketAddr| {
            sleep(Duration::from_millis(address.port().into())).await;
            match address.port() % 2 {
                0 => Ok(address.port()),
                _ => Err(io::ErrorKind::ConnectionRefused.into()),
            }
        };
        let table: [(&[u16], _, _); 6] = [
            (&[60_000, 10], Some(10), 260),
            (&[60_000, 60_000, 10], Some(10), 510),
            (&[11, 10], Some(10), 21),
            (&[400, 60_000], Some(400), 400),
            (&[1001, 11], None, 1001),
            (&[], None, 0),
        ];
        for (ports, winner, milliseconds) in table {
            let addresses = ports.iter().map(|&port| ([127, 0, 0, 1], port).into()).collect();
            let start = Instant::now();
            let connected = race(addresses, connect).await.ok();
            assert_eq!(
                (connected, start.elapsed().as_millis()),
                (winner, milliseconds),
                "{ports:?}"
            );
        }
    }
}
