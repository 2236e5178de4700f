//! What the bridge itself costs.

use std::hint::black_box;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use cardbridge::{ApduChannel, Endpoint, Key, Protocol, Reader};
use secure_msg::auth::{AwaitAnswer, AwaitProof, SessionKeys};
use secure_msg::mistakes::Sealer;
use secure_msg::{Role, Session, direct};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::bench::wait_until;
use crate::support::process::{Process, Sim, program, run};
use crate::support::shared::Shared;
use crate::support::tls::echo_back_end;
use crate::support::{echo, keyed};
use crate::{block_on, in_turns, median, show, size};

/// As many bytes as the sealed APDU has on the stream.
const FRAME_LEN: usize = 94;

fn sealed_round_trip(sim: &Sim, count: u32) -> f64 {
    // In a task, as a program's own would be.
    let selector = format!("tcp:{}", sim.address);
    let trips = async move {
        let reader = Reader::open(&selector, keyed()).await.unwrap();
        let (mut card, apdu) = (reader.slot(0).unwrap().connect().await.unwrap(), echo(&[1; 60]));
        let start = Instant::now();
        for _ in 0..count {
            card.transmit(&apdu).await.unwrap();
        }
        start.elapsed().as_secs_f64() * 1e6 / f64::from(count)
    };
    block_on(async { tokio::spawn(trips).await.unwrap() })
}

pub(crate) fn round_trip() {
    let (sim, mut socket) =
        (Sim::start("--card echo"), TcpStream::connect(echo_back_end()).unwrap());
    socket.set_nodelay(true).unwrap();
    let mut bare = || {
        let (mut bytes, start) = ([0; FRAME_LEN], Instant::now());
        for _ in 0..2000 {
            socket.write_all(&bytes).and_then(|()| socket.read_exact(&mut bytes)).unwrap();
        }
        start.elapsed().as_secs_f64() * 1e6 / 2000.0
    };
    let (sealed, blocking) = in_turns(41, || (sealed_round_trip(&sim, 2000), bare()));
    show("Microseconds for a sealed APDU, against a bare TCP echo", sealed, blocking);
    let (floor, blocking) = in_turns(41, || (tokio_round_trip(2000), bare()));
    show("  for an unsealed Tokio echo, against the same", floor, blocking);
}

/// The floor for any program on Tokio: an echo with a runtime at each end, and nothing else.
fn tokio_round_trip(count: u32) -> f64 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let server = listener.accept().unwrap().0;
    let trips = move |socket: TcpStream, speaks_first: bool| {
        socket.set_nodelay(true).and_then(|()| socket.set_nonblocking(true)).unwrap();
        block_on(async {
            let mut socket = tokio::net::TcpStream::from_std(socket).unwrap();
            // With room to spare, a short read tells Tokio that it need not try another.
            let (mut room, start) = ([0; 4096], Instant::now());
            for turn in 0..2 * count {
                if (turn % 2 == 0) == speaks_first {
                    socket.write_all(&room[..FRAME_LEN]).await.unwrap();
                } else {
                    assert_eq!(socket.read(&mut room).await.unwrap(), FRAME_LEN);
                }
            }
            start.elapsed().as_secs_f64() * 1e6 / f64::from(count)
        })
    };
    std::thread::spawn(move || trips(server, false));
    trips(client, true)
}

fn keys() -> SessionKeys {
    let (device, challenge) = AwaitAnswer::new(&Key::new([1; 16]), [2; 16]);
    device
        .handle_answer(&AwaitProof::new(&Key::new([1; 16]), [3; 16], &challenge).unwrap().1)
        .unwrap()
        .0
}

pub(crate) fn sealing() {
    let mut session = Session::new(Protocol::Direct, Role::Host, &keys());
    let frame = direct::Message::command(0x5E, 0, &[7; 16_383]).encode().unwrap();
    let (ours, openssl) = in_turns(3, || {
        let start = Instant::now();
        let frames = size(20_000, 10);
        (0..frames).for_each(|_| drop(black_box(session.seal(Endpoint::Command, &frame))));
        let ours = f64::from(frames) * 16_384.0 / start.elapsed().as_secs_f64();
        let report =
            run(program("openssl speed -mr -elapsed -seconds 1 -bytes 16384 -evp aes-128-cbc"))
                .ok();
        (ours / 1e6, report.trim().rsplit(':').next().unwrap().parse::<f64>().unwrap() / 1e6)
    });
    show("MB/s sealing 16 KiB, against openssl's AES-128-CBC", ours, openssl);
}

/// Welch's t between the times of two kinds of bad frame, in random order, less the slowest tenth.
fn t_statistic(frames: &[Vec<u8>; 2], mut open: impl FnMut(&[u8])) -> f64 {
    let (mut random, mut frame) = (0x2545_F491_4F6C_DD1Du64, frames[0].clone());
    let mut sample = |_| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let class = (random >> 63) as usize;
        frame.copy_from_slice(&frames[class]);
        let start = Instant::now();
        (0..8).for_each(|_| open(black_box(&frame)));
        (class, start.elapsed().as_nanos() as f64)
    };
    let mut samples: Vec<_> = (0..size(500_000, 1000)).map(&mut sample).collect();
    samples.sort_by(|a, b| a.1.total_cmp(&b.1));
    samples.truncate(samples.len() / 10 * 9);
    let [(first, first_error), (second, second_error)] = [0, 1].map(|class| {
        let times: Vec<_> =
            samples.iter().filter(|sample| sample.0 == class).map(|sample| sample.1).collect();
        let count = times.len() as f64;
        let mean = times.iter().sum::<f64>() / count;
        (mean, times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / count / count)
    });
    (first - second).abs() / (first_error + second_error).sqrt()
}

pub(crate) fn padding_oracle() {
    let plain = direct::Message::response(0x5E, direct::Status::DONE, &[7; 40]).encode().unwrap();
    let wire = Session::new(Protocol::Direct, Role::Device, &keys())
        .seal(Endpoint::Response, &plain)
        .unwrap();
    // The last byte of the block before the last spoils the padding; the frame's last, the MAC.
    let frames = [wire.len() - 25, wire.len() - 1].map(|at| {
        let mut frame = wire.clone();
        frame[at] ^= 1;
        frame
    });
    let (mut session, mut leaky) = (
        Session::new(Protocol::Direct, Role::Host, &keys()),
        Sealer::new(Protocol::Direct, &keys()),
    );
    let ours =
        t_statistic(&frames, |frame| assert!(session.try_open(Endpoint::Response, frame).is_err()));
    let control =
        t_statistic(&frames, |frame| assert!(leaky.open(Endpoint::Response, frame, 8).is_err()));
    show("|t| of bad padding to bad MAC, against code that leaks", ours, control);
}

/// One pcscd has three readers: through vpcd, through our driver, and through our driver and `share`.
pub(crate) fn through_pcscd() {
    assert!(std::env::var_os("CARDBRIDGE_PRIVATE_PCSCD").is_some(), "run this with tests/bench");
    let sims = [(); 4].map(|()| Sim::start("--card echo"));
    let shared = Shared::start(sims[2].host("share"));
    let driver = std::env::current_exe().unwrap().with_file_name("libcardbridge_ifd.so");
    let service = |name: &str, host: &dyn Fn(&str) -> std::process::Command| {
        let places =
            format!("--config-dir /run/conf --library-dir /run/lib --driver {}", driver.display());
        run(host(&format!("pcsc install --name {name} --socket /run/{name} {places}"))).ok();
        Process::start(&mut host(&format!("pcsc --socket /run/{name}")))
    };
    let _services = [
        Process::start(&mut sims[0].host("pcsc")),
        service("driver", &|line| sims[1].host(line)),
        service("shared", &|line| shared.host(line)),
    ];
    std::fs::copy("/etc/reader.conf.d/vpcd", "/run/conf/vpcd").unwrap();
    let _pcscd = Process::start(&mut program("pcscd --foreground --config /run/conf"));
    // pcscd numbers the readers in the order in which it finds their files.
    let number_of = |name: &str| {
        let list = run(program("opensc-tool --list-readers")).out;
        let line = list.lines().find(|line| line.contains(name))?;
        line.split(' ').next().map(String::from)
    };
    let microseconds = |name: &str| {
        wait_until("pcscd has the reader", || number_of(name).is_some());
        let reader = number_of(name).unwrap();
        let seconds = |count: usize| {
            let (apdus, start) = (" -s 8001000002CAFE00".repeat(count), Instant::now());
            let sent = run(program(&format!("opensc-tool -r {reader} -c default{apdus}")));
            (sent.out.matches("CA FE ..").count() == count).then(|| start.elapsed().as_secs_f64())
        };
        wait_until("pcscd has the card", || seconds(1).is_some());
        (seconds(2001).unwrap() - seconds(1).unwrap()) * 1e6 / 2000.0
    };
    let (ours, vpcd) = in_turns(25, || (microseconds("driver"), microseconds("Virtual PCD")));
    show("Microseconds for an APDU through our driver, against vpcd", ours, vpcd);
    let (added, sealed) = in_turns(25, || {
        (microseconds("shared") - microseconds("driver"), sealed_round_trip(&sims[3], 2000))
    });
    show("Microseconds that share adds, against a sealed round trip", added, sealed);
}

/// A reader with both protocols needs no pause to show which it lacks, so it is the baseline.
pub(crate) fn serial_opening() {
    let milliseconds = |flags: &str, command: &str| {
        let sim = Sim::start(&format!("--pty --card echo {flags}"));
        let time = |_| {
            let start = Instant::now();
            run(sim.host(command)).ok();
            start.elapsed().as_secs_f64() * 1000.0
        };
        median((0..size(9, 1)).map(time).collect())
    };
    for (what, model, command) in [
        ("apdu, CCID alone", "module", "apdu 80010000"),
        ("wink, Direct alone", "direct", "control wink"),
    ] {
        let figure = milliseconds(&format!("--model {model}"), command);
        show(
            &format!("Milliseconds on serial for {what}, against both"),
            figure,
            milliseconds("", command),
        );
    }
}
