//! The bridge in a faulty world.

use std::collections::HashSet;
use std::time::Duration;

use cardbridge::{ApduChannel, Protocol, Reader};
use device_sim::{Config, Simulator};
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use tokio::time::{Instant, sleep, timeout};

use crate::support::cards::journalled_with;
use crate::support::seeds::for_each_seed;
use crate::support::{echo, keyed, open, pattern, paused};

/// Faults strike among the first frames of each endpoint, so that a recovery must follow.
const LAST_FAULT: u32 = 40;

async fn survive(seed: u64) {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
    let mut pick = |count: u32| random.next_u32() % count;
    let faults: Vec<_> = (0..=pick(6))
        .map(|_| {
            let action =
                ["drop", "repeat", "swap", "change", "cut", "delay,ms=900", "delay,ms=7000"]
                    [pick(7) as usize];
            let endpoint = ["command", "response", "event"][pick(3) as usize];
            format!("{action},{endpoint},nth={},seed={}", 1 + pick(LAST_FAULT), pick(1 << 30))
        })
        .collect();
    let (is_stock, protocol) = (pick(3) == 0, (pick(3) == 0).then_some(Protocol::Ccid));
    let (simulator, journal) = journalled_with(|config| {
        config.stock = is_stock;
        config.faults = faults.iter().map(|text| text.parse().unwrap()).collect();
    })
    .await;
    let options = protocol.into_iter().fold(keyed().reconnect(true), cardbridge::Options::protocol);
    let (mut reader, mut answered, mut unsent, mut streak) =
        (None::<Reader>, Vec::new(), Vec::new(), 0);
    for number in 0..400u32 {
        let data = [&number.to_be_bytes()[..], &pattern(pick(60) as usize, number)].concat();
        let attempt = async {
            let open = match &reader {
                Some(open) => open,
                None => {
                    reader.insert(Reader::with_connector(simulator.clone(), options.clone()).await?)
                }
            };
            let mut card = open.slot(0)?.connect().await?;
            card.transmit(&echo(&data)).await.inspect_err(|error| {
                unsent.extend((!error.may_have_run()).then(|| data.clone()));
            })
        };
        match timeout(Duration::from_secs(600), attempt).await.expect("a call hung") {
            Ok(response) => {
                assert_eq!(response.data, data);
                answered.push(data);
                streak += 1;
            }
            Err(error) => {
                streak = 0;
                // A damaged step of an authentication cannot be told from a wrong key, which is final.
                reader.take_if(|_| error.kind() == cardbridge::ErrorKind::KeyRefused);
                sleep(Duration::from_secs(1)).await;
            }
        }
        if number % 2 == 0 { simulator.remove(1).await } else { simulator.insert(1).await }
            .unwrap();
        if streak > LAST_FAULT {
            let ran = journal.lock().unwrap();
            let distinct: HashSet<_> = ran.iter().collect();
            assert_eq!(distinct.len(), ran.len(), "an APDU ran twice");
            assert!(answered.iter().all(|data| distinct.contains(data)));
            assert!(
                !unsent.iter().any(|data| distinct.contains(data)),
                "one ran that was called unsent"
            );
            return;
        }
    }
    panic!("the link did not recover from {faults:?}: {:?}", reader.map(|reader| reader.link()));
}

#[test]
fn no_fault_schedule_gives_wrong_data_a_second_run_or_a_hang() {
    for_each_seed(300, survive);
    // These seeds spoil each of the tries at the first session.
    paused(survive(9498));
    paused(survive(9935));
}

#[tokio::test(start_paused = true)]
async fn the_link_model_takes_a_connection_event_for_each_packet() {
    for (link, events) in [("mtu=23,interval=30", 7 + 7), ("mtu=185,interval=30", 1 + 1)] {
        let mut config = Config::with_cards(["echo"]).unwrap();
        config.link = Some(link.parse().unwrap());
        let reader = open(&Simulator::start(config).await.unwrap(), keyed()).await;
        let (mut card, start) = (reader.slot(0).unwrap().connect().await.unwrap(), Instant::now());
        // 124 bytes each way, once sealed.
        card.transmit(&echo(&[1; 90])).await.unwrap();
        assert_eq!(start.elapsed(), Duration::from_millis(30) * events);
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_delay_and_many_repeats_do_not_overflow() {
    for faults in [vec!["delay,command,nth=1,ms=4294967295"; 2], vec!["repeat,response,nth=1"; 70]]
    {
        let mut config = Config::default();
        config.link = Some("interval=1".parse().unwrap());
        config.faults = faults.iter().map(|fault| fault.parse().unwrap()).collect();
        let mut host = Simulator::start(config).await.unwrap().connect().await;
        host.write(cardbridge::Protocol::Direct, vec![0; 5]).await;
        assert_eq!(host.read().await.unwrap().bytes, [0x80, 0, 0, 0, 0]);
    }
}
