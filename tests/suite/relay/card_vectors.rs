//! The simulated card and the relay, against what the published TLS-SE applet was seen to do.

use std::collections::VecDeque;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{ApduChannel, Card, Response, StatusWord};
use secure_msg::apdu::Command;
use secure_msg::tls_se::{FIRST, LAST, Operation, Transfer, instruction};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::cards::{Scripted, holding};
use crate::support::{bytes, hex, keyed, open, simulator, vector};

/// Each recording, with the exchanges that show a fault of the applet which our card does not copy.
const RECORDINGS: [(&str, &[usize]); 9] = [
    ("bad-binder", &[]),
    // It announces identity 0 when another matched; 6F00 for a bad key share.
    ("hello-variants", &[29, 30, 31, 39, 41]),
    ("long-records", &[]),
    // 6F00 for an overlong encrypt.
    ("oversized", &[31]),
    ("send-retry", &[]),
    ("session", &[]),
    ("session-t0", &[]),
    // The fixed reply to `GET /`; 6D16 for close_notify and for padding.
    ("standalone", &[24, 30, 36]),
    // INS 87.
    ("wrong-pin", &[25]),
];

fn exchanges(recording: &Value) -> Vec<(Vec<u8>, Vec<u8>)> {
    let all = recording["exchanges"].as_array().unwrap().iter();
    all.map(|exchange| (bytes(&exchange["command"]), bytes(&exchange["response"]))).collect()
}

fn applet(name: &str) -> Value {
    vector(&format!("tls-se/applet-{name}.json"))
}

async fn card(t0: bool) -> Card {
    let simulator =
        simulator(&[if t0 { "tls-se,buffer=512,t0" } else { "tls-se,buffer=512" }]).await;
    open(&simulator, keyed()).await.slot(0).unwrap().connect().await.unwrap()
}

#[tokio::test]
async fn the_card_answers_as_the_applet_but_for_its_faults() {
    for (name, faults) in RECORDINGS {
        let mut card = card(name.ends_with("t0")).await;
        let mut differences = Vec::new();
        for (at, (command, response)) in exchanges(&applet(name)).into_iter().enumerate() {
            if card.transmit(&command).await.unwrap().into_bytes() != response {
                differences.push(at);
            }
        }
        assert_eq!(differences, faults, "{name}");
    }
}

#[tokio::test]
async fn the_card_reproduces_the_drafts_trace() {
    let (draft, mut card) = (vector("tls-se/draft-trace.json"), card(true).await);
    let input = |prefix: &str, name: &str| [hex(prefix), bytes(&draft["inputs"][name])].concat();
    for command in [
        hex("0020000108 3030303030303030"),
        input("0085000A23 010020", "psk"),
        input("00DA000120", "ecdhe_shared_secret"),
        input("00DA000241", "server_public_key"),
        input("00DA000320", "server_random"),
    ] {
        assert_eq!(card.transmit(&command).await.unwrap().status, StatusWord::OK);
    }
    let mut trace = exchanges(&draft);
    // This P1 selects the test values just set.
    trace[1].0[2] = 1;
    for (command, response) in trace {
        assert_eq!(card.transmit(&command).await.unwrap().into_bytes(), response);
    }
}

/// One message to the card, and the applet's answers from its last fragment on.
struct Message {
    bytes: Vec<u8>,
    answers: Vec<(Vec<u8>, Response)>,
}

fn messages(recording: &Value) -> Vec<Message> {
    let (mut messages, mut partial) = (Vec::<Message>::new(), Vec::new());
    for (command, response) in exchanges(recording) {
        let response = Response::parse(response).unwrap();
        match command[..] {
            [_, instruction::RECV, _, flags, _, ref data @ ..] if !data.is_empty() => {
                partial.drain(..if flags & FIRST != 0 { partial.len() } else { 0 });
                partial.extend(data);
                if flags & LAST != 0 {
                    messages.push(Message {
                        bytes: partial.clone(),
                        answers: vec![(command, response)],
                    });
                }
            }
            [_, instruction::SEND, ..] => {
                messages.last_mut().unwrap().answers.push((command, response))
            }
            _ => {}
        }
    }
    messages
}

#[test]
fn the_driver_asks_for_what_the_applet_announces() {
    let names = ["session", "session-t0", "long-records", "standalone", "bad-binder", "oversized"];
    let recordings = names.map(applet).into_iter().chain([vector("tls-se/draft-trace.json")]);
    let all: Vec<_> = recordings.flat_map(|recording| messages(&recording)).collect();
    assert!(all.len() > 50);
    for Message { bytes, answers } in all {
        let (mut transfer, mut pushed) = (Transfer::new(Operation::Process, &bytes), Vec::new());
        while transfer.command()[3] & LAST == 0 {
            pushed.extend_from_slice(&transfer.command()[5..]);
            assert_eq!(transfer.handle_response(StatusWord::OK.into()), Ok(None));
        }
        assert_eq!([&pushed, &transfer.command()[5..]].concat(), bytes);
        let mut output = None;
        for (at, (command, response)) in answers.iter().enumerate() {
            assert!(output.is_none() && (at == 0 || transfer.command() == command));
            output = transfer.handle_response(response.clone()).unwrap();
        }
        let data = answers.iter().flat_map(|(_, response)| response.data.clone()).collect();
        assert_eq!(output.unwrap().response, Response::new(data, answers.last().unwrap().1.status));
    }
}

#[tokio::test]
async fn the_relay_carries_a_session_on_the_applets_own_answers() {
    let mut session = messages(&applet("standalone"));
    session.truncate(6);
    let from_client: Vec<_> = session.iter().flat_map(|message| message.bytes.clone()).collect();
    let answers = session.iter().flat_map(|message| &message.answers);
    let mut answers: VecDeque<_> = answers.map(|(_, response)| response.clone()).collect();
    let to_client: Vec<_> = answers.iter().flat_map(|response| response.data.clone()).collect();
    let recorded = Scripted(move |command: &Command<'_>| match command.header {
        [_, instruction::RECV, _, flags] if flags & LAST == 0 => StatusWord::OK.into(),
        [_, 0xA4, ..] => StatusWord::OK.into(),
        [_, instruction::RECV | instruction::SEND, ..] => {
            answers.pop_front().unwrap_or(StatusWord(0x6D16).into())
        }
        _ => StatusWord::UNKNOWN_INSTRUCTION.into(),
    });
    let reader = open(&holding(recorded).await, keyed()).await;
    let relay = Relay::start(&[reader], RelayOptions::server()).await.unwrap();
    let (mut client, server) = tokio::io::duplex(4096);
    client.write_all(&from_client).await.unwrap();
    client.shutdown().await.unwrap();
    assert_eq!(relay.accept(server).await.error, None);
    let mut received = Vec::new();
    client.read_to_end(&mut received).await.unwrap();
    assert_eq!(received, to_client);
}
