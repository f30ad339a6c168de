//! Giving up on messages. Each dead letter is confirmed before its original is acknowledged.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::context::{Context, unless_refused};
use super::feed::{Message, Tried};
use super::parcel::{ACCOUNT_REMOVED, Parcel};
use super::tags::TOO_MANY_QUEUES;
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::bus::delivery::records::{DeliveryKey, DeliveryRecord, Outcome, Run, RunFailure};
use crate::dispatch::entries;

const AT_ONCE: usize = 32;
const AFTER_FAILURE: Duration = Duration::from_secs(1);

pub enum Cause {
    /// It has just had its last attempt.
    LastAttempt(Box<Run>),
    /// It stands for the last error of an event that has never been tried.
    Other(String),
}

/// The messages that are to become dead letters.
#[derive(Default)]
pub struct DeadLetters {
    queue: Mutex<VecDeque<(Message, Cause)>>,
    added: Notify,
}

impl DeadLetters {
    pub fn add(&self, message: Message, cause: Cause) {
        self.queue.lock().push_back((message, cause));
        self.added.notify_one();
    }

    pub fn len(&self) -> usize {
        self.queue.lock().len()
    }

    /// Ends when the worker stops. What is left then stays in its stream, for the next one.
    pub async fn run(&self, context: &Context, on_progress: impl Fn()) {
        while !context.stop.is_cancelled() {
            if self.store_some(context).await {
                on_progress();
            } else if self.len() == 0 {
                context.stop.run_until_cancelled(self.added.notified()).await;
            } else {
                context.stop.run_until_cancelled(tokio::time::sleep(AFTER_FAILURE)).await;
            }
        }
    }

    /// Returns whether any was stored. One that cannot be goes to the back, so that it holds up no other account's.
    pub async fn store_some(&self, context: &Context) -> bool {
        let count = if context.term.is_valid() { self.len().min(AT_ONCE) } else { 0 };
        let batch: Vec<_> = self.queue.lock().drain(..count).collect();
        let results = join_all(batch.iter().map(|(message, cause)| store(context, message, cause))).await;
        let has_stored = results.iter().any(Result::is_ok);
        for ((message, cause), result) in batch.into_iter().zip(results) {
            match result {
                Ok(()) => message.acknowledge().await,
                Err(error) => {
                    context.reporter.log_stuck(message.seq, format!("cannot store its dead letter: {error}"));
                    self.queue.lock().push_back((message, cause));
                }
            }
        }
        has_stored
    }
}

async fn store(context: &Context, message: &Message, cause: &Cause) -> Result<(), BusError> {
    let Context { bus, reporter, .. } = context;
    let Some(parcel) = Parcel::fetch(bus, &context.destination.load_full(), message).await? else { return Ok(()) };
    let key = parcel.key(context);
    let DeliveryKey { account, event: id, destination, .. } = key;
    // In doubt it is kept.
    if bus.accounts.standing(account) == Standing::Erased || entries::is_erased(bus, account, id).await.unwrap_or(false)
    {
        return Ok(());
    }
    let run = match cause {
        Cause::LastAttempt(run) => (**run).clone(),
        Cause::Other(cause) => {
            let record = match message.tried {
                Tried::Never => None,
                _ => unless_refused(bus.deliveries.get(key).await)?,
            };
            let stored = record.and_then(|record| record.run(&message.id()).cloned());
            let mut run = stored.unwrap_or_else(|| parcel.run(bus, message));
            let failure =
                run.failure.get_or_insert_with(|| RunFailure { error: cause.clone(), reply: None, refused: false });
            if cause == ACCOUNT_REMOVED {
                failure.error.clone_from(cause);
            }
            run
        }
    };
    if run.outcome != Outcome::Pending {
        return Ok(());
    }
    let run = Run { outcome: Outcome::Dead, last: bus.state.now(), next: None, ..run };
    let is_expected = parcel.may_lapse && !matches!(cause, Cause::Other(cause) if cause == TOO_MANY_QUEUES);
    let stored = async {
        bus.usage.admit_dead_letter(account, parcel.letter.body.len() + run.reply().map_or(0, String::len)).await?;
        bus.letters.put_dead(destination, id, &parcel.letter, &run, is_expected).await
    };
    let report =
        |error: &BusError| reporter.failed(account, id, &format!("cannot store its dead letter: {error}"), false);
    stored.await.inspect_err(report)?;
    reporter.metrics.dead.inc();
    let cause = run.failure.as_ref().map(|failure| &failure.error);
    let attempts = run.attempts;
    match is_expected {
        true => tracing::info!(id, account = account.as_str(), destination, attempts, cause, "dead letter"),
        false => tracing::error!(id, account = account.as_str(), destination, attempts, cause, "dead letter"),
    }
    let set = |record: &mut DeliveryRecord| {
        record.set(run.clone());
        true
    };
    reporter.set_unrecorded(context.patiently(|| bus.deliveries.change(key, set)).await.as_ref().err());
    Ok(())
}
