//! What the relay adds to a card's own work.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use secure_msg::apdu::Command;
use serde_json::Value;

use crate::support::bench::wait_until;
use crate::support::cards::{Scripted, built_in};
use crate::support::client_hello;
use crate::support::pki::Pki;
use crate::support::process::{Process, cardbridge, program, run};
use crate::support::tls::{PSK, Served, back_end};
use crate::support::web::{Desk, read_request};
use crate::{in_turns, show, size};

/// Gives any program's connections TCP_NODELAY, when it is preloaded.
const NO_DELAY: &str = "#include <netinet/in.h>\n#include <netinet/tcp.h>\n#include <sys/syscall.h>\n#include <unistd.h>
    int connect(int fd, const struct sockaddr *to, socklen_t len) {
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        return syscall(SYS_connect, fd, to, len);
    }";

/// The line of the next session to end, from a relay with `--json`.
fn next_report(served: &mut Served) -> Value {
    serde_json::from_str(&served.process.err.line_with("\"apdus\"")).unwrap()
}

/// From a ClientHello to the start of its answer, over a sealed link on TCP.
pub(crate) fn added_time() {
    let (mut card, own_time) = (built_in("tls-se"), Arc::<Mutex<Duration>>::default());
    let clock = own_time.clone();
    let desk = Desk::holding(Box::new(Scripted(move |command: &Command<'_>| {
        let (start, response) = (Instant::now(), card.process(command));
        *clock.lock().unwrap() += start.elapsed();
        response
    })));
    let (mut served, hello) = (Served::start(desk.host("serve --json")), client_hello());
    let (whole, own) = in_turns(301, || {
        let mut socket = served.socket();
        let start = Instant::now();
        socket.write_all(&hello).and_then(|()| socket.read_exact(&mut [0])).unwrap();
        let times = [start.elapsed(), std::mem::take(&mut *own_time.lock().unwrap())];
        drop(socket);
        next_report(&mut served);
        wait_until("the card is reset", || desk.apdus.lock().unwrap().last().unwrap().0.len() <= 5);
        times.map(|time| time.as_secs_f64() * 1e6).into()
    });
    show("Microseconds to answer a ClientHello, against the card's own", whole, own);
}

pub(crate) fn hold_time() {
    let pki = Pki::new();
    std::fs::write(pki.at("@nodelay.c"), NO_DELAY).unwrap();
    run(program(&pki.at("cc -shared -fPIC -o @nodelay.so @nodelay.c"))).ok();
    let mut served = Served::start(cardbridge("--reader sim --json serve"));
    let port = served.address.rsplit(':').next().unwrap().to_owned();
    let mut milliseconds = |preload: &str| {
        let line = format!(
            "gnutls-cli -p {port} 127.0.0.1 --priority NORMAL:+ECDHE-PSK --pskusername Client_identity --pskkey {PSK}"
        );
        Process::start(program(&line).env("LD_PRELOAD", preload)).finish().ok();
        next_report(&mut served)["seconds"].as_f64().unwrap() * 1000.0
    };
    let (usual, with_option) =
        in_turns(41, || (milliseconds(""), milliseconds(&pki.at("@nodelay.so"))));
    show("Milliseconds of a gnutls-cli session, against TCP_NODELAY", usual, with_option);
}

pub(crate) fn download() {
    let len = size(40 << 20, 100_000);
    let (pki, content) = (Pki::new(), Arc::new(vec![b'a'; len]));
    let forward = back_end(move |mut socket| {
        read_request(&mut socket);
        write!(socket, "HTTP/1.0 200 OK\r\nContent-Length: {len}\r\n\r\n").unwrap();
        socket.write_all(&content).unwrap();
    });
    let served = Served::start(cardbridge(&pki.at(&format!(
        "--reader sim:tls-se,cert=@card.pem,key=@card.key serve --forward {forward}"
    ))));
    let settings = format!(
        "foreground=yes\npid=\ndebug=6\n[download]\naccept=127.0.0.1:0\nconnect={forward}\ncert=@card.pem\nkey=@card.key\n"
    );
    std::fs::write(pki.at("@stunnel.conf"), pki.at(&settings)).unwrap();
    let mut stunnel = Process::start(&mut program(&pki.at("stunnel @stunnel.conf")));
    let theirs = stunnel.err.line_with("bound to");
    let speed = |address: &str| {
        let port = address.rsplit(':').next().unwrap();
        let line = format!(
            "curl -4 -sS --noproxy * --cacert @ca.pem -o /dev/null -w %{{size_download}},%{{time_total}} https://localhost:{port}/"
        );
        let told = run(program(&pki.at(&line))).ok();
        let seconds = told.strip_prefix(&format!("{len},")).expect("the download is whole");
        len as f64 / 1e6 / seconds.parse::<f64>().unwrap()
    };
    let (ours, stunnel) = in_turns(15, || (speed(&served.address), speed(&theirs)));
    show("MB/s for 40 MiB through a certificate card, against stunnel", ours, stunnel);
}

/// The difference between two sessions leaves out the handshake.
pub(crate) fn apdus_per_record() {
    let pki = Pki::new();
    let forward = back_end(|mut socket| drop(std::io::copy(&mut socket, &mut std::io::sink())));
    let [extended, short] = ["", ",short"].map(|option| {
        let card = pki.at(&format!("tls-se,cert=@card.pem,key=@card.key{option}"));
        let mut served = Served::start(cardbridge(&format!("--reader sim:{card} --json serve --forward {forward}")));
        let [one, eleven] = [1, 11].map(|records| {
            // Python writes full records, which openssl s_client does not.
            let client = "import socket, ssl, sys
host, port = sys.argv[1].split(':')
tls = ssl.create_default_context(cafile=sys.argv[2]).wrap_socket(socket.create_connection((host, port)), server_hostname='localhost')
tls.sendall(bytes(16384 * int(sys.argv[3])))
tls.unwrap()";
            let mut python = program("python3 -c");
            python.args([client, &served.address, &pki.at("@ca.pem"), &records.to_string()]);
            run(python).ok();
            next_report(&mut served)["apdus"].as_f64().unwrap()
        });
        (eleven - one) / 10.0
    });
    show("APDUs to decrypt a full record, against short APDUs", extended, short);
}
