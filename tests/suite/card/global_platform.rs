//! Security domains other than a YubiKey's, and their key files.

use cardbridge::scp03::{ChannelOptions, KeySet, Level, SecureChannel};
use cardbridge::{ApduChannel, ErrorKind, Response, StatusWord};
use device_sim::Config;
use secure_msg::scp03::instruction;
use serde_json::Value;

use crate::support::cards::overheard;
use crate::support::process::{Finished, Sim, cardbridge, run, with_file};
use crate::support::{assert_has, echo, faulty, hex, keyed, open, pattern};

const EXTERNAL_AUTHENTICATE: u8 = 0x82;
const FACTORY: &str = "404142434445464748494A4B4C4D4E4F";

fn on_card(options: &str, arguments: &str) -> Finished {
    run(cardbridge(&format!("--reader sim:scp03,{options} scp03 --factory-keys {arguments}")))
}

/// A card, and the instruction bytes of all that it has been sent.
async fn watched(description: &str) -> (cardbridge::Card, impl Fn() -> Vec<u8> + use<>) {
    let (mut config, (slot, heard)) = (Config::default(), overheard(description));
    config.slots = vec![slot];
    let reader = open(&device_sim::Simulator::start(config).await.unwrap(), keyed()).await;
    (reader.slot(0).unwrap().connect().await.unwrap(), move || heard.lock().unwrap().clone())
}

fn factory() -> ChannelOptions {
    ChannelOptions::new(KeySet::factory())
}

/// A new key set's file, which goes with its folder.
fn generated(kind: &str) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(kind).display().to_string();
    run(cardbridge(&format!("key generate --kind {kind} {path}"))).ok();
    (folder, path)
}

#[tokio::test]
async fn a_level_that_the_card_lacks_is_refused_before_the_second_step() {
    for (options, level, lacks) in [
        ("00", 0x33, "R-MAC"),
        ("10", 0x33, "R-MAC"),
        ("00", 0x11, "R-MAC"),
        ("20", 0x33, "ciphered"),
    ] {
        let (card, heard) = watched(&format!("scp03,i={options}")).await;
        let asked = factory().level(Level::new(level).unwrap());
        let error = SecureChannel::open(card, &asked).await.err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert_has(error, lacks);
        assert!(!heard().contains(&EXTERNAL_AUTHENTICATE));
    }
    on_card("i=10", "info").fails(1, "its best level is 03").fails(1, "--level");
    on_card("i=70", "info --level 02").fails(2, "write 01, 03, 11, 13 or 33");
    on_card("locked", "info --level 13").fails(1, "a YubiKey takes only 33");
}

#[tokio::test]
async fn every_level_carries_every_size() {
    for level in Level::ALL {
        let (card, _) = watched("scp03,i=70,strict").await;
        let options = factory().level(level).aid(b"\xF0echo");
        let mut channel = SecureChannel::open(card, &options).await.unwrap();
        for data in [0, 1, 16, 239, 240, 247, 248, 1000].map(|len| pattern(len, 3)) {
            assert_eq!(
                channel.exchange(&echo(&data)).await.unwrap(),
                Response::new(data, StatusWord::OK)
            );
        }
    }
    assert_eq!(on_card("i=00", "apdu --level 01 0001000001AA").ok(), "AA9000\n");
}

#[test]
fn key_lists_are_read_in_both_formats_and_an_unknown_one_deletes_nothing() {
    for list in ["extended-list", "key-list=C00A0101FF88001001FF0100", "key-list=E006C00401018810"]
    {
        assert_has(on_card(list, "info").ok(), ": AES-128");
    }
    let extended = "key-list=C00A0101FF88001001FF0100";
    assert_has(on_card(extended, "info").ok(), "key set  1: AES-128");
    on_card(extended, "delete-key 1").fails(2, "add --last");
    for list in ["C00301FF88", "C1020101", "C00401018010", "FF"] {
        on_card(&format!("key-list={list}"), "delete-key 255 --last")
            .fails(1, "nothing is deleted");
    }
}

#[test]
fn an_older_or_locked_domain_is_found() {
    for aid in ["A000000003000000", "A00000015100000001", "A000000018434D00"] {
        assert_has(on_card(&format!("aid={aid}"), "info").ok(), "255: AES-128, in use");
    }
    assert_has(on_card("locked", "info").fails(0, "the card is locked (6283)").out, "in use");
    let select = run(cardbridge("--reader sim:scp03 apdu 00A4040005A00000015100")).ok();
    assert!(select.starts_with("6F") && select.contains("8408A000000151000000"), "{select}");
}

#[test]
fn the_cplc_needs_no_keys_and_differs_from_card_to_card() {
    let cplc = |card: &str| {
        let info = run(cardbridge(&format!("--reader sim:{card} --json scp03 info"))).ok();
        hex(info.parse::<Value>().unwrap()["cplc"].as_str().unwrap())
    };
    let (one, other) = (cplc("scp03"), cplc("scp03,strict"));
    assert!(one.len() == 42 && other.len() == 42 && one != other);
}

#[test]
fn keys_go_into_strict_and_lenient_cards_and_kept_factory_keys_are_told() {
    let (_folder, keys) = generated("scp03");
    for (options, keeps) in [
        ("strict,i=70", true),
        ("put-key=881110", false),
        ("put-key=8810", false),
        ("keeps-factory", true),
    ] {
        let sim = Sim::start(&format!("--card scp03,{options}"));
        let put =
            run(sim
                .host(&format!("scp03 put-key --factory-keys --new-kvn 1 --new-keys-file {keys}")));
        assert_eq!(put.err.contains("has kept its factory keys"), keeps, "{}", put.err);
        assert_has(put.ok(), "check values match");
        let by_new_set = |line| run(sim.host(&format!("scp03 --keys-file {keys} --kvn 1 {line}")));
        assert_has(by_new_set("info").ok(), "1: AES-128, in use");
        if keeps {
            by_new_set("delete-key 255").ok();
        }
        assert_ne!(run(sim.host("scp03 info --factory-keys")).code, 0);
    }
}

#[tokio::test]
async fn a_put_key_that_was_stored_is_not_sent_again_on_a_false_refusal() {
    let fault = format!("sw,with=6A80,ins={:02X},nth=1", instruction::PUT_KEY);
    let reader = open(&faulty(&["scp03"], &[&fault]).await, keyed()).await;
    let card = reader.slot(0).unwrap().connect().await.unwrap();
    let mut channel = SecureChannel::open(card, &factory()).await.unwrap();
    let error = channel.put_key(1, &KeySet::factory(), Some(0xFF)).await.unwrap_err();
    assert_has(error, "6A80");

    let (card, heard) = watched("scp03").await;
    let mut channel = SecureChannel::open(card, &factory()).await.unwrap();
    channel.put_key(0, &KeySet::factory(), None).await.unwrap_err();
    assert_eq!(heard().iter().filter(|&&code| code == instruction::PUT_KEY).count(), 2);
}

#[test]
fn a_bare_proprietary_status_is_an_ordinary_error_but_never_a_success() {
    assert_eq!(on_card("i=70", "apdu 00029484 0001000001AA").ok(), "9484\nAA9000\n");
    for (status, code) in [("9484", 1), ("9F02", 3), ("9000", 3), ("9001", 3)] {
        let sim =
            Sim::start(&format!("--card tls-se,scp03 --fault sw,with={status},ins=85,unrun,nth=1"));
        let mut provision = sim.host("tls-se provision --factory-keys");
        provision.envs([("CARDBRIDGE_PSK", &"C4".repeat(32)[..]), ("CARDBRIDGE_PIN", "0000")]);
        assert_eq!(run(provision).fails(code, "error").out, "", "{status}");
    }
    run(cardbridge("--reader sim:tls-se,scp03,i=70 serve --listen 0 --factory-keys --level 03"))
        .fails(2, "R-MAC");
}

#[tokio::test]
async fn a_class_of_another_logical_channel_is_not_sent_and_the_session_lives() {
    let (card, heard) = watched("scp03").await;
    let mut channel = SecureChannel::open(card, &factory()).await.unwrap();
    for class in [0x01, 0x83, 0x40, 0xC5] {
        assert_has(
            channel.exchange(&[class, 0x77, 0, 0]).await.unwrap_err(),
            "another logical channel",
        );
    }
    assert!(!heard().contains(&0x77));
    assert_eq!(channel.exchange(&echo(b"on")).await.unwrap().data, b"on");
}

#[test]
fn another_mac_size_or_protocol_is_named() {
    on_card("i=71", "info").fails(1, "--s16");
    on_card("i=71", "info --s16").ok();
    on_card("i=70", "info --s16").fails(1, "--s16");
    on_card("scp=02", "info").fails(1, "speaks SCP02, which cardbridge lacks");
    on_card("scp=11", "info").fails(1, "speaks SCP11, which cardbridge lacks");
}

#[test]
fn a_key_set_is_read_in_the_forms_of_other_tools() {
    let sim = Sim::start("--card scp03");
    let [enc, mac, dek] = ["A1", "B2", "C3"].map(|byte| byte.repeat(16));
    let line = format!("--reader tcp:{} --key-file {{}} scp03", sim.address);
    let (_folder, reader_key) = generated("reader");
    std::fs::write(&reader_key, crate::support::ZERO_KEY).unwrap();
    let scp03 = |arguments: &str, content: &str| {
        with_file(&format!("{} {arguments}", line.replace("{}", &reader_key)), content.as_bytes())
    };
    for one in [FACTORY.to_owned(), format!("aes:{FACTORY}\r\n")] {
        scp03("info --keys-file", &one).ok();
    }
    scp03("put-key --factory-keys --new-kvn 1 --new-keys-file", &format!("{enc}\n{mac}\n{dek}"))
        .ok();
    for three in [
        format!("DEK={dek}\nENC={enc}\nMAC={mac}\n"),
        format!("mac: aes:{mac}\r\nS-ENC = {enc}\r\nkek {dek} # old name"),
        format!("export GP_KEY_ENC=\"{enc}\"\nGP_KEY_MAC={mac}\nGP_KEY_DEK={dek}"),
    ] {
        // Only the right DEK gets a set in.
        scp03(
            &format!("put-key --new-kvn 1 --replace 1 --new-keys-file {} --keys-file", {
                std::fs::write(format!("{reader_key}.new"), &three).unwrap();
                format!("{reader_key}.new")
            }),
            &three,
        )
        .ok();
    }
    scp03("info --keys-file", &format!("{enc}\n{mac}\n{dek}")).ok();
    for (content, message) in [
        (format!("ENC={enc}\nENC={mac}\nDEK={dek}"), "line 2: ENC is given twice"),
        (format!("ENC={enc}\n{mac}\n{dek}"), "one key for all three"),
        (format!("ENC={enc}"), "one key for all three"),
        (format!("emv:{enc}"), "cardbridge lacks emv"),
    ] {
        assert!(!scp03("info --keys-file", &content).fails(2, message).err.contains("A1A1"));
    }
}

#[test]
fn generated_master_keys_and_psks_are_taken_and_text_as_a_raw_key_is_warned_of() {
    let ((_one, master), (_two, psk), (_three, pin)) =
        (generated("master"), generated("psk"), generated("reader"));
    on_card("i=70", &format!("put-key --new-kvn 1 --new-master-key-file {master}")).ok();
    std::fs::write(&pin, "0000").unwrap();
    let provision = format!("--reader sim tls-se provision --pin-file {pin} --psk-file");
    let loaded = run(cardbridge(&format!("{provision} {psk}")));
    assert_eq!((&loaded.out[..], &loaded.err[..]), ("PSK loaded\n", ""));

    with_file(&provision, b"correct horse battery staple 12\n")
        .fails(0, "its 32 bytes are taken as they are");
    assert_eq!(with_file(&provision, &pattern(32, 1)).err, "");
    with_file("--reader sim info --key-file", b"open sesame now\n")
        .fails(3, "its 16 bytes are taken as they are");
}
