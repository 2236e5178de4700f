//! How time and memory grow with clients, scripts, transfers and readers.

use std::io::{Read, Write};
use std::time::Instant;

use tokio::task::JoinSet;

use crate::support::bench::wait_until;
use crate::support::process::{Process, cardbridge};
use crate::support::tls::{Served, echo_back_end, http_get};
use crate::support::{client_hello, pattern};
use crate::{block_on, clients, memory, show, size};

pub(crate) fn waiting_clients() {
    let hello = client_hello();
    let [few, many] = size([100, 1000], [10, 20]).map(|count| {
        let mut served = Served::start(cardbridge("--reader sim serve --idle 600 --metrics 0"));
        let metrics = served.metrics_address();
        let (id, mut holder) = (served.process.id(), served.client());
        let at_rest = memory(id, "VmRSS");
        holder.expect_echo(b"mine");
        let mut sockets: Vec<_> = (0..count).map(|_| served.socket()).collect();
        sockets.iter_mut().for_each(|socket| socket.write_all(&hello).unwrap());
        wait_until("all of them wait", || {
            let is_it = |line: &str| {
                line.starts_with("cardbridge_waiting{") && line.ends_with(&format!(" {count}"))
            };
            http_get(&metrics, "/").lines().any(is_it)
        });
        let (loaded, start) = (memory(id, "VmRSS"), Instant::now());
        drop(holder);
        std::thread::scope(|scope| {
            for mut socket in sockets {
                std::thread::Builder::new()
                    .stack_size(1 << 16)
                    .spawn_scoped(scope, move || socket.read_exact(&mut [0]).unwrap())
                    .unwrap();
            }
        });
        (at_rest, loaded, start.elapsed().as_secs_f64() * 1e3)
    });
    show("MB with 1,000 clients waiting, against at rest", many.1, many.0);
    show("MB more for 1,000 clients, against 100", many.1 - many.0, few.1 - few.0);
    show("Milliseconds to answer 1,000 clients, against 100", many.2, few.2);
}

fn show_growth(what: &str, [small, large]: [(f64, f64); 2]) {
    show(&format!("Milliseconds for {what}"), large.0, small.0);
    show(&format!("Peak MB for {what}"), large.1, small.1);
}

pub(crate) fn scripts_and_transfers() {
    show_growth(
        "500,000 script lines, against 50,000",
        size([50_000, 500_000], [100, 1000]).map(|lines| {
            let (mut apdu, start) =
                (Process::start(&mut cardbridge("--reader sim:echo apdu")), Instant::now());
            apdu.send("8001000002CAFE\n".repeat(lines).as_bytes());
            apdu.stdin = None;
            // The whole script is in memory by the first answer.
            apdu.out.take(1);
            let peak = memory(apdu.id(), "VmHWM");
            assert_eq!(apdu.wait().ok().lines().count(), lines);
            (start.elapsed().as_secs_f64() * 1e3, peak)
        }),
    );
    let forward = echo_back_end();
    show_growth(
        "10 MiB each way, against 1 MiB",
        [1, 10].map(|mebibytes| {
            let served =
                Served::start(cardbridge(&format!("--reader sim serve --forward {forward}")));
            let (mut client, data) = (served.client(), pattern(size(1 << 20, 1000), 0));
            client.expect_echo(b"open");
            let start = Instant::now();
            (0..mebibytes).for_each(|_| client.expect_echo(&data));
            (start.elapsed().as_secs_f64() * 1e3, memory(served.process.id(), "VmHWM"))
        }),
    );
}

pub(crate) fn many_readers() {
    let sessions_a_reader = size(20, 1);
    let [one, sixteen] = [1, 16].map(|readers| {
        let served = Served::start(cardbridge(&format!(
            "{}serve",
            "--reader sim:tls-se,handshake=100 ".repeat(readers)
        )));
        block_on(async {
            let (client, start, mut sessions) =
                (clients(&served.address, 2 * readers).await, Instant::now(), JoinSet::new());
            for client in std::iter::repeat_n(client, sessions_a_reader * readers) {
                sessions.spawn(async move { client.connect(&[][..], Vec::new()).await.error });
            }
            assert!(sessions.join_all().await.iter().all(Option::is_none));
            (sessions_a_reader * readers) as f64 / start.elapsed().as_secs_f64()
        })
    });
    show("Handshakes a second on 16 readers of 100 ms, against 1", sixteen, one);
}
