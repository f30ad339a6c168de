//! One event's turn: the request to its handler, and the record of how that ended. Times are the server's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::{Context, unless_refused};
use super::destination::Destination;
use super::feed::{Message, Tried};
use super::parcel::{ACCOUNT_REMOVED, Parcel, Unsent};
use super::policy::{Failed, Verdict};
use super::request::{self, Failure};
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::delivery::records::{Outcome, Run, RunFailure, RunKind};
use crate::clock::rough;
use crate::dispatch::entries;
use crate::stripe::accounts::Account;
use crate::stripe::order::Position;

pub struct Turn<'a> {
    context: &'a Context,
    destination: Arc<Destination>,
    message: &'a Message,
    parcel: Box<Parcel>,
    signer: Option<Arc<Account>>,
    pub run: Run,
}

pub async fn prepare<'a>(
    context: &'a Context,
    message: &'a Message,
    cached: Option<Box<Parcel>>,
) -> Result<Box<Turn<'a>>, Unsent> {
    let bus = &context.bus;
    let destination = context.destination.load_full();
    let parcel = match cached {
        Some(parcel) => parcel,
        None => Box::new(Box::pin(Parcel::fetch(bus, &destination, message)).await?.ok_or(Unsent::Gone)?),
    };
    let account = parcel.account();
    if !account.is_default() {
        Box::pin(bus.accounts.sync_within(MAX_STALENESS)).await?;
    }
    match bus.accounts.standing(account) {
        Standing::Erased => return Err(Unsent::Gone),
        Standing::Removed => return Err(Unsent::Undeliverable(ACCOUNT_REMOVED.into())),
        _ => {}
    }
    // The ledger says first that an event is erased, and its message goes later.
    if !bus.settings.is_plain() && Box::pin(entries::is_erased(bus, account, &parcel.id)).await? {
        return Err(Unsent::Gone);
    }
    // The file may have changed since the event was read.
    if let Some(cause) = parcel.fault {
        return Err(Unsent::Undeliverable(cause));
    }
    let run = parcel.run(bus, message);
    if destination.subjects.len() > 1 && run.kind == RunKind::Routed && run.attempts == 0 {
        let record = unless_refused(Box::pin(bus.deliveries.get(parcel.key(context))).await)?;
        if record.iter().flat_map(|record| &record.runs).any(|other| is_twin(other, &run, &destination)) {
            return Err(Unsent::Gone);
        }
    }
    // Another router may have known of the account a moment sooner.
    if destination.sign_as_account && bus.accounts.get(account).is_none() {
        Box::pin(bus.accounts.sync()).await?;
    }
    let signer = bus.accounts.get(account).filter(|account| destination.sign_as_account && !account.keys.is_empty());
    Ok(Box::new(Turn { context, destination, message, parcel, signer, run }))
}

/// Whether `other` has brought the event of `run` from another subject, or will.
fn is_twin(other: &Run, run: &Run, destination: &Destination) -> bool {
    let is_alive = other.outcome != Outcome::Pending || destination.subjects.contains(&other.subject);
    other.kind == RunKind::Routed && other.subject != run.subject && other.ticket == run.ticket && is_alive
}

impl Turn<'_> {
    /// Whether another copy of the event may be next, which only its record can stop.
    pub fn may_have_twin(&self) -> bool {
        self.destination.subjects.len() > 1
    }

    /// On success, the run is delivered or skipped.
    pub async fn send(&mut self, is_stale: bool) -> Result<(), Failure> {
        let Context { bus, reporter, .. } = self.context;
        let id = &self.parcel.id;
        let account = self.parcel.account().as_str();
        let destination = &self.destination.name;
        self.run.stale = is_stale;
        if is_stale && self.destination.skips_stale {
            tracing::info!(id, account, destination, "skipped as stale");
            self.run.outcome = Outcome::Skipped;
            return Ok(());
        }
        self.run.attempts += 1;
        let began = Instant::now();
        let result =
            request::send(self.context, &self.destination, self.signer.as_deref(), &self.parcel, &self.run).await;
        reporter.metrics.seconds.observe(began.elapsed().as_secs_f64());
        self.run.last = bus.state.now();
        if self.destination.may_be_away() && !matches!(result, Ok(None)) {
            let error = result.as_ref().err().map(|failure| &*failure.cause);
            reporter.tags.lock().on_attempt(&self.parcel.tag, error, self.run.last);
        }
        let Some(status) = result? else {
            tracing::info!(id, account, destination, "skipped by its listener");
            self.run =
                Run { outcome: Outcome::Skipped, stale: false, attempts: self.run.attempts - 1, ..self.run.clone() };
            return Ok(());
        };
        self.run.outcome = Outcome::Delivered;
        reporter.delivered(self.parcel.account());
        let stale = is_stale.then_some(true);
        tracing::info!(id, account, destination, status, attempt = self.run.attempts, stale, "delivered");
        Ok(())
    }

    /// For the policy.
    pub fn failed(&self, failure: &Failure) -> Failed<Message> {
        let Run { attempts, first, .. } = self.run;
        Failed {
            item: Message { tried: Tried::Times { attempts, first }, ..self.message.clone() },
            signal: failure.signal,
            cause: failure.cause.clone(),
            attempts,
            asked: failure.retry_after,
            left: self.time_left(),
        }
    }

    /// Until `give_up_after` has run, which stands still during a pause, or the stream's age limit is near.
    fn time_left(&self) -> Duration {
        let now = self.context.bus.state.now();
        let snapshot = self.context.snapshot.borrow();
        let paused = snapshot.control(&self.destination.name).map(|control| control.paused_for(self.run.first, now));
        let give_up = self.run.first.plus(self.destination.retry.give_up_after).plus(paused.unwrap_or_default());
        let max_age = self.context.max_age().filter(|_| !self.message.is_replayed());
        max_age.map_or(give_up, |age| self.message.stored.plus(age).min(give_up)).after(now)
    }

    /// Reports a failure, and puts it in the run.
    pub fn note(&mut self, failure: Failure, verdict: &Verdict) {
        let reporter = &self.context.reporter;
        let Failure { cause, reply, .. } = failure;
        let id = &self.parcel.id;
        let account = self.parcel.account().as_str();
        if self.parcel.may_lapse {
            reporter.metrics.failed.inc();
        } else {
            reporter.failed(self.parcel.account(), id, &cause, verdict.is_down);
        }
        if let Some(wait) = verdict.wait {
            let destination = &self.destination.name;
            let attempt = self.run.attempts;
            reporter.failure_log.run(|suppressed| {
                let retry_in = rough(wait);
                tracing::warn!(id, account, destination, attempt, cause, retry_in, suppressed, "delivery failed");
            });
        }
        self.run.next = verdict.wait.map(|wait| self.run.last.plus(wait));
        self.run.failure = Some(RunFailure { error: cause, reply, refused: verdict.is_own });
    }

    /// Stores the run. A refusal to do so is reported, and is no reason to deliver again.
    pub async fn record(&self, latest: Option<Position>) -> Result<(), BusError> {
        let Context { bus, reporter, .. } = self.context;
        let key = self.parcel.key(self.context);
        // In doubt the reply is kept.
        let is_erased = async || Box::pin(entries::is_erased(bus, key.account, key.event)).await.unwrap_or(false);
        if bus.accounts.standing(key.account) == Standing::Erased || self.run.reply().is_some() && is_erased().await {
            return Ok(());
        }
        let stored = self.context.patiently(|| bus.deliveries.put(key, &self.run, latest)).await;
        reporter.set_unrecorded(stored.as_ref().err());
        unless_refused(stored)
    }

    /// For a run that has ended and has its record.
    pub async fn close(&self) {
        let letters = &self.context.bus.letters;
        let is_first = self.run.kind == RunKind::Routed && self.parcel.letter.routing.via.as_deref() != Some("resend");
        if self.run.outcome == Outcome::Delivered && (!is_first || self.run.attempts > 1) {
            // It would be sent again by the next replay of all dead letters.
            let remove = || async {
                let dead = letters.dead(&self.destination.name, self.parcel.account(), &self.parcel.id).await?;
                let Some(dead) = dead else { return Ok(()) };
                letters.delete_dead(&dead).await
            };
            if let Err(cause) = Box::pin(self.context.patiently(remove)).await {
                tracing::warn!(id = self.parcel.id, %cause, "it was delivered, but a dead letter of it may remain");
            }
        }
        self.message.acknowledge().await;
    }
}
