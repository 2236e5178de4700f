//! Every way to spoil a frame, on every endpoint that has a chain.

use cardbridge::transport::Fragment;
use cardbridge::{ApduChannel, Endpoint, ErrorKind, Event, Protocol, Reader};
use secure_msg::auth::{AwaitAnswer, AwaitProof};
use secure_msg::{Key, Role, Session, ccid, direct};

use crate::support::cards::journalled;
use crate::support::line::Line;
use crate::support::{echo, keyed, open, paused};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Spoil {
    Change,
    Replay,
    Reorder,
    Lose,
    Reflect,
    Plain,
}
use Spoil::*;

const SPOILS: [Spoil; 6] = [Change, Replay, Reorder, Lose, Reflect, Plain];
const CHAINS: [(Protocol, Endpoint); 5] = [
    (Protocol::Direct, Endpoint::Command),
    (Protocol::Direct, Endpoint::Response),
    (Protocol::Direct, Endpoint::Event),
    (Protocol::Ccid, Endpoint::Command),
    (Protocol::Ccid, Endpoint::Response),
];

/// A plain frame that would be taken, were it not plain.
fn forgery(protocol: Protocol, endpoint: Endpoint) -> Vec<u8> {
    let apdu = echo(b"forged");
    let command = ccid::Message::new(ccid::kind::XFR_BLOCK, 0, 0, &apdu);
    let reply = command.reply(ccid::Icc::Active, ccid::Outcome::Done, b"forged\x90\x00");
    let inner = if endpoint == Endpoint::Command { command } else { reply }.encode().unwrap();
    match (protocol, endpoint) {
        (Protocol::Ccid, _) => return inner,
        (_, Endpoint::Command) => direct::Message::command(0xCC, 0, &inner),
        (_, Endpoint::Response) => direct::Message::response(0xCC, direct::Status::DONE, &inner),
        _ => direct::Message::event(0x5B, 0xB0, b"forged"),
    }
    .encode()
    .unwrap()
}

/// Lets one frame of `endpoint` pass, and spoils the next.
fn rule(endpoint: Endpoint, spoil: Spoil) -> impl FnMut(Fragment) -> Vec<Fragment> {
    let (mut seen, mut other) = (Vec::<Fragment>::new(), Vec::new());
    move |mut frame| {
        if (frame.protocol, frame.endpoint) == (Protocol::Ccid, Endpoint::Event) {
            return vec![frame];
        }
        if frame.endpoint != endpoint {
            other.clone_from(&frame.bytes);
            return vec![frame];
        }
        seen.push(frame.clone());
        match (seen.len(), spoil) {
            (2, Change) => frame.bytes[12] ^= 4,
            (2, Replay) => frame = seen[0].clone(),
            (2, Reorder | Lose) => return Vec::new(),
            (3, Reorder) => return vec![frame, seen[1].clone()],
            (2, Reflect) => frame.bytes.clone_from(&other),
            (2, Plain) => frame.bytes = forgery(frame.protocol, endpoint),
            _ => {}
        }
        vec![frame]
    }
}

async fn spoil_a_link(protocol: Protocol, endpoint: Endpoint, spoil: Spoil) {
    let (simulator, journal) = journalled().await;
    let (line, meddler) = Line::to(&simulator).await;
    let reader = Reader::with_transport(line, keyed().protocol(protocol)).await.unwrap();
    let (mut card, mut events) =
        (reader.slot(0).unwrap().connect().await.unwrap(), reader.events());
    meddler.set(rule(endpoint, spoil));
    assert_eq!(card.transmit(&echo(b"first")).await.unwrap().data, b"first");
    let error = if endpoint == Endpoint::Event {
        simulator.remove(1).await.unwrap();
        simulator.insert(1).await.unwrap();
        assert!(matches!(events.next().await, Some(Event::CardRemoved { slot: 1, .. })));
        reader.closed().await
    } else {
        let error = card.transmit(&echo(b"second")).await.unwrap_err();
        assert!(error.may_have_run());
        error
    };
    let is_silence = matches!(spoil, Lose | Reorder) && endpoint != Endpoint::Event;
    assert_eq!(error.kind(), if is_silence { ErrorKind::Timeout } else { ErrorKind::Integrity });
    assert!(matches!(events.next().await, Some(Event::Disconnected(_))));
    assert_eq!(events.next().await, None);
    let later = card.transmit(&echo(b"third")).await.unwrap_err();
    assert_eq!((later.kind(), later.may_have_run()), (error.kind(), false));

    let mut card = open(&simulator, keyed()).await.slot(0).unwrap().connect().await.unwrap();
    assert_eq!(card.transmit(&echo(b"anew")).await.unwrap().data, b"anew");
    let second = (endpoint == Endpoint::Response).then_some(&b"second"[..]);
    let expected: Vec<_> =
        [Some(&b"first"[..]), second, Some(b"anew")].into_iter().flatten().collect();
    assert_eq!(*journal.lock().unwrap(), expected);
}

#[test]
fn a_spoilt_frame_ends_the_link_and_delivers_nothing() {
    for (protocol, endpoint) in CHAINS {
        for spoil in SPOILS {
            println!("{protocol} {endpoint} {spoil:?}");
            paused(spoil_a_link(protocol, endpoint, spoil));
        }
    }
}

fn sessions(protocol: Protocol) -> [Session; 2] {
    let key = Key::new([7; 16]);
    let (device, challenge) = AwaitAnswer::new(&key, [1; 16]);
    let (host, answer) = AwaitProof::new(&key, [2; 16], &challenge).unwrap();
    let (keys, proof) = device.handle_answer(&answer).unwrap();
    let host = Session::new(protocol, Role::Host, &host.handle_proof(&proof).unwrap());
    [host, Session::new(protocol, Role::Device, &keys)]
}

#[test]
fn either_role_wipes_its_keys_at_a_spoilt_frame() {
    for ((protocol, endpoint), spoil) in CHAINS.into_iter().flat_map(|c| SPOILS.map(|s| (c, s))) {
        let [mut sender, mut receiver] = sessions(protocol);
        let mut opposite = Endpoint::Response;
        if endpoint != Endpoint::Command {
            (sender, receiver, opposite) = (receiver, sender, Endpoint::Command);
        }
        let plain = forgery(protocol, endpoint);
        let [mut first, second] = [(); 2].map(|()| sender.seal(endpoint, &plain).unwrap());
        let spoilt = match spoil {
            Change => {
                first[12] ^= 4;
                first
            }
            Replay => {
                receiver.open(endpoint, &first).unwrap();
                first
            }
            Reorder | Lose => second.clone(),
            // Its MAC is right, since every chain starts from the same IV.
            Reflect => receiver.seal(opposite, &forgery(protocol, opposite)).unwrap(),
            Plain => plain,
        };
        assert!(receiver.open(endpoint, &spoilt).is_err(), "{protocol} {endpoint} {spoil:?}");
        assert_eq!(receiver.iv(endpoint), None);
        assert_eq!(receiver.open(endpoint, &second), Err(secure_msg::Error::NoSession));
    }
}

#[test]
fn no_bit_of_a_sealed_frame_can_change_unseen() {
    for (protocol, endpoint) in CHAINS {
        let roles = || {
            let mut both = sessions(protocol);
            both.rotate_left(usize::from(endpoint != Endpoint::Command));
            both
        };
        let wire = roles()[0].seal(endpoint, &forgery(protocol, endpoint)).unwrap();
        for bit in 0..wire.len() * 8 {
            let mut changed = wire.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            let error = roles()[1].open(endpoint, &changed).unwrap_err();
            // Past the header, bad padding and a bad MAC are one error.
            assert!(bit / 8 < protocol.header_len() || error == secure_msg::Error::BadSeal);
        }
    }
}
