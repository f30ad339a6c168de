//! Looking again at waiting events.
//!
//! The event that brings a tag wakes a few itself, before its own 200: if its router dies, Stripe's retry does it
//! again. The rest are left to a job.

use tokio::time::{Instant, timeout_at};

use super::driver::parking;
use super::waiting::Waiting;
use super::{DEADLINE, Dispatcher, count, objects};
use crate::bus::BusError;
use crate::ownership::{Attempt, Graph, Input, Job, Origin, Outcome, Scope, Wake};
use crate::stripe::signature::{Signed, Verified};
use crate::telemetry::metrics;

impl Dispatcher {
    /// Sees to the events that `attempt` has woken.
    pub(super) async fn wake(
        &self,
        signed: &Signed<'_>,
        attempt: &Attempt<'_>,
        deadline: Instant,
    ) -> Result<(), BusError> {
        let (objects, graph) = (attempt.woken(), attempt.graph());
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
        account: &str,
        id: &str,
        origin: Origin,
        graph: Graph,
        deadline: Instant,
    ) -> Result<Outcome, BusError> {
        let waiting = match self.waiting.take(account, id).filter(|_| origin == Origin::Wake) {
            Some(waiting) => Some(waiting),
            None => {
                let parked = timeout_at(deadline, self.bus.parked.get(account, id)).await??;
                parked.map(|parked| Waiting { parking: parking(&parked), body: parked.body, entry: None })
            }
        };
        let Some(Waiting { body, parking, entry }) = waiting else { return Ok(Outcome::default()) };
        let Ok(signed) = &Verified::vouch(account, &body).parse() else { return Ok(Outcome::default()) };
        let table = self.routes.load_full();
        let input = Input::new(signed, origin, parking.received);
        let mut attempt =
            Attempt::new(Input { parked: Some(parking), entry, graph, ..input }, &table, self.policy(account));
        let outcome = self.driver(&table, signed).run(&mut attempt, deadline).await?;
        count(&outcome, origin);
        if !outcome.sent.is_empty() {
            metrics::get().released.inc();
            tracing::info!(
                id,
                account,
                "type" = signed.event.kind.as_ref(),
                subjects = outcome.sent.join(","),
                "released"
            );
        } else if let Some(reason) = outcome.reason.filter(|reason| outcome.earlier_reason != Some(*reason)) {
            tracing::warn!(id, account, reason = reason.name(), "stays parked");
        }
        Ok(outcome)
    }
}
