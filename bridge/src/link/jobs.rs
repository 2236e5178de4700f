//! What a session does in a lane: a caller's request, or one of the link's own chores.

use std::time::Duration;

use cardbridge_runtime::sleep;
use tokio::sync::{oneshot, watch};

use super::chores::tend;
use super::commands::Commands;
use super::lanes::Lane;
use super::power::AfterPowerOff;
use super::request::{Call, Reply, Request, closed};
use crate::Result;

/// How long a closing link waits for a command whose caller has gone.
const ORPHAN_TIME: Duration = Duration::from_secs(1);

pub(super) enum Job {
    Call(Call),
    Chore(Chore),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Chore {
    Slot(u8),
    NewSlots,
    KeepAlive,
    /// An event that was passed over before the first good one may be an earlier host's, or a damaged
    /// one of ours that told of a swap. Only the next event shows which.
    ProveEvents,
}

/// A job that has ended.
pub(super) struct Finished {
    pub(super) lane: Lane,
    pub(super) chore: Option<Chore>,
    pub(super) outcome: Result<()>,
}

/// Runs the jobs of one session.
pub(super) struct Runner {
    pub(super) commands: Commands,
    /// Tells that the link is closing. Without one, a command whose caller has gone is seen through,
    /// as no new session could power its card off.
    pub(super) closing: Option<watch::Receiver<bool>>,
}

impl Job {
    pub(super) fn lane(&self) -> Lane {
        match self {
            Self::Call(call) => call.request.slot().map_or(Lane::Reader, Lane::Slot),
            Self::Chore(Chore::Slot(slot)) => Lane::Slot(*slot),
            Self::Chore(_) => Lane::Reader,
        }
    }
}

impl Runner {
    pub(super) async fn run(&self, job: Job) -> Finished {
        let lane = job.lane();
        match job {
            Job::Call(call) => Finished { lane, chore: None, outcome: self.answer(call).await },
            Job::Chore(chore) => {
                Finished { lane, chore: Some(chore), outcome: Box::pin(self.do_chore(chore)).await }
            }
        }
    }

    async fn do_chore(&self, chore: Chore) -> Result<()> {
        match chore {
            Chore::Slot(slot) => tend(&self.commands, slot).await,
            Chore::NewSlots => self.commands.add_new_slots().await,
            Chore::KeepAlive => self.commands.keep_alive().await,
            Chore::ProveEvents => self.commands.prove_event_chain().await,
        }
    }

    /// An error ends the session, and the caller gets it too.
    async fn answer(&self, call: Call) -> Result<()> {
        let Call { request, mut reply } = call;
        if reply.is_closed() {
            return Ok(());
        }
        let result = tokio::select! {
            biased;
            result = run_request(&self.commands, request) => result,
            () = self.orphaned(&mut reply) => Err(closed()),
        };
        match result {
            Err(error) if error.ends_session() => {
                let _ = reply.send(Err(error.clone().of_link()));
                Err(error)
            }
            result => {
                let _ = reply.send(result);
                Ok(())
            }
        }
    }

    /// Waits until the link is closing, and the command has had its time with no caller.
    async fn orphaned(&self, reply: &mut oneshot::Sender<Result<Reply>>) {
        let Some(closing) = &self.closing else { return std::future::pending().await };
        reply.closed().await;
        // An error means that every handle has gone, which closes the link too.
        let _ = closing.clone().wait_for(|&is_closing| is_closing).await;
        Box::pin(sleep(ORPHAN_TIME)).await;
    }
}

async fn run_request(commands: &Commands, request: Request) -> Result<Reply> {
    let publisher = &commands.publisher;
    let mut reply = Reply::default();
    match request {
        Request::Transmit { slot, card, apdu } => {
            reply.data = commands.transmit(slot, card, &apdu).await?
        }
        Request::Instruction { class, code, data } => {
            let (status, data) = commands.callers_instruction(class, code, &data).await?;
            reply.status = status.0;
            reply.data = data;
        }
        Request::Claim { slot, claim } => {
            commands.check_slot(slot)?;
            publisher.take_claim(slot, claim)?;
        }
        // The changes of power are boxed, so that an APDU's job does not carry the room for them.
        Request::Release { slot, claim } => {
            publisher.end_claim(slot, claim);
            if publisher.abandoned_slots().contains(&slot) {
                Box::pin(commands.insist_on_power_off(slot, AfterPowerOff::Release)).await?;
            }
        }
        Request::PowerOn { slot, claim, mode } => {
            let card = Box::pin(commands.power_on(slot, claim, mode)).await?;
            reply.card = card.id;
            reply.turns = Some(card.turns);
            reply.data = card.atr.to_vec();
            reply.insertion = publisher.read(|state| state.slot(slot)?.insertion);
        }
        Request::PowerOff { slot, card } => {
            if commands.is_alive(slot, card) {
                let is_claimed = publisher.read(|state| state.claims.contains_key(&slot));
                let after = if is_claimed { AfterPowerOff::Keep } else { AfterPowerOff::Release };
                Box::pin(commands.insist_on_power_off(slot, after)).await?;
            }
        }
        Request::ChooseProtocol { slot, card, number } => {
            Box::pin(commands.choose_protocol(slot, card, number)).await?;
        }
        Request::Describe { slot } => reply.data = Box::pin(commands.facts(slot)).await?.encode(),
        Request::Close => return Err(closed()),
    }
    Ok(reply)
}
