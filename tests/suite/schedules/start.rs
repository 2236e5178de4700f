//! A service's start, with readers that hang or leave at any step of it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cardbridge::relay::{Relay, RelayOptions};
use cardbridge::share::{Share, ShareOptions};
use cardbridge::transport::{Capabilities, Connector, Fragment, Transport};
use cardbridge::{ErrorKind, Key, Options, Protocol, Reader, Readers, Result, Source, async_trait};
use device_sim::Simulator;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::world::Dice;
use crate::support::path::Path;
use crate::support::{keyed, simulator};

/// The start waits a second for a reader that does not answer, and as long again for its card.
const START_TIME: Duration = Duration::from_secs(4);
/// Longer than a card's time, and than any back-off after it.
const RECOVERY_TIME: Duration = Duration::from_secs(200);
const ABSENCE: Duration = Duration::from_secs(20);
/// More than a start takes.
const MAX_STEPS: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trouble {
    Hangs,
    Leaves,
}

/// What befalls a reader, after how many connections and commands.
#[derive(Debug, Clone, Copy)]
struct Fate {
    trouble: Trouble,
    steps: usize,
    comes_back: bool,
}

#[derive(Clone)]
struct Troubled {
    simulator: Simulator,
    state: Arc<Mutex<State>>,
}

struct State {
    fate: Option<Fate>,
    struck: Option<(Trouble, Instant)>,
}

impl Troubled {
    /// Counts a step, and returns the trouble that it meets.
    fn step(&self) -> Option<Trouble> {
        let mut state = self.state.lock().unwrap();
        if let Some(fate) = state.fate.take_if(|fate| fate.steps == 0) {
            let time = if fate.comes_back { ABSENCE } else { 1000 * RECOVERY_TIME };
            state.struck = Some((fate.trouble, Instant::now() + time));
        }
        if let Some(fate) = &mut state.fate {
            fate.steps -= 1;
        }
        state.struck.filter(|&(_, end)| Instant::now() < end).map(|(trouble, _)| trouble)
    }
}

#[async_trait]
impl Connector for Troubled {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        match self.step() {
            Some(Trouble::Hangs) => std::future::pending().await,
            Some(Trouble::Leaves) => Err(ErrorKind::NotFound.with("it has left")),
            None => Ok(Box::new(Line(self.clone(), Connector::connect(&self.simulator).await?))),
        }
    }
}

struct Line(Troubled, Box<dyn Transport>);

#[async_trait]
impl Transport for Line {
    fn capabilities(&self) -> Capabilities {
        self.1.capabilities()
    }

    async fn write(&mut self, protocol: Protocol, bytes: &[u8]) -> Result<()> {
        match self.0.step() {
            Some(Trouble::Hangs) => Ok(()),
            Some(Trouble::Leaves) => Err(ErrorKind::Disconnected.with("it has left")),
            None => self.1.write(protocol, bytes).await,
        }
    }

    async fn read(&mut self) -> Result<Fragment> {
        self.1.read().await
    }
}

enum Service {
    Relay(Relay),
    Share(Share),
    /// The library's user takes the slots.
    Own(Arc<Mutex<Vec<cardbridge::Slot>>>),
}

impl Service {
    async fn start(kind: usize, readers: Readers) -> Self {
        match kind {
            0 => Self::Relay(Relay::with_readers(&readers, RelayOptions::server()).await.unwrap()),
            1 => Self::Share(
                Share::with_readers(&readers, ShareOptions::new(Key::new([7; 16]))).await.unwrap(),
            ),
            _ => {
                let slots = Arc::new(Mutex::new(vec![readers.next_slot().await.unwrap().slot]));
                let later = slots.clone();
                tokio::spawn(async move {
                    while let Ok(arrival) = readers.next_slot().await {
                        later.lock().unwrap().push(arrival.slot);
                    }
                });
                Self::Own(slots)
            }
        }
    }

    /// The names of the cards that can be used now.
    async fn cards(&self) -> BTreeSet<String> {
        let slots = match self {
            Self::Relay(relay) => {
                let names = relay.names().into_iter().filter(|name| name.cards > 0);
                return names.map(|name| name.name).collect();
            }
            Self::Share(share) => {
                let options = Options::default().key(Key::new([7; 16]));
                Reader::with_connector(Path::to(share), options).await.unwrap().slots().unwrap()
            }
            Self::Own(slots) => slots.lock().unwrap().clone(),
        };
        let name = async |slot: &cardbridge::Slot| {
            let name = async { Some(slot.claim().await.ok()?.connect().await.ok()?.name()) };
            timeout(Duration::from_secs(1), name).await.ok().flatten()
        };
        futures_util::future::join_all(slots.iter().map(name)).await.into_iter().flatten().collect()
    }
}

pub(super) async fn schedule(seed: u64) {
    let mut dice = Dice::new(seed);
    let count = 2 + dice.below(3);
    let healthy = dice.below(count);
    let (mut sources, mut fates) = (Vec::new(), Vec::new());
    for number in 0..count {
        let fate = (number != healthy).then(|| Fate {
            trouble: dice.pick(&[Trouble::Hangs, Trouble::Leaves]),
            steps: dice.below(MAX_STEPS),
            comes_back: dice.below(2) == 0,
        });
        let simulator = simulator(&[&format!("tls-se,name=card{number}")]).await;
        let state = Arc::new(Mutex::new(State { fate, struck: None }));
        sources.push(Source::with_connector(Troubled { simulator, state }, keyed().wait(true)));
        fates.push(fate);
    }
    let (kind, deadline) = (dice.below(3), Instant::now() + START_TIME);
    let service = timeout(START_TIME, Service::start(kind, Readers::new(sources))).await;
    let service = service.unwrap_or_else(|_| panic!("service {kind} does not start: {fates:?}"));
    sleep_until(deadline).await;
    assert!(service.cards().await.contains(&format!("card{healthy}")), "service {kind}: {fates:?}");

    sleep(RECOVERY_TIME).await;
    let cards = service.cards().await;
    for (number, fate) in fates.iter().enumerate() {
        let is_owed = fate.is_none_or(|fate| fate.comes_back);
        assert!(
            !is_owed || cards.contains(&format!("card{number}")),
            "service {kind}, {number}: {fates:?}"
        );
    }
}
