//! Each limit, tried on the real program under a cap on memory and processor time.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

use futures_util::future::join_all;
use secure_msg::tls_se::Operation;

use crate::support::card_client::CardClient;
use crate::support::process::{Process, cardbridge, run};
use crate::support::tls::{Served, echo_back_end};
use crate::support::{ZERO_KEY, assert_has, client_hello, hex};

const MIB: usize = 1 << 20;

/// It also starts with the usual limit of 1,024 descriptors.
fn capped(mebibytes: usize, arguments: &str) -> Command {
    let caps = format!("ulimit -d {} && ulimit -t 10 && ulimit -Sn 1024", mebibytes * 1024);
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{caps} && exec \"$@\""), "sh"]);
    command.arg(cardbridge("").get_program()).args(arguments.split_whitespace());
    command.env_clear().env("CARDBRIDGE_KEY", ZERO_KEY);
    command
}

#[test]
fn files_past_their_limits_are_refused() {
    let huge = tempfile::NamedTempFile::new().unwrap();
    huge.as_file().set_len(1 << 32).unwrap();
    for (arguments, limit, room_to_read_it) in [
        ("info --key-file", "4 KiB", 0),
        ("tls-se provision --psk-file", "4 KiB", 0),
        ("tls-se provision --admin-pin --pin-file", "4 KiB", 0),
        ("scp03 info --keys-file", "4 KiB", 0),
        ("tls-se provision --ca", "1 MiB", 0),
        ("apdu --file", "64 MiB", 128),
    ] {
        let message = format!("over the limit of {limit}");
        let line = format!("--reader sim {arguments}");
        run(capped(16, &format!("{line} {}", huge.path().display()))).fails(2, &message);
        run(capped(16 + room_to_read_it, &format!("{line} /dev/zero"))).fails(2, &message);
    }
    run(capped(16, "trace /dev/zero")).fails(2, "it is no trace");
}

#[test]
fn a_script_may_have_just_64_mebibytes_of_any_bytes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let send = |script: &[u8]| {
        std::fs::write(&file, script).unwrap();
        run(capped(160, &format!("--reader sim:echo apdu --file {}", file.path().display())))
    };
    let mut script = b"8001000001AA #".to_vec();
    script.extend(vec![b'x'; 63 * MIB]);
    script.resize(64 * MIB, 0xFF);
    assert_eq!(send(&script).ok(), "AA9000\n");
    script.push(b'\n');
    send(&script).fails(2, "over the limit of 64 MiB");
}

#[test]
fn an_apdu_is_carried_as_far_as_a_frame_goes() {
    let send = |options: &str, len: usize| {
        let mut apdu =
            Process::start(&mut capped(16, &format!("--reader sim:echo apdu {options}")));
        apdu.send(format!("80010000\n8001000000{:04X}{}", len as u16, "AB".repeat(len)).as_bytes());
        apdu.finish()
    };
    assert_eq!(send("", 65_501).ok(), format!("9000\n{}9000\n", "AB".repeat(65_501)));
    send("", 65_502).fails(1, "65509 bytes is over this link's limit of 65508");
    assert_eq!(send("--raw", 65_538).fails(2, "an APDU's limit of 65544").out, "");
}

#[test]
fn a_frame_that_claims_two_gibibytes_is_refused_at_its_header() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("--reader tcp:{} info", listener.local_addr().unwrap());
    let host = Process::start(&mut capped(16, &line));
    let mut reader = listener.accept().unwrap().0;
    reader.write_all(&hex("CD81 80FFFFFF7F 0000000000")).unwrap();
    host.finish().fails(3, "2147483647 bytes are over the limit of 65560");
}

#[test]
fn a_long_record_or_client_hello_is_refused_at_its_header() {
    let mut served = Served::start(capped(16, "--reader sim serve"));
    for (sends, limit) in [
        ("170303 4101", "16646 bytes is over the limit of 16645"),
        ("160301 4001", "16389 for a plain one"),
        ("160301 0004 0100FFFD", "limit of 65536"),
    ] {
        let (mut socket, mut alert) = (served.socket(), Vec::new());
        socket.write_all(&hex(sends)).and_then(|()| socket.read_to_end(&mut alert)).unwrap();
        assert_eq!(alert, [21, 3, 3, 0, 2, 2, 22]);
        assert_has(served.next_session(), limit);
    }
}

/// The longest that is taken, filled with a padding extension.
fn longest_hello() -> Vec<u8> {
    let mut message = hex("0100FFFC 0303");
    message.extend([&[0; 33][..], &hex("00021304 0100 FFD1 0015FFCD")].concat());
    message.resize(65_536, 0);
    message.chunks(16_384).flat_map(|part| [&hex("1603034000"), part].concat()).collect()
}

#[test]
fn the_client_after_a_full_queue_is_refused_and_the_session_goes_on() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    for (hello, mebibytes) in [(client_hello(), 32), (longest_hello(), 128)] {
        let mut served = Served::start(capped(mebibytes, "--reader sim serve --idle 600"));
        let mut holder = served.client();
        holder.expect_echo(b"mine");
        let mut sockets: Vec<_> = (0..1025).map(|_| served.socket()).collect();
        sockets.iter_mut().for_each(|socket| socket.write_all(&hello).unwrap());
        assert_has(served.next_session(), "the queue for a card is full, at its limit of 1024");
        holder.expect_echo(b"still mine");
    }
}

fn with_descriptors(limit: usize) -> Served {
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh"])
        .arg(cardbridge("").get_program());
    command.args(["--reader", "sim", "serve", "--forward", &echo_back_end()]);
    Served::start(command)
}

#[test]
fn neither_idle_connections_nor_a_low_limit_shut_a_client_out() {
    with_descriptors(24).client().expect_echo(b"alone");
    let served = with_descriptors(64);
    let _idle: Vec<_> = (0..100).map(|_| served.socket()).collect();
    served.client().expect_echo(b"last");
}

/// Some clients are turned away, but none after its handshake.
#[test]
fn a_crowd_leaves_descriptors_for_the_back_end() {
    let served = with_descriptors(64);
    let visit = async || {
        let socket = tokio::net::TcpStream::connect(&served.address).await.unwrap();
        let mut client = CardClient::new(socket);
        client.handshake().await?;
        let request = client.transfer(Operation::Encrypt, b"ping\x17").data;
        client.send(&request).await;
        let answer = client.receive().await.unwrap_or_default();
        Some(client.transfer(Operation::Decrypt, &answer).data.starts_with(b"ping"))
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let echoed: Vec<_> =
        runtime.block_on(join_all((0..100).map(|_| visit()))).into_iter().flatten().collect();
    assert!(echoed.len() >= 10 && !echoed.contains(&false), "{echoed:?}");
}
