//! TLS clients, played by a client card, against a whole relay.

use std::cell::RefCell;
use std::collections::BTreeSet;

use cardbridge::relay::{Relay, RelayOptions};
use secure_msg::tls_se::{Operation, instruction};
use tokio::io::DuplexStream;
use tokio::time::{sleep, timeout};

use super::route::{Route, Way};
use super::witness::Naming;
use super::world::{Dice, MAX_SETBACKS, SETTLING_TIME, World};
use crate::support::card_client::CardClient;
use crate::support::pattern;

const APPLICATION_DATA: u8 = 23;

/// For each session, all that its client has sent.
type Sent = RefCell<Vec<Vec<u8>>>;

pub(super) async fn schedule(seed: u64, way: Way) {
    let (world, mut dice) = World::new(seed, 2, ["tls-se", "tls-se,scp03"], Naming::Alike).await;
    let route = Route::open(&world, way, &mut dice).await;
    let readers = [route.reader(0).clone()];
    let sent = Sent::default();
    let options = match world.secure.clone() {
        Some(secure) => RelayOptions::server().scp03(secure),
        None => RelayOptions::server(),
    };
    let hands = dice.fork();
    let serve = async {
        let relay = Relay::start(&readers, options).await.unwrap();
        let clients = async |mut dice: Dice| {
            sleep(dice.pause()).await;
            session(&relay, &sent, dice).await
        };
        tokio::join!(clients(dice.fork()), clients(dice.fork()), clients(dice.fork()));
        relay
    };
    let (relay, ()) = tokio::join!(serve, world.meddle(hands));

    for setbacks in 0.. {
        sleep(SETTLING_TIME).await;
        if relay.names()[0].cards == 2 && session(&relay, &sent, dice.fork()).await.is_some() {
            break;
        }
        assert!(setbacks < MAX_SETBACKS, "the service does not resume after {:?}", world.faults);
    }
    drop(relay);
    world.check_power_is_cut().await;
    check_record(&world, &sent.borrow());
}

/// `None` if the session fails. Wrong data fails the test.
async fn session(relay: &Relay, sent: &Sent, mut dice: Dice) -> Option<()> {
    let (stream, far_end) = tokio::io::duplex(1 << 16);
    let mut client = CardClient::new(stream);
    let talk = async {
        let outcome = timeout(SETTLING_TIME, talk(&mut client, &mut dice)).await;
        sent.borrow_mut().push(client.sent);
        drop(client.stream);
        outcome.ok()?
    };
    tokio::join!(talk, relay.accept(far_end)).0
}

async fn talk(client: &mut CardClient<DuplexStream>, dice: &mut Dice) -> Option<()> {
    client.handshake().await?;
    for round in 0..2 {
        sleep(dice.pause()).await;
        let inner = [pattern(20 + dice.below(400), round), vec![APPLICATION_DATA]].concat();
        let record = client.transfer(Operation::Encrypt, &inner).data;
        client.send(&record).await?;
        let record = client.receive().await?;
        let echo = client.transfer(Operation::Decrypt, &record).data;
        if echo.last() != Some(&APPLICATION_DATA) {
            return None;
        }
        assert_eq!(echo, inner);
    }
    Some(())
}

/// Parts of records are random, so each is its own mark. Inside SCP03 none is found in `sent`, but
/// there the card itself refuses another channel's commands.
fn check_record(world: &World, sent: &[Vec<u8>]) {
    let is_part_of_a_record = |apdu: &[u8]| {
        apdu[1] == instruction::RECV && apdu[2] != Operation::Encrypt as u8 && apdu.len() > 24
    };
    let arrivals = world
        .record
        .lock()
        .unwrap()
        .arrivals(|apdu| is_part_of_a_record(apdu).then(|| apdu[apdu.len() - 16..].to_vec()));
    assert!(!arrivals.is_empty());
    for session in sent {
        let stints: BTreeSet<_> =
            session.windows(16).filter_map(|part| arrivals.get(part)).collect();
        assert!(stints.len() <= 1, "one session reached {stints:?}");
    }
}
