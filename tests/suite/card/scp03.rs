//! SCP03, against recordings, Yubico's library and OpenSSL's KDF.

use std::collections::VecDeque;

use cardbridge::scp03::{AesKey, ChannelOptions, KeySet, SecureChannel};
use cardbridge::{ApduChannel, Card, ErrorKind, Response, Result, StatusWord, async_trait};
use secure_msg::apdu::Command;
use secure_msg::scp03::{AwaitHost, Greeting};
use serde_json::Value;

use crate::support::process::{Process, Sim, cardbridge, program, run};
use crate::support::tls::{SUITE, Served};
use crate::support::{assert_has, bytes, echo, hex, keyed, open, pattern, simulator, vector};

async fn card(kind: &str) -> Card {
    open(&simulator(&[kind]).await, keyed()).await.slot(0).unwrap().connect().await.unwrap()
}

fn key_set(byte: u8, len: usize) -> KeySet {
    KeySet::new([0, 1, 2].map(|at| AesKey::new(&vec![byte + at; len]).unwrap())).unwrap()
}

fn factory() -> ChannelOptions {
    ChannelOptions::new(KeySet::factory())
}

fn file(folder: &tempfile::TempDir, name: &str, lines: &[String]) -> String {
    let path = folder.path().join(name);
    std::fs::write(&path, lines.join("\r\n")).unwrap();
    path.display().to_string()
}

fn data_of(response: &Value) -> Vec<u8> {
    Response::parse(bytes(response)).unwrap().data
}

#[tokio::test]
async fn yubikits_recording_matches_in_both_roles() {
    let recording = vector("scp03-yubikit.json");
    let steps = recording["steps"].as_array().unwrap();
    let wire = |step: &Value| step["wire"].as_array().unwrap().clone();
    let mut card = card("scp03,challenge=9A3DBF23D0F90D70").await;
    for exchange in steps.iter().flat_map(wire) {
        let response = card.transmit(&bytes(&exchange["command"])).await.unwrap();
        assert_eq!(response.into_bytes(), bytes(&exchange["response"]));
    }

    let opening = wire(&steps[0]);
    let greeting = Greeting::parse(&data_of(&opening[0]["response"]), 8).unwrap();
    let (mut host, second) =
        greeting.answer(&KeySet::factory(), &bytes(&opening[0]["command"])[5..]).unwrap();
    assert_eq!(second, bytes(&opening[1]["command"]));
    for step in &steps[1..] {
        let (data, wire) = (bytes(&step["command_data"]), wire(step));
        let parts = host
            .wrap(&Command::new(bytes(&step["header"]).try_into().unwrap(), &data), false)
            .unwrap();
        let recorded =
            wire.iter().map(|exchange| bytes(&exchange["command"])).filter(|apdu| apdu[1] != 0xC0);
        assert!(recorded.eq(parts));
        let gathered = wire.iter().flat_map(|exchange| data_of(&exchange["response"])).collect();
        let status = Response::parse(bytes(&step["status"])).unwrap().status;
        assert_eq!(
            host.open_response(Response::new(gathered, status)).unwrap().data,
            bytes(&step["response_data"])
        );
    }
}

#[test]
#[ignore = "needs OPENSCP_VECTORS, a file of Samsung OpenSCP's test data that is not ours to ship"]
fn openscps_sessions_match_in_both_roles() {
    let all: Value =
        serde_json::from_slice(&std::fs::read(std::env::var("OPENSCP_VECTORS").unwrap()).unwrap())
            .unwrap();
    assert_eq!(all["sessions"].as_array().unwrap().len(), 6);
    for session in all["sessions"].as_array().unwrap() {
        let keys = KeySet::new(
            ["key_enc", "key_mac", "key_enc"]
                .map(|name| AesKey::new(&bytes(&session[name])).unwrap()),
        )
        .unwrap();
        let exchanges = session["exchanges"].as_array().unwrap();
        let (first, recorded) =
            (bytes(&exchanges[0]["command"]), data_of(&exchanges[0]["response"]));
        let challenge = Command::parse(&first).unwrap().data;
        let greeting = Greeting::parse(&recorded, challenge.len()).unwrap();
        let (card, mut own) = AwaitHost::new(
            &keys,
            greeting.version,
            greeting.context,
            challenge,
            &greeting.challenge,
        )
        .unwrap();
        // Bit 10 says how that card makes its challenge, which is given here.
        own.options |= 0x10;
        let (mut host, second) = greeting.answer(&keys, challenge).unwrap();
        assert_eq!((own, &second), (greeting, &bytes(&exchanges[1]["command"])));
        let mut card = card.handle_command(&Command::parse(&second).unwrap()).unwrap();
        for exchange in &exchanges[2..] {
            let (wire, data) = (bytes(&exchange["command"]), bytes(&exchange["command_data"]));
            let sent = Command::parse(&wire).unwrap();
            assert_eq!(
                host.wrap(&Command::new(sent.header, &data), false).unwrap(),
                std::slice::from_ref(&wire)
            );
            assert_eq!(*card.open_command(&sent).unwrap(), data);
            let plain = Response::new(bytes(&exchange["response_data"]), StatusWord::OK);
            let (ours, theirs) = (
                card.seal_response(&plain),
                Response::parse(bytes(&exchange["response"])).unwrap(),
            );
            // That card pads a short response with a needless block of zeros, and ours does not.
            let ciphered = ours.data.len() - challenge.len();
            assert!(
                ours == theirs || (ciphered == 16 && theirs.data.len() == ours.data.len() + 16)
            );
            assert_eq!(ours.data[..ciphered], theirs.data[..ciphered]);
            assert_eq!(host.open_response(theirs).unwrap(), plain);
        }
    }
}

#[tokio::test]
async fn every_size_goes_both_ways_with_errors_in_between() {
    for (key_len, long_macs, extended) in
        [(16, false, false), (24, true, false), (32, false, true), (16, true, true)]
    {
        let (card, keys) = (card("scp03").await, key_set(1, key_len));
        SecureChannel::open(card.clone(), &factory())
            .await
            .unwrap()
            .put_key(7, &keys, None)
            .await
            .unwrap();
        let options =
            ChannelOptions::new(keys).long_macs(long_macs).extended(extended).aid(b"\xF0echo");
        let mut channel = SecureChannel::open(card, &options).await.unwrap();
        for len in [0, 1, 15, 16, 223, 224, 239, 240, 256, 4000, 65_000] {
            let data = pattern(len, 6);
            assert_eq!(
                channel.transmit(&echo(&data)).await.unwrap(),
                Response::new(data, StatusWord::OK)
            );
            assert_eq!(
                channel.transmit(&hex("00020000")).await.unwrap().status,
                StatusWord::NOT_FOUND
            );
        }
    }
}

/// Replaces the card's answers, from the fourth on.
struct Forger(Card, VecDeque<fn(Response) -> Response>);

#[async_trait]
impl ApduChannel for Forger {
    async fn transmit(&mut self, apdu: &[u8]) -> Result<Response> {
        let response = self.0.transmit(apdu).await?;
        Ok(self.1.pop_front().expect("nothing is sent after a forgery")(response))
    }
}

#[tokio::test]
async fn a_bad_or_missing_response_mac_ends_the_session() {
    let forgeries: [fn(Response) -> Response; 4] = [
        |_| StatusWord::OK.into(),
        |_| StatusWord(0x9001).into(),
        |real| Response::new(real.data, StatusWord(0x6283)),
        |real| Response::new(real.data.iter().map(|byte| byte ^ 1).collect(), real.status),
    ];
    for forgery in forgeries {
        let script = [|real| real, |real| real, |real| real, forgery].into();
        let mut channel =
            SecureChannel::open(Forger(card("scp03").await, script), &factory()).await.unwrap();
        for _ in 0..2 {
            assert_eq!(
                channel.transmit(&echo(&[1])).await.unwrap_err().kind(),
                ErrorKind::Integrity
            );
        }
    }
}

#[tokio::test]
async fn a_plain_apdu_ends_the_session_and_a_wrong_key_costs_one_of_32_attempts() {
    let (mut card, own) = (card("scp03").await, ChannelOptions::new(key_set(1, 16)));
    let mut channel = SecureChannel::open(card.clone(), &factory()).await.unwrap();
    channel.put_key(1, &key_set(1, 16), None).await.unwrap();
    card.transmit(&echo(&[1])).await.unwrap();
    assert_eq!(channel.transmit(&echo(&[1])).await.unwrap().status, StatusWord::NOT_ALLOWED);
    for (failures, survives) in [(31, true), (31, true), (32, false)] {
        for _ in 0..failures {
            assert_has(
                SecureChannel::open(card.clone(), &factory()).await.err().unwrap(),
                "delete the key set",
            );
        }
        assert_eq!(SecureChannel::open(card.clone(), &own).await.is_ok(), survives);
    }
    assert_eq!(SecureChannel::open(card, &factory()).await.unwrap().version(), 0xFF);
}

#[test]
fn keys_are_rotated_on_the_command_line() {
    let (folder, sim) =
        (tempfile::tempdir().unwrap(), Sim::start("--card scp03,context=00112233445566778899"));
    let keys = file(&folder, "keys", &["A1", "B2", "C3"].map(|byte| byte.repeat(16)));
    let master = file(&folder, "master", &["D4".repeat(32)]);
    let scp03 = |arguments: &str| run(sim.host(&format!("scp03 {arguments}")));
    scp03("apdu 00010000").fails(2, "--factory-keys");
    scp03(&format!("put-key --factory-keys --new-kvn 1 --new-keys-file {keys}")).ok();
    scp03("info --factory-keys").fails(3, "32 failures");
    for version in [2, 3] {
        scp03(&format!(
            "--keys-file {keys} put-key --new-kvn {version} --new-master-key-file {master}"
        ))
        .ok();
    }
    scp03(&format!("--keys-file {keys} put-key --new-kvn 4 --new-keys-file {keys}"))
        .fails(1, "no room");
    let by_master = format!("--master-key-file {master} --kvn 2");
    ["1", "3"]
        .into_iter()
        .for_each(|version| drop(scp03(&format!("delete-key {version} {by_master}")).ok()));
    assert_has(
        scp03(&format!("info {by_master}")).ok(),
        "key set  2: AES-128, in use\ncontext  00112233445566778899\nCPLC     4090",
    );
    assert_eq!(scp03(&format!("apdu {by_master} 0001000001AA 00020000")).ok(), "AA9000\n6A82\n");
    scp03(&format!("delete-key 2 {by_master}")).fails(2, "add --last");
    scp03(&format!("delete-key 2 --last {by_master}")).ok();
    scp03("info --factory-keys").ok();
}

#[test]
fn diversification_agrees_with_openssls_kdf() {
    let (folder, master, context) =
        (tempfile::tempdir().unwrap(), "5C".repeat(31) + "01", "00010203F4F5F6F7F8F9");
    let path = file(&folder, "master", std::slice::from_ref(&master));
    let ours: Value = run(cardbridge(&format!(
        "--json scp03 diversify --master-key-file {path} --context {context}"
    )))
    .ok()
    .parse()
    .unwrap();
    for (name, label, len) in [
        ("enc", 1, 16),
        ("mac", 2, 16),
        ("dek", 3, 16),
        ("piv-admin", 4, 24),
        ("piv-puk", 7, 8),
        ("lock-code", 16, 16),
    ] {
        // `openssl kdf` counts in 32 bits, so each round is its CMAC over the documented input.
        let round = |counter: u8| {
            let mut mac = Process::start(&mut program(&format!(
                "openssl mac -cipher AES-256-CBC -macopt hexkey:{master} CMAC"
            )));
            mac.send(&hex(&format!("{counter:02X} {label:08X} 00 {context} {:04X}", 8 * len)));
            hex(&mac.finish().ok())
        };
        let value = &[round(1), round(2)].concat()[..len];
        let digit = |byte: &u8| format!("{}", (byte & 0x7F) % 10);
        let text: String = value
            .iter()
            .map(|byte| if len == 8 { digit(byte) } else { format!("{byte:02X}") })
            .collect();
        assert_eq!(ours[name], text);
    }
}

#[test]
fn provisioning_and_the_relay_run_inside_the_channel() {
    for card in ["tls-se,scp03", "tls-se,scp03,t0,buffer=512"] {
        let (sim, psk) = (Sim::start(&format!("--card {card}")), "C4".repeat(32));
        run(sim.host("serve --listen 0")).fails(1, "6982");
        let mut provision = sim.host("tls-se provision --factory-keys");
        provision.envs([("CARDBRIDGE_PSK", &psk[..]), ("CARDBRIDGE_PIN", "0000")]);
        run(provision).ok();
        let served = Served::start(sim.host("serve --factory-keys"));
        let mut client = served.client_with(&format!("{SUITE} -psk {psk}"));
        [1, 218, 490].into_iter().for_each(|len| client.expect_echo(&pattern(len, 0)));
    }
}

#[test]
#[ignore = "needs Python with yubikit, in YUBIKIT_PYTHON"]
fn yubikit_manages_the_cards_keys_and_we_use_its_set() {
    let (folder, sim) = (tempfile::tempdir().unwrap(), Sim::start("--card scp03"));
    let python = std::env::var("YUBIKIT_PYTHON").unwrap();
    let mut yubikit = Process::start(
        program(&python).arg(concat!(env!("CARGO_MANIFEST_DIR"), "/yubikit/drive.py")),
    );
    let bridge = Process::start(&mut sim.host(&format!("pcsc --vpcd {}", yubikit.listening())));
    yubikit.wait().ok();
    drop(bridge);
    let keys = file(&folder, "keys", &["21", "22", "23"].map(|byte| byte.repeat(16)));
    assert_has(
        run(sim.host(&format!("scp03 info --keys-file {keys} --kvn 2"))).ok(),
        "2: AES-128, in use",
    );
}
