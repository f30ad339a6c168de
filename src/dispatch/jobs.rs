//! The worker for the queue of jobs, which every router takes from.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{DEADLINE, Dispatcher};
use crate::bus::BusError;
use crate::bus::jobs::ACK_WAIT;
use crate::bus::pull::{Next, Pulled, Receipt};
use crate::bus::versioned::Versioned;
use crate::ownership::format1::OldJob;
use crate::ownership::{Graph, Job, Origin};
use crate::telemetry::throttle::{Latest, Throttle};

const AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(500);

/// Runs until it is dropped. A job cut short is taken again, here or by another router.
pub async fn run(dispatcher: Arc<Dispatcher>) {
    dispatcher.until_caught_up().await;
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
    let wait = dispatcher.bus.settings.follow_wait;
    let (account, event, origin) = match Versioned::<Job>::read::<OldJob>(&pulled.record)?.value {
        Job::Wake { scope, objects, by } => return dispatcher.wake_all(&scope, objects, &by).await.map(|()| None),
        // Nearly every event is released before its wait is over, so there is nothing to read until then.
        Job::Timer { .. } if pulled.deliveries == 1 && !wait.is_zero() => return Ok(Some(wait)),
        Job::Timer { account, event } => (account, event, Origin::Timer),
        Job::Review { account, event } => (account, event, Origin::Wake),
    };
    let outcome = dispatcher.review(&account, &event, origin, Graph::default(), Instant::now() + DEADLINE).await?;
    // The uptime moves on only with each heartbeat.
    Ok(outcome.retry_in.filter(|_| origin == Origin::Timer).map(|left| left.max(PAUSE)))
}
