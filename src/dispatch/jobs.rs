//! The worker for the queue of jobs, which every router takes from.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::Dispatcher;
use crate::bus::BusError;
use crate::bus::nats::pull::{Next, Pulled, Receipt};
use crate::bus::nats::versioned::Versioned;
use crate::bus::records::jobs::ACK_WAIT;
use crate::ownership::format1::OldJob;
use crate::ownership::{Graph, Job, Origin, Outcome};
use crate::stripe::account_id::AccountId;
use crate::telemetry::throttle::{Latest, Throttle};

const AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(500);
const WHILE_REMOVED: Duration = Duration::from_secs(3600);

/// Runs until it is dropped. A job cut short is taken again, here or by another router.
pub async fn run(dispatcher: Arc<Dispatcher>) {
    dispatcher.until_caught_up().await;
    let mut problem = Latest::default();
    loop {
        if let Err(error) =
            work(&dispatcher, &mut problem).await.inspect_err(|error| dispatcher.bus.health.note_jobs(Err(error)))
            && !matches!(error, BusError::Disconnected(_))
            && problem.is_new(&error.to_string())
        {
            tracing::error!(cause = %error, "waiting events cannot be released");
        }
        tokio::time::sleep(PAUSE).await;
    }
}

async fn work(dispatcher: &Arc<Dispatcher>, problem: &mut Latest) -> Result<(), BusError> {
    if !dispatcher.routes.load().follows() {
        return Ok(());
    }
    let mut puller = dispatcher.bus.jobs.puller().await?;
    let mut running = JoinSet::new();
    while dispatcher.routes.load().follows() {
        while running.try_join_next().is_some() {}
        while running.len() > AT_ONCE / 2 {
            running.join_next().await;
        }
        if let Next::Message(pulled) = puller.next(AT_ONCE - running.len()).await? {
            running.spawn(take(dispatcher.clone(), pulled));
        }
        problem.clear();
        dispatcher.bus.health.note_jobs(Ok(()));
    }
    Ok(())
}

async fn take(dispatcher: Arc<Dispatcher>, pulled: Box<Pulled>) {
    static FAILURES: Throttle = Throttle::new();
    let result = tokio::select! {
        result = perform(&dispatcher, &pulled) => result,
        never = keep_alive(&pulled.receipt) => match never {},
    };
    match result {
        Ok(None) => pulled.receipt.done().await,
        Ok(Some(delay)) => pulled.receipt.retry_in(delay).await,
        Err(error) => {
            FAILURES.run(
                |suppressed| tracing::warn!(cause = %error, suppressed, "a waiting event will be looked at again"),
            );
            pulled.receipt.retry_in(PAUSE * pulled.deliveries.min(6) as u32).await;
        }
    }
}

/// Keeps a long job from being given to another router as well.
async fn keep_alive(receipt: &Receipt) -> std::convert::Infallible {
    loop {
        tokio::time::sleep(ACK_WAIT / 3).await;
        receipt.still_working().await;
    }
}

/// Gives the time after which the job is to come again, if it is.
async fn perform(dispatcher: &Dispatcher, pulled: &Pulled) -> Result<Option<Duration>, BusError> {
    match Versioned::<Job>::read::<OldJob>(&pulled.record)?.value {
        Job::Wake { scope, objects, by } => dispatcher.wake_all(&scope, objects, &by).await.map(|()| None),
        Job::Review { account, event } => review(dispatcher, &account, &event, Origin::Wake).await.map(|_| None),
        Job::Timer { account, event, at_once } => timer(dispatcher, &account, &event, at_once, pulled).await,
    }
}

async fn review(
    dispatcher: &Dispatcher,
    account: &AccountId,
    event: &str,
    origin: Origin,
) -> Result<Outcome, BusError> {
    dispatcher.review(account, event, origin, Graph::default(), dispatcher.deadline(account, origin)).await
}

async fn timer(
    dispatcher: &Dispatcher,
    account: &AccountId,
    event: &str,
    at_once: bool,
    pulled: &Pulled,
) -> Result<Option<Duration>, BusError> {
    let stripe = &dispatcher.stripe;
    let bus = &dispatcher.bus;
    let deliveries = pulled.deliveries;
    let looks_up = dispatcher.looks_up(account);
    let first = if looks_up { stripe.settings.lookup_after } else { bus.settings.follow_wait };
    // Nearly every event is released before this time is over, so there is nothing to read until then.
    if deliveries == 1 && !at_once && !first.is_zero() {
        return Ok(Some(first));
    }
    // A removed account has no key to ask with. Its timer is kept, since an account that had a file may come back.
    if bus.accounts.is_removed(account) {
        return Ok(bus.parked.get(account, event).await?.map(|_| WHILE_REMOVED));
    }
    // The event that brings its tag may be one of those that an account over its quota is refused.
    let may_guess_wrong = !looks_up && !bus.usage.may_store(account);
    if may_guess_wrong || (deliveries > 3 && stripe.is_busy(account)) {
        // The longer that has lasted, the further the timers are spread.
        let later = PAUSE.mul_f64(1.0 + fastrand::f64() * deliveries.min(40) as f64);
        return Ok(bus.parked.get(account, event).await?.map(|_| later));
    }
    let outcome = review(dispatcher, account, event, Origin::Timer).await?;
    if looks_up && outcome.reason.is_some() && outcome.retry_in.is_none() {
        // Another event's look-up may have brought the answer that this one's did not.
        let _ = bus.lookups.note(account, event, None).await;
    }
    // Or every replay of an event whose look-up fails would add to the reads for good.
    let is_needless = outcome.lookup.is_some()
        && bus.lookups.has_later_timer(account, event, pulled.record.time).await.unwrap_or(false);
    // The uptime moves on only with each heartbeat.
    Ok(outcome.retry_in.filter(|_| !is_needless).map(|left| left.max(PAUSE)))
}
