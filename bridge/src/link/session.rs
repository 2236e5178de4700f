//! Runs one session: it starts each job when its lane is free, and keeps the connection moving.

use std::pin::pin;
use std::time::Duration;

use cardbridge_runtime::{Instant, sleep};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::callers::Callers;
use super::chores::power_off_all;
use super::connection::Connection;
use super::jobs::{Chore, Finished, Job, Runner};
use super::request::{Call, Request};
use super::schedule::Schedule;
use super::settings::LinkSettings;
use crate::Result;
use crate::system::{LONGEST_WAIT, reached};

/// How often a keep-alive that gives way to a silent command is considered again.
const SILENCE_LOOK: Duration = Duration::from_millis(500);

/// Returns when the session breaks, or when it is no longer wanted. Every call that it has taken has its
/// answer by then.
pub(super) async fn run(
    connection: &mut Connection,
    callers: &mut Callers,
    settings: &LinkSettings,
) -> Result<()> {
    let closing = settings.can_reopen.then(|| callers.closing.clone());
    let runner = Runner { commands: connection.commands(), closing };
    let mut session = Session {
        schedule: Schedule::new(&runner.commands),
        running: FuturesUnordered::new(),
        start: |job| runner.run(job),
        keepalive: settings.keepalive,
    };
    let Err(error) = session.serve(connection, callers).await else {
        return connection.run(power_off_all(&runner.commands)).await;
    };
    connection.fail_all(&error);
    while session.running.next().await.is_some() {}
    session.schedule.refuse_all(&error.clone().before_sending().of_link());
    Err(error)
}

struct Session<'a, S, F> {
    schedule: Schedule<'a>,
    running: FuturesUnordered<F>,
    start: S,
    keepalive: Option<Duration>,
}

impl<S: Fn(Job) -> F, F: Future<Output = Finished>> Session<'_, S, F> {
    async fn serve(&mut self, connection: &mut Connection, callers: &mut Callers) -> Result<()> {
        let idle_time = self.keepalive.unwrap_or(LONGEST_WAIT);
        // The reader hears nothing from us while its cards work, so this counts from a job's start.
        let mut idle_since = Instant::now();
        // It is set anew only when it rings, and not for each command, which would slow those down.
        let mut alarm = pin!(sleep(idle_time));
        let mut is_wanted = true;
        loop {
            connection.flush().await?;
            callers.end_dropped_claims(&connection.publisher);
            if is_wanted {
                self.schedule.add_due_chores();
            } else if self.running.is_empty() && !self.schedule.has_calls() {
                return Ok(());
            }
            while let Some(job) = self.schedule.next_job(connection)? {
                if matches!(job, Job::Call(_) | Job::Chore(Chore::KeepAlive)) {
                    idle_since = Instant::now();
                }
                self.running.push((self.start)(job));
            }
            let chores_due = self.schedule.next_due().filter(|_| is_wanted);
            tokio::select! {
                biased;
                Some(finished) = self.running.next() => self.schedule.handle_finished(finished)?,
                call = callers.queue.recv(), if is_wanted && self.schedule.has_room() => match call {
                    None | Some(Call { request: Request::Close, .. }) => is_wanted = false,
                    Some(call) => self.schedule.add_call(call),
                },
                Some((slot, claim)) = callers.dropped.recv() => connection.publisher.end_claim(slot, claim),
                () = reached(chores_due), if chores_due.is_some() => {}
                () = &mut alarm, if self.keepalive.is_some() => {
                    if connection.waits_in_silence() {
                        alarm.as_mut().reset(Instant::now() + SILENCE_LOOK);
                        continue;
                    }
                    if idle_since.elapsed() >= idle_time {
                        idle_since = Instant::now();
                        if !connection.wire.is_asleep() {
                            self.schedule.add_chore(Chore::KeepAlive);
                        }
                    }
                    alarm.as_mut().reset(idle_since + idle_time);
                }
                step = connection.next_step() => connection.handle(step).await?,
            }
        }
    }
}
