//! The worker that looks again at waiting events when something is learnt, or their wait ends.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Dispatcher, NOTHING_HELD, Origin, Outcome};
use crate::bus::BusError;
use crate::bus::jobs::Job;
use crate::bus::pull::{Next, Pulled};
use crate::stripe::signature::Verified;
use crate::telemetry::metrics;
use crate::telemetry::throttle::{Latest, Throttle};

const AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(500);

/// Runs until it is dropped. A job cut short is taken again, here or by another router.
pub async fn run(dispatcher: Arc<Dispatcher>) {
    let mut problem = Latest::default();
    loop {
        if let Err(error) = work(&dispatcher, &mut problem).await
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
    }
    Ok(())
}

async fn take(dispatcher: Arc<Dispatcher>, pulled: Box<Pulled>) {
    static FAILURES: Throttle = Throttle::new();
    let result = match Job::read(&pulled.record) {
        Ok(Job { due: Some(due), .. }) if !due.remaining().is_zero() => {
            return pulled.receipt.retry_in(due.remaining()).await;
        }
        Ok(job) => review(&dispatcher, &job).await,
        Err(error) => Err(error),
    };
    match result {
        Ok(()) => pulled.receipt.done().await,
        Err(error) => {
            FAILURES.run(
                |suppressed| tracing::warn!(cause = %error, suppressed, "a waiting event will be looked at again"),
            );
            pulled.receipt.retry_in(PAUSE * pulled.deliveries.min(6) as u32).await;
        }
    }
}

async fn review(dispatcher: &Dispatcher, job: &Job) -> Result<(), BusError> {
    let Some(parked) = dispatcher.bus.parked.get(&job.account, &job.event).await? else {
        return Ok(());
    };
    let Ok(signed) = Verified::vouch(&parked.account, &parked.body).parse() else {
        return Ok(());
    };
    let (id, account) = (job.event.as_str(), job.account.as_str());
    match dispatcher.dispatch(&signed, Origin::Review(&parked, job.due.is_some()), NOTHING_HELD).await? {
        Outcome::Stored { subjects, duplicate: false, .. } => {
            metrics::get().released.inc();
            tracing::info!(id, account, "type" = signed.event.kind.as_ref(), subjects = subjects.join(","), "released");
        }
        Outcome::Parked(reason) if reason != parked.reason => {
            tracing::warn!(id, account, reason = reason.name(), "stays parked")
        }
        _ => {}
    }
    Ok(())
}
