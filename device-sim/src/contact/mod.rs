//! A card alone, at the level of the characters of ISO/IEC 7816-3, for a firmware under test.
//!
//! The firmware reaches it on a byte stream, in the format of [`secure_msg::contact::wire`].

mod breach;
mod chip;
mod fault;
mod interface;
mod life;
mod line;
mod t0;
mod t1;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex as StdMutex};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Mutex, mpsc, watch};

use self::breach::Breaches;
use self::chip::Chip;
pub use self::fault::ContactFault;
pub use self::interface::Interface;
use self::line::{Line, Presence};
use crate::cards::RunningSlot;
use crate::model::SlotKind;
use crate::{Error, Slot};

/// What a [`ContactCard`] is.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ContactConfig {
    /// The card that runs the APDUs.
    pub card: Slot,
    /// How it differs from its own ATR.
    pub interface: Interface,
    /// What goes wrong with it.
    pub faults: Vec<ContactFault>,
}

/// A card in a slot of somebody's firmware. It logs each rule that the firmware breaks. Its clones
/// are the same card.
#[derive(Clone)]
pub struct ContactCard {
    /// One reader has it at a time.
    chip: Arc<Mutex<Chip>>,
    presence: watch::Sender<Presence>,
    breaches: Arc<StdMutex<Breaches>>,
    card_port: Option<SocketAddr>,
}

impl ContactCard {
    /// The card starts in its slot, without power.
    pub async fn start(config: ContactConfig) -> Result<Self, Error> {
        config.card.check_has_contacts()?;
        let (movements, mut moved) = mpsc::channel(4);
        let slot = RunningSlot::new(config.card, 0, SlotKind::Contact, movements).await?;
        let presence = watch::Sender::new(Presence::new(slot.is_local()));
        // A card that runs elsewhere comes and goes with its connection.
        let follower = presence.clone();
        tokio::spawn(async move {
            while let Some((_, is_in)) = moved.recv().await {
                follower.send_if_modified(|presence| presence.change_to(is_in));
            }
        });
        Ok(Self {
            card_port: slot.port(),
            chip: Arc::new(Mutex::new(Chip::new(slot, config.interface, config.faults))),
            presence,
            breaches: Arc::default(),
        })
    }

    /// Serves one reader until its stream ends. That cuts the card's power.
    pub async fn serve(&self, mut stream: impl AsyncRead + AsyncWrite + Send + Unpin) {
        let mut chip = self.chip.lock().await;
        chip.serve(Line::new(&mut stream, self.presence.clone(), self.breaches.clone())).await;
    }

    /// Takes the card out.
    pub fn remove(&self) {
        self.presence.send_if_modified(|presence| presence.change_to(false));
    }

    /// Puts it back.
    pub fn insert(&self) {
        self.presence.send_if_modified(|presence| presence.change_to(true));
    }

    /// Each different rule that a reader has broken so far, in words. At most 100 are kept.
    pub fn broken_rules(&self) -> Vec<String> {
        breach::lock(&self.breaches).all()
    }

    /// Where a `vpcd,listen=` card is to connect.
    pub fn card_port(&self) -> Option<SocketAddr> {
        self.card_port
    }
}

impl std::fmt::Debug for ContactCard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ContactCard").finish_non_exhaustive()
    }
}
