//! The SpringCore vectors, in both roles.

use device_sim::{Config, Simulator};
use secure_msg::auth::{AwaitAnswer, AwaitProof, SessionKeys};
use secure_msg::{Endpoint, Key, Protocol, Role, Session, stream};
use serde_json::Value;

use crate::support::{bytes, vector};

fn block(value: &Value) -> [u8; 16] {
    bytes(value).try_into().unwrap()
}

fn endpoint(frame: &Value) -> Endpoint {
    match frame["endpoint"].as_str().unwrap() {
        "command" => Endpoint::Command,
        "response" => Endpoint::Response,
        _ => Endpoint::Event,
    }
}

/// Both ends' keys. Every step ends with its blocks, whatever header is before them.
fn authenticate(session: &Value) -> [SessionKeys; 2] {
    let key = Key::new(block(&session["key"]));
    let steps = &session["authenticate"];
    let (device, challenge) = AwaitAnswer::new(&key, block(&session["rnd_b"]));
    assert!(bytes(&steps[0]["response"]).ends_with(&challenge));
    let (host, answer) = AwaitProof::new(&key, block(&session["rnd_a"]), &challenge).unwrap();
    assert!(bytes(&steps[1]["command"]).ends_with(&answer));
    let (device_keys, proof) = device.handle_answer(&answer).unwrap();
    assert!(bytes(&steps[1]["response"]).ends_with(&proof));
    [host.handle_proof(&proof).unwrap(), device_keys]
}

fn replay(protocol: Protocol, session: &Value) {
    let [host, device] = authenticate(session);
    for keys in [&host, &device] {
        assert_eq!(*keys.enc().expose(), block(&session["k_enc"]));
        assert_eq!(*keys.mac().expose(), block(&session["k_mac"]));
        assert_eq!(*keys.iv0(), block(&session["iv0"]));
    }
    let mut host = Session::new(protocol, Role::Host, &host);
    let mut device = Session::new(protocol, Role::Device, &device);
    let frames = session["frames"].as_array().unwrap();
    assert!(frames.len() > 4);
    for frame in frames {
        let endpoint = endpoint(frame);
        let plain = bytes(&frame["plain"]);
        let wire = bytes(&frame["wire"]);
        let (sender, receiver) = match endpoint {
            Endpoint::Command => (&mut host, &mut device),
            _ => (&mut device, &mut host),
        };
        assert_eq!(sender.seal(endpoint, &plain).unwrap(), wire);
        assert_eq!(receiver.open(endpoint, &wire).unwrap(), plain);
        for end in [sender, receiver] {
            assert_eq!(end.iv(endpoint), Some(&block(&frame["next_iv"])));
        }
        if let Some(expected) = frame.get("on_stream") {
            let mut framed = Vec::new();
            stream::encode_frame(protocol, endpoint, &wire, &mut framed);
            assert_eq!(framed, bytes(expected));
        }
    }
}

#[test]
fn ccid_matches_the_vendors_host_code() {
    let vectors = vector("springcore-ccid-secure.json");
    let sessions = vectors["sessions"].as_array().unwrap();
    assert!(!sessions.is_empty());
    sessions.iter().for_each(|session| replay(Protocol::Ccid, session));
}

#[test]
fn direct_matches_a_second_implementation() {
    replay(Protocol::Direct, &vector("springcore-direct.json"));
}

#[tokio::test]
async fn the_firmware_authenticates_as_the_vector_does() {
    let session = vector("springcore-direct.json");
    let mut config = Config::default();
    config.user_key = Key::new(block(&session["key"]));
    config.admin_key = config.user_key.clone();
    config.nonce = || block(&vector("springcore-direct.json")["rnd_b"]);
    let mut host = Simulator::start(config).await.unwrap().connect().await;
    let steps = session["authenticate"].as_array().unwrap();
    let ping = [&session["frames"][0], &session["frames"][1]].map(|frame| &frame["wire"]);
    let exchanges = steps.iter().map(|step| [&step["command"], &step["response"]]).chain([ping]);
    for [command, response] in exchanges {
        host.write(Protocol::Direct, bytes(command)).await;
        assert_eq!(host.read().await.unwrap().bytes, bytes(response));
    }
}
