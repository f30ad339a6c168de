//! Looking again at waiting events when something is learnt, or their wait ends.
//!
//! The event that teaches looks at a few itself, before its own 200: if its router dies, Stripe's retry does it
//! again. The rest, and the ends of waits, are jobs in a queue that every router works on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::task::JoinSet;

use super::{DEADLINE, Dispatcher, NOTHING_HELD, Origin, Outcome, Passage};
use crate::bus::BusError;
use crate::bus::jobs::Job;
use crate::bus::pull::{Next, Pulled};
use crate::follow::Graph;
use crate::stripe::signature::Verified;
use crate::telemetry::metrics;
use crate::telemetry::throttle::{Latest, Throttle};

const AT_ONCE: usize = 64;
const MAX_WOKEN_AT_ONCE: usize = 8;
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
        Ok(job) => {
            let review = dispatcher.review(&job.account, &job.event, job.due.is_some(), None);
            tokio::time::timeout(DEADLINE, review).await.unwrap_or(Err(BusError::Timeout))
        }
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

impl Dispatcher {
    pub(super) async fn wake(
        &self,
        account: &str,
        waiters: &BTreeSet<String>,
        teacher: &Graph<'_>,
    ) -> Result<(), BusError> {
        if waiters.len() > MAX_WOKEN_AT_ONCE {
            return self.queue_reviews(account, waiters).await;
        }
        let reviews = join_all(waiters.iter().map(|id| self.review(account, id, false, Some(teacher)))).await;
        let failed = waiters.iter().zip(reviews).filter(|(_, review)| review.is_err()).map(|(id, _)| id.clone());
        self.queue_reviews(account, &failed.collect()).await
    }

    pub(super) async fn queue_reviews(&self, account: &str, ids: &BTreeSet<String>) -> Result<(), BusError> {
        let jobs: Vec<Job> =
            ids.iter().map(|id| Job { account: account.into(), event: id.clone(), due: None }).collect();
        try_join_all(jobs.iter().map(|job| self.bus.jobs.add(job))).await.map(drop)
    }

    async fn review(
        &self,
        account: &str,
        id: &str,
        wait_is_over: bool,
        teacher: Option<&Graph<'_>>,
    ) -> Result<(), BusError> {
        let Some(parked) = self.bus.parked.get(account, id).await? else {
            return Ok(());
        };
        let Ok(signed) = &Verified::vouch(account, &parked.body).parse() else {
            return Ok(());
        };
        let table = &self.routes.load_full();
        let decision = table.decide(account, &signed.event);
        if !decision.needs_owner {
            // The routes have changed since it began to wait, and that releases nothing by itself.
            return Ok(());
        }
        let origin = Origin::Review(&parked, wait_is_over);
        let passage = Passage { bus: &self.bus, table, signed, decision, origin, held: NOTHING_HELD };
        let mut graph = Graph::new(&self.bus, &self.recent, signed);
        teacher.inspect(|teacher| graph.borrow_from(teacher));
        match passage.route_by_owner(&mut graph).await? {
            Outcome::Stored { subjects, duplicate: false, .. } => {
                metrics::get().released.inc();
                tracing::info!(
                    id,
                    account,
                    "type" = signed.event.kind.as_ref(),
                    subjects = subjects.join(","),
                    "released"
                );
            }
            Outcome::Parked(reason) if reason != parked.reason => {
                tracing::warn!(id, account, reason = reason.name(), "stays parked")
            }
            _ => {}
        }
        Ok(())
    }
}
