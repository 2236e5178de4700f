//! The ways from a schedule's users to its reader.

use cardbridge::share::{Share, ShareOptions};
use cardbridge::{ApduChannel, Key, Options, Protocol, Reader, Result};
use tokio::time::sleep;

use super::world::{Dice, MAX_FAULTS, SETTLING_TIME, World, open_despite_faults};
use crate::support::path::{Mishap, Path};

#[derive(Clone, Copy)]
pub(super) enum Way {
    Direct,
    /// Two hosts of one `share`, each on a path with faults of its own.
    Share,
    #[cfg(unix)]
    Driver,
}

pub(super) enum Route {
    Hosts(Vec<Reader>),
    /// The folder has the service's socket.
    #[cfg(unix)]
    Driver(tempfile::TempDir),
}

impl Route {
    pub(super) async fn open(world: &World, way: Way, dice: &mut Dice) -> Self {
        let reader = world.open().await;
        match way {
            Way::Direct => Self::Hosts(vec![reader]),
            Way::Share => {
                let share = share(reader).await;
                Self::Hosts(vec![host_of(&share, dice).await, host_of(&share, dice).await])
            }
            #[cfg(unix)]
            Way::Driver => {
                crate::support::keep_clock_steady(std::time::Duration::from_millis(20));
                let folder = tempfile::tempdir().unwrap();
                let socket = tokio::net::UnixListener::bind(folder.path().join("s")).unwrap();
                tokio::spawn(cardbridge::driver::serve(reader.slots().unwrap(), socket));
                Self::Driver(folder)
            }
        }
    }

    /// The link of the user with this number.
    pub(super) fn reader(&self, user: usize) -> &Reader {
        match self {
            Self::Hosts(readers) => &readers[user % readers.len()],
            #[cfg(unix)]
            Self::Driver(_) => panic!("the driver's users have no link"),
        }
    }

    /// Claims and powers a card, and returns it with its ATR.
    pub(super) async fn take_card(
        &self,
        user: usize,
        slot: u8,
    ) -> Result<(Box<dyn ApduChannel>, Vec<u8>)> {
        #[cfg(unix)]
        if let Self::Driver(folder) = self {
            let path = folder.path().join("s");
            let mut card = crate::support::driver::DriverSlot::connect(&path, slot).await;
            card.watch().await;
            let atr = card.power_on().await?;
            return Ok((Box::new(card), atr));
        }
        let card = self.reader(user).slot(slot)?.claim().await?.connect().await?;
        let atr = card.atr().into();
        Ok((Box::new(card), atr))
    }
}

const HOST_KEY: [u8; 16] = [7; 16];

async fn share(reader: Reader) -> Share {
    for _ in 0..=MAX_FAULTS {
        let options = ShareOptions::new(Key::new(HOST_KEY));
        match Share::start(std::slice::from_ref(&reader), options).await {
            Ok(share) => return share,
            Err(_) => sleep(SETTLING_TIME).await,
        }
    }
    panic!("the reader cannot be shared");
}

async fn host_of(share: &Share, dice: &mut Dice) -> Reader {
    let path = Path::to(share);
    path.set_round_trip(dice.pause() / 4);
    if dice.below(2) == 0 {
        path.plan(1 + dice.below(60) as u32, dice.pick(&[Mishap::Cut, Mishap::ChangedBit]));
    }
    let mut options = Options::default().key(Key::new(HOST_KEY)).reconnect(true);
    if dice.below(4) == 0 {
        options = options.protocol(Protocol::Ccid);
    }
    open_despite_faults(path, options).await
}
