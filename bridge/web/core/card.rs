//! A powered card.

use std::cell::RefCell;
use std::rc::Rc;

use cardbridge::{ApduChannel, Card, Claim, ErrorKind, Response};
use tokio::sync::Mutex;
use wasm_bindgen::prelude::*;

use crate::call::Call;
use crate::values::{bytes, read_bytes};

/// What `Card` in the TypeScript calls.
#[wasm_bindgen]
pub struct CardCore(Rc<Shared>);

struct Shared {
    /// Calls take turns, so that one which follows a reset gets the new handle.
    held: Mutex<Held>,
    atr: RefCell<Vec<u8>>,
}

struct Held {
    card: Card,
    user: User,
}

enum User {
    Sharing,
    Claiming(Claim),
    Gone,
}

impl CardCore {
    pub(crate) fn new(card: Card, claim: Option<Claim>) -> Self {
        let atr = RefCell::new(card.atr().into());
        let user = claim.map_or(User::Sharing, User::Claiming);
        Self(Rc::new(Shared { held: Mutex::new(Held { card, user }), atr }))
    }
}

#[wasm_bindgen]
impl CardCore {
    /// Its answer to reset.
    pub fn atr(&self) -> JsValue {
        bytes(&self.0.atr.borrow())
    }

    /// Sends one APDU, once.
    pub fn transmit(&self, apdu: &JsValue) -> Call {
        let (shared, apdu) = (self.0.clone(), read_bytes(apdu, "the APDU"));
        Call::new(async move { shared.held.lock().await.card.transmit(&apdu?).await.map(response) })
    }

    /// As `transmit`, but follows `61xx` and `6Cxx`.
    pub fn exchange(&self, apdu: &JsValue) -> Call {
        let (shared, apdu) = (self.0.clone(), read_bytes(apdu, "the APDU"));
        Call::new(async move { shared.held.lock().await.card.exchange(&apdu?).await.map(response) })
    }

    /// Powers the card anew.
    pub fn reset(&self) -> Call {
        let shared = self.0.clone();
        Call::done(async move {
            let mut held = shared.held.lock().await;
            held.card = match &held.user {
                User::Claiming(claim) => claim.reset().await?,
                User::Sharing => held.card.slot().reset().await?,
                User::Gone => {
                    return Err(
                        ErrorKind::CardRemoved.with("this card has been released: claim it again")
                    );
                }
            };
            shared.atr.replace(held.card.atr().into());
            Ok(())
        })
    }

    /// Cuts its power, and ends its claim if it has one.
    pub fn release(&self) -> Call {
        let shared = self.0.clone();
        Call::done(async move {
            let mut held = shared.held.lock().await;
            match std::mem::replace(&mut held.user, User::Gone) {
                User::Claiming(claim) => claim.release().await,
                User::Sharing => held.card.clone().power_off().await,
                User::Gone => Ok(()),
            }
        })
    }
}

fn response(response: Response) -> JsValue {
    object! { "data": bytes(&response.data), "status": response.status.0 }
}
