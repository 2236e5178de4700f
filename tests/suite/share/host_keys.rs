//! A key for each host.

use std::fs;

use cardbridge::share::ShareOptions;
use cardbridge::{ApduChannel, ErrorKind, Key, Options, Protocol, Reader};
use tokio::time::sleep;

use super::network::{BOTH, card, options, seconds, shared};
use crate::support::path::Path;
use crate::support::process::{Process, cardbridge, run};
use crate::support::shared::{HOST_KEY, Shared};
use crate::support::tls::Served;
use crate::support::{ZERO_KEY, assert_has, echo};

fn key(number: u16) -> Key {
    Key::new(u128::from(number).to_be_bytes())
}

fn named(numbers: impl Iterator<Item = u16>) -> Vec<(String, Key)> {
    numbers.map(|number| (format!("host-{number}"), key(number))).collect()
}

async fn connect(path: &Path, key: Key, protocol: Protocol) -> cardbridge::Result<Reader> {
    Reader::with_connector(path.clone(), Options::default().key(key).protocol(protocol)).await
}

#[tokio::test(start_paused = true)]
async fn a_revoked_host_loses_its_session_and_its_cards_power_and_no_other_does() {
    for protocol in BOTH {
        let (simulator, share) = shared(&["echo", "echo", "echo"], options()).await;
        let path = Path::to(&share);
        share.set_host_keys(named(1..=1000)).unwrap();
        let mut hosts = Vec::new();
        for (slot, key) in (0..).zip([key(1), key(1000), Key::new([7; 16])]) {
            hosts.push(card(&connect(&path, key, protocol).await.unwrap(), slot).await);
        }
        let stranger = connect(&path, key(1001), protocol).await;
        assert_eq!(stranger.unwrap_err().kind(), ErrorKind::KeyRefused);

        assert_has(share.set_host_keys(named(0..5)).unwrap_err(), "host-0 is all zeros");
        share.set_host_keys(named(2..=1000)).unwrap();
        sleep(seconds(1)).await;
        assert_eq!(simulator.powered().await, [false, true, true]);
        assert!(hosts[0].transmit(&echo(b"a")).await.is_err());
        for card in &mut hosts[1..] {
            assert_eq!(card.transmit(&echo(b"b")).await.unwrap().data, b"b");
        }
        let revoked = connect(&path, key(1), protocol).await;
        assert_eq!(revoked.unwrap_err().kind(), ErrorKind::KeyRefused);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_key_at_all_nobody_gets_in() {
    let (_simulator, share) = shared(&["echo"], ShareOptions::without_common_key()).await;
    let refusal = connect(&Path::to(&share), key(0), Protocol::Direct).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::KeyRefused);
}

#[test]
fn a_folder_of_keys_is_followed_and_the_log_names_its_hosts() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    let [laptop, vm, late] = ["11", "22", "33"].map(|byte| byte.repeat(16));
    fs::write(file("laptop.key"), format!("\u{FEFF}# mine\r\n{laptop}\r\n")).unwrap();
    fs::write(file("Büro vm.key"), [0x22; 16].map(|byte| format!("{byte:02X}")).join(":")).unwrap();
    fs::write(file("cut.key"), "1234").unwrap();
    fs::write(file("zero.key"), ZERO_KEY).unwrap();
    fs::write(file("late.key.bak"), &late).unwrap();
    fs::create_dir(file("folder.key")).unwrap();
    let mut command =
        cardbridge("--reader sim:echo --reader sim:tls-se share --listen 0 --host-keys");
    let mut share = Process::start(command.arg(folder.path()));
    let address = share.listening();
    let host = |key: &str, line: &str| {
        let mut command = cardbridge(&format!("--reader tcp:{address} {line}"));
        command.env("CARDBRIDGE_KEY", key);
        command
    };
    for fault in
        ["cut.key: a host key is 16 bytes", "folder.key: it is not", "zero.key: the all-zero"]
    {
        share.err.line_with(fault);
    }
    for key in [ZERO_KEY, &late] {
        assert_has(run(host(key, "apdu 80010000")).err, "key");
    }

    let mut holder = Served::start(host(&laptop, "serve --slot 1"));
    holder.process.err.line_with("is ready");
    share.err.line_with("host laptop took slot 1");
    assert_has(run(host(&vm, "apdu --slot 1 80010000")).err, "slot 1 is held");
    share.err.line_with("host Büro vm is refused slot 1");

    fs::rename(file("late.key.bak"), file("late.key")).unwrap();
    share.err.line_with("host late is let in");
    fs::remove_file(file("laptop.key")).unwrap();
    share.err.line_with("host laptop left slot 1");
    assert_eq!(run(host(&late, "apdu --slot 1 00A4040006010203040500")).ok(), "9000\n");
    assert_ne!(run(host(&laptop, "apdu 80010000")).code, 0);
    #[cfg(unix)]
    {
        share.signal("TERM");
        assert!(!share.err.rest().contains("cut.key"), "a fault is logged once");
    }
}

#[test]
fn a_missing_folder_of_keys_is_an_error() {
    run(cardbridge("--reader sim share --host-keys no-such-folder"))
        .fails(2, "no-such-folder: cannot read this folder of host keys");
}

#[test]
fn a_readers_own_commands_are_refused_with_a_word_unless_they_are_allowed() {
    // The simulated reader's test command, which gives as many bytes as P1 says.
    let apdu = "apdu FFFD020000";
    let mut guarded = Shared::start(cardbridge("--reader sim:echo share"));
    assert_eq!(run(guarded.host(apdu)).out, "6A81\n");
    assert_has(guarded.process.err.line_with("FFFD"), "allow-reader-commands");
    let open = Shared::start(cardbridge("--reader sim:echo share --allow-reader-commands"));
    let direct = run(cardbridge(&format!("--reader sim:echo {apdu}"))).out;
    assert_ne!(direct, "6A81\n");
    assert_eq!(run(open.host(apdu)).out, direct);
}

#[test]
fn the_log_calls_a_host_revoked_only_if_it_is() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("hosts");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("copy.key"), HOST_KEY).unwrap();
    fs::write(folder.join("own.key"), "11".repeat(16)).unwrap();
    let mut command = cardbridge("--reader sim:echo share --host-keys");
    command.arg(&folder);
    let log = &mut Shared::start(command).process.err;
    log.line_with("copy has the key of --host-key-file");
    fs::rename(&folder, parent.path().join("old")).unwrap();
    fs::write(&folder, "").unwrap();
    log.line_with("host copy still gets in");
    log.line_with("host own is revoked");
}
