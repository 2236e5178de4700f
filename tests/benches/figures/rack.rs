//! Many cards behind one shared link, against as many readers; and many hosts.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use cardbridge::share::{Share, ShareOptions};
use cardbridge::{Key, Options, Reader};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::support::process::cardbridge;
use crate::support::shared::{HOST_KEY, Shared};
use crate::support::tls::{Served, back_end};
use crate::{block_on, clients, in_turns, memory, show, size};

const CARD: &str = "tls-se,handshake=200";
const ROUND_TRIP: Duration = Duration::from_millis(20);

pub(crate) fn cards_on_one_link() {
    let one_each = format!("--reader sim:{CARD} ").repeat(16);
    let own_readers = rate(&Served::start(cardbridge(&format!("{one_each} serve"))), 16);
    let rack = share(16, 16);
    show(
        "Handshakes a second, 16 cards on one link, against 16 readers",
        rate(&serve(std::slice::from_ref(&rack.selector)), 16),
        own_readers,
    );

    let singles: Vec<_> = (0..16).map(|_| share(1, 1)).collect();
    let far_readers = rate(&serve(&singles.iter().map(far).collect::<Vec<_>>()), 16);
    show(
        "The same with each link over a path of 20 ms",
        rate(&serve(&[far(&rack)]), 16),
        far_readers,
    );

    let [few, many] = size([12, 120], [12, 24]).map(|cards| {
        let rack = share(cards, 12);
        let served = serve(std::slice::from_ref(&rack.selector));
        (
            rate(&served, cards),
            [&served.process, &rack.process].map(|end| memory(end.id(), "VmHWM")),
        )
    });
    show("Handshakes a second, 120 cards on one link, against 12", many.0, few.0);
    show("Peak MB of serve for that", many.1[0], few.1[0]);
    show("Peak MB of share, with its simulated cards", many.1[1], few.1[1]);
}

fn share(cards: usize, a_reader: usize) -> Shared {
    let reader = format!("--reader sim:{} ", vec![CARD; a_reader].join("+"));
    Shared::start(cardbridge(&format!("{}share", reader.repeat(cards / a_reader))))
}

fn serve(selectors: &[String]) -> Served {
    let mut command = cardbridge(&format!("serve --reader {}", selectors.join(" --reader ")));
    command.env("CARDBRIDGE_KEY", HOST_KEY);
    Served::start(command)
}

fn rate(served: &Served, cards: usize) -> f64 {
    let count = size(15, 1) * cards;
    block_on(async {
        let client = clients(&served.address, 2 * cards).await;
        let (start, mut sessions) = (Instant::now(), JoinSet::new());
        for client in std::iter::repeat_n(client, count) {
            sessions.spawn(async move { client.connect(&[][..], Vec::new()).await.error });
        }
        assert_eq!(sessions.join_all().await.into_iter().flatten().next(), None);
        count as f64 / start.elapsed().as_secs_f64()
    })
}

/// The selector of the same reader at the end of a slow path.
fn far(shared: &Shared) -> String {
    let address = shared.selector["tcp:".len()..].to_owned();
    let near_end = back_end(move |host| {
        let reader = TcpStream::connect(&address).unwrap();
        reader.set_nodelay(true).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| delay(&host, &reader));
            delay(&reader, &host);
        });
    });
    format!("tcp:{near_end}")
}

fn delay(mut from: &TcpStream, mut to: &TcpStream) {
    let (sender, on_the_way) = channel::<(Instant, Vec<u8>)>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for (due, bytes) in on_the_way {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = to.write_all(&bytes);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes) {
            let _ = sender.send((Instant::now() + ROUND_TRIP / 2, bytes[..count].to_vec()));
        }
        drop(sender);
    });
}

pub(crate) fn many_host_keys() {
    let key = |number: u128| Key::new(number.to_be_bytes());
    let milliseconds_to_open = |keys| {
        block_on(async {
            let share = Share::without_readers(ShareOptions::without_common_key());
            share.set_host_keys((1..=keys).map(|it| (it.to_string(), key(it)))).unwrap();
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let selector = format!("tcp:{}", listener.local_addr().unwrap());
            tokio::spawn(async move { share.serve(listener).await });
            let start = Instant::now();
            Reader::open(&selector, Options::default().key(key(keys))).await.unwrap();
            start.elapsed().as_secs_f64() * 1000.0
        })
    };
    let (many, one) = in_turns(51, || (milliseconds_to_open(1000), milliseconds_to_open(1)));
    show("Milliseconds to open a share with 1,000 host keys, against one", many, one);
}
