//! Looking again at waiting events.
//!
//! The event that brings a tag wakes a few itself, before its own 200: if its router dies, Stripe's retry does it
//! again. The rest are left to a job.

use tokio::time::{Instant, timeout_at};

use super::driver::parking;
use super::waiting::Waiting;
use super::{DEADLINE, Dispatcher, count, entries, objects};
use crate::bus::BusError;
use crate::ownership::{Graph, Input, Job, Origin, Outcome, RoutingAttempt, Scope, Wake};
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::{Signed, Verified};
use crate::telemetry::metrics;

impl Dispatcher {
    /// Sees to the events that `attempt` has woken.
    pub(super) async fn wake(
        &self,
        signed: &Signed<'_>,
        attempt: &RoutingAttempt<'_>,
        deadline: Instant,
    ) -> Result<(), BusError> {
        let objects = attempt.woken();
        let graph = attempt.graph();
        let mut is_done = false;
        if let Some(events) = Wake::at_once(objects, &signed.event.id, graph) {
            is_done = true;
            for id in &events {
                // After a failure the job takes them all, which keeps their order.
                is_done =
                    is_done && self.review(signed.account, id, Origin::Wake, graph.clone(), deadline).await.is_ok();
            }
        }
        if is_done {
            return Ok(());
        }
        let job = Job::wake(signed, objects.to_vec());
        timeout_at(deadline, self.bus.jobs.add(&job)).await?
    }

    /// Wakes every event that waits on `objects`, one after the other. One that fails gets a job of its own, so that
    /// it does not hold up the rest.
    pub(super) async fn wake_all(&self, scope: &Scope, objects: Vec<String>, by: &str) -> Result<(), BusError> {
        let mut wake = Wake::new(objects);
        while let Some(id) = wake.next_object() {
            wake.add(&objects::peek(&self.bus, scope, &id).await?);
        }
        for event in wake.into_events(by) {
            let review = self.review(&scope.account, &event, Origin::Wake, Graph::default(), Instant::now() + DEADLINE);
            if review.await.is_err() {
                self.bus.jobs.add(&Job::Review { account: scope.account.clone(), event }).await?;
            }
        }
        Ok(())
    }

    /// Compares a parked event with its entry. A failure here is no break in the uptime, as no webhook got 500 for it.
    pub async fn sweep(&self, input: Input<'_>) -> Result<(), BusError> {
        self.run(input, Instant::now() + DEADLINE).await.map(drop)
    }

    pub(super) async fn review(
        &self,
        account: &AccountId,
        id: &str,
        origin: Origin,
        graph: Graph,
        deadline: Instant,
    ) -> Result<Outcome, BusError> {
        if let Some(waiting) = self.waiting.take(account, id).filter(|_| origin == Origin::Wake) {
            let outcome = self.review_one(account, waiting, origin, graph, deadline).await?;
            if !outcome.wakes_versions {
                return Ok(outcome);
            }
            return Box::pin(self.review(account, id, origin, Graph::default(), deadline)).await;
        }
        let mut all = Outcome::default();
        // A version that finds its owner decides for those that were looked at before it.
        for _ in 0..2 {
            all = Outcome::default();
            for waiting in timeout_at(deadline, self.parked_versions(account, id)).await?? {
                all = all.and(self.review_one(account, waiting, origin, graph.clone(), deadline).await?);
            }
            if !all.wakes_versions {
                break;
            }
        }
        Ok(all)
    }

    /// The event's record names the versions under which it may be parked.
    async fn parked_versions(&self, account: &AccountId, id: &str) -> Result<Vec<Waiting>, BusError> {
        let mut found = Vec::from_iter(self.bus.parked.get_as(account, id, None).await?);
        if (found.is_empty() || self.routes.load().has_versions())
            && let Some((_, record)) = entries::record(&self.bus, account, id).await?
        {
            let is_alone_and_done =
                record.versions.is_empty() && record.state.is_final() && !self.routes.load().has_versions();
            let all = [&record].into_iter().chain(&record.versions).filter(|_| !is_alone_and_done);
            for version in all.filter_map(|entry| entry.api_version.as_deref()).collect::<Vec<_>>() {
                found.extend(self.bus.parked.get_as(account, id, Some(version)).await?);
            }
        }
        Ok(found
            .into_iter()
            .map(|parked| Waiting { parking: parking(&parked), body: parked.body, entry: None })
            .collect())
    }

    async fn review_one(
        &self,
        account: &AccountId,
        waiting: Waiting,
        origin: Origin,
        graph: Graph,
        deadline: Instant,
    ) -> Result<Outcome, BusError> {
        let Waiting { body, parking, entry } = waiting;
        let Ok(signed) = &Verified::vouch(account, &body).parse() else { return Ok(Outcome::default()) };
        let id = signed.event.id.as_ref();
        let table = self.routes.load_full();
        let input = Input::new(signed, origin, parking.received);
        let mut attempt =
            RoutingAttempt::new(Input { parked: Some(parking), entry, graph, ..input }, &table, self.policy(account));
        let outcome = self.driver(&table, signed).run(&mut attempt, deadline).await?;
        count(&outcome, origin);
        if !outcome.sent.is_empty() {
            metrics::get().released.inc();
            tracing::info!(
                id,
                account = account.as_str(),
                "type" = signed.event.kind.as_ref(),
                subjects = outcome.sent.join(","),
                "released"
            );
        } else if let Some(reason) = outcome.reason.filter(|reason| outcome.earlier_reason != Some(*reason)) {
            tracing::warn!(id, account = account.as_str(), reason = reason.name(), "stays parked");
        }
        Ok(outcome)
    }
}
