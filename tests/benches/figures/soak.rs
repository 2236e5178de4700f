//! A million APDUs and 20,000 TLS sessions through a faulty reader, watching this process grow.

use std::cell::RefCell;
use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::{ApduChannel, Reader};
use tokio::net::TcpListener;

use crate::support::process::Sim;
use crate::support::{echo, keyed, pattern};
use crate::{IS_SMALL, block_on, clients, memory, show, size};

pub(crate) fn run() {
    let faults = [
        "cut,command,rate=0.00003",
        "drop,response,rate=0.00001,seed=1",
        "repeat,command,rate=0.00002,seed=2",
        "change,event,rate=0.01,seed=3",
    ];
    let faults = faults.map(|fault| format!("--fault {fault} ")).concat();
    block_on(soak(RefCell::new(Sim::start(&format!(
        "--card tls-se --card echo --card echo {faults}"
    )))));
}

async fn soak(sim: RefCell<Sim>) {
    let options = keyed().reconnect(true).timeout(Duration::from_millis(300));
    let selector = format!("tcp:{}", sim.borrow().address);
    let reader = Reader::open(&selector, options).await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = clients(&listener.local_addr().unwrap().to_string(), 1).await;
    let relay = Relay::start(std::slice::from_ref(&reader), RelayOptions::server()).await.unwrap();
    tokio::spawn(async move { relay.serve(listener, std::future::pending()).await });
    let (slot, mut sizes, mut failures) = (reader.slot(1).unwrap(), Vec::new(), [0; 2]);
    let rounds = size(100, 2);
    for round in 0..rounds {
        let apdus = async {
            let (mut done, mut failed) = (0, 0);
            while done < size(10_000, 100) {
                let data = pattern(done as usize % 300, round + done);
                match async {
                    slot.wait_for_card()
                        .await
                        .and(slot.connect().await)?
                        .transmit(&echo(&data))
                        .await
                }
                .await
                {
                    Ok(response) => {
                        assert_eq!(response.data, data);
                        done += 1;
                        match done {
                            5000 => sim.borrow_mut().order(
                                ["restart", "remove 0\ninsert 0", "remove 1\ninsert 1"]
                                    [round as usize % 3],
                            ),
                            _ if done % 1000 == 0 => sim.borrow_mut().order("remove 2\ninsert 2"),
                            _ => {}
                        }
                    }
                    Err(_) => failed += 1,
                }
            }
            failed
        };
        let sessions = async {
            let (mut done, mut failed) = (0, 0);
            while done < size(200, 2) {
                let (data, mut back) = (pattern(500, round + done), Vec::new());
                let is_clean = client.connect(&data[..], &mut back).await.error.is_none();
                assert!(data.starts_with(&back) && (!is_clean || back == data));
                *if is_clean { &mut done } else { &mut failed } += 1;
            }
            failed
        };
        let failed = tokio::join!(apdus, sessions);
        failures = [failures[0] + failed.0, failures[1] + failed.1];
        if [rounds / 10, rounds - 1].contains(&round) {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
            sizes.push([
                memory("self", "VmRSS"),
                tasks as f64,
                std::fs::read_dir("/proc/self/fd").unwrap().count() as f64,
            ]);
        }
    }
    println!(
        "No wrong byte; {} APDUs and {} sessions failed with an error, besides.",
        failures[0], failures[1]
    );
    let [early, late] = sizes[..] else { unreachable!("it measures twice") };
    // The allocator keeps a little of what it has been given back.
    for (at, (what, slack)) in
        [("MB", 1.1), ("Tasks", 1.0), ("Descriptors", 1.0)].into_iter().enumerate()
    {
        show(&format!("{what} after the soak, against after a tenth"), late[at], early[at]);
        assert!(*IS_SMALL || late[at] <= early[at] * slack, "{what} grew");
    }
    assert!(*IS_SMALL || failures.iter().all(|&count| count > 0), "the faults did not strike");
}
