//! Having a card to ourselves. Another program's APDU in the middle of a session would end it.

use std::ffi::CStr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::codes::Code;
use super::ffi::{Card, Context, IS_PCSC_LITE, Reset, Share};
use super::threads::Waiter;

/// How long another program's transaction is waited for.
pub(super) const BUSY_TIME: Duration = Duration::from_secs(2);
/// How long a connection to a free card may take. The service may have to power the card first.
const CONNECT_TIME: Duration = Duration::from_secs(4);
/// How long an idle transaction keeps other programs waiting. Windows resets the card after 5 s.
const IDLE_TRANSACTION_TIME: Duration = Duration::from_secs(if cfg!(windows) { 4 } else { 10 });
/// pcscd looks this often whether a program that waits to connect may go on.
const PCSCD_POLL: Duration = Duration::from_millis(100);
/// After a transaction, the programs that have waited for it need this long to get in.
pub(super) const WAKING_TIME: Duration = PCSCD_POLL.saturating_mul(2);

/// A card that no other program can use. Dropping it resets the card, so that its PIN is not passed on.
///
/// A transaction is never turned into an exclusive handle, even when the other handles have gone.
/// pcscd does not tell of a program that waits to connect, and would keep it waiting for as long as
/// the exclusive handle lasts.
pub(super) struct Hold {
    /// `None` only while it is dropped.
    card: Option<Card>,
    last_use: Instant,
}

impl Hold {
    /// Connects, and changes nothing on the card. A sharing violation means that another program has it.
    pub(super) fn connect(
        context: &Context,
        reader: &CStr,
        waiter: &mut Waiter,
        deadline: Instant,
    ) -> Result<Card, Code> {
        let (new_context, name) = (context.maker(), reader.to_owned());
        if !IS_PCSC_LITE {
            return waiter.run(deadline, move || connect_alone(&new_context()?, &name));
        }
        let (context, name) = waiter.run(deadline, move || {
            let context = new_context()?;
            wait_for_turn(&context, &name, deadline)?;
            Ok((context, name))
        })?;
        waiter.run(Instant::now() + CONNECT_TIME, move || connect_alone(&context, &name))
    }

    /// Resets the card, which has kept its power and with it the last program's PIN. Returns the ATR too.
    pub(super) fn begin(mut card: Card, waiter: &mut Waiter) -> Result<(Self, Vec<u8>), Code> {
        card.reset(Reset::Cold)?;
        Self::after_reset(card, waiter)
    }

    /// Resets the card into T=`number`.
    pub(super) fn with_protocol(mut self, number: u8, waiter: &mut Waiter) -> Result<Self, Code> {
        let card = self.card.as_mut().ok_or(Code::UNPOWERED_CARD)?;
        card.reset_into_protocol(number)?;
        let card = self.card.take().ok_or(Code::UNPOWERED_CARD)?;
        Ok(Self::after_reset(card, waiter)?.0)
    }

    fn after_reset(mut card: Card, waiter: &mut Waiter) -> Result<(Self, Vec<u8>), Code> {
        // On Windows and macOS the reset has ended the transaction.
        if !IS_PCSC_LITE && card.share() == Share::Shared {
            let again = move || card.begin_transaction().map(|()| card);
            card = waiter.run(Instant::now() + BUSY_TIME, again)?;
        }
        let atr = card.atr()?;
        Ok((Self { card: Some(card), last_use: Instant::now() }, atr))
    }

    /// For questions, which do not count as use.
    pub(super) fn card(&self) -> &Card {
        self.card.as_ref().expect("only the end of a hold takes its card")
    }

    pub(super) fn use_card<T>(&mut self, call: impl FnOnce(&Card) -> T) -> T {
        let outcome = call(self.card());
        self.last_use = Instant::now();
        outcome
    }

    pub(super) fn is_transaction(&self) -> bool {
        self.card().share() == Share::Shared
    }

    /// The limit on idle time that has been passed, if one has. An exclusive handle needs none, since
    /// other programs are refused at once.
    pub(super) fn passed_limit(&self, yield_after: Option<Duration>) -> Option<Duration> {
        let of_transaction = self.is_transaction().then_some(IDLE_TRANSACTION_TIME);
        let limit = of_transaction.into_iter().chain(yield_after).min()?;
        (self.last_use.elapsed() >= limit).then_some(limit)
    }

    /// Lets go of a card that has been removed or reset. A reset now would hit its next user.
    pub(super) fn end_without_reset(mut self) {
        self.card = None;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        // The reset comes first, so that no program gets in between the end of the hold and it.
        if let Some(mut card) = self.card.take()
            && card.reset(Reset::Warm).is_err_and(|code| !code.is_card_changed())
        {
            card.close_with_reset();
        }
    }
}

/// Returns when no program has a transaction. A handle to the reader alone waits for that like any
/// other, and does not touch the card.
fn wait_for_turn(context: &Context, reader: &CStr, deadline: Instant) -> Result<(), Code> {
    let start = Instant::now();
    drop(context.connect(reader, Share::Direct)?);
    // Programs that have waited with us go first. Behind an exclusive handle they would wait on.
    if start.elapsed() >= PCSCD_POLL && Instant::now() < deadline {
        sleep(WAKING_TIME);
        drop(context.connect(reader, Share::Direct)?);
    }
    Ok(())
}

fn connect_alone(context: &Context, reader: &CStr) -> Result<Card, Code> {
    match context.connect(reader, Share::Exclusive) {
        Err(Code::SHARING_VIOLATION) => {}
        exclusive => return exclusive,
    }
    // Browsers and the like keep a shared handle for as long as they run. A transaction keeps them
    // out instead.
    let card = context.connect(reader, Share::Shared)?;
    match card.begin_transaction() {
        // Only a program that is using the card can have reset it just now.
        Err(Code::RESET_CARD) => Err(Code::SHARING_VIOLATION),
        begun => begun.map(|()| card),
    }
}
