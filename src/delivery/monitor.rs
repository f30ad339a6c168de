//! Watching a destination's backlog, and storing its position and status.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::Instant;

use super::worker::{Feed, Worker};
use crate::bus::BusError;
use crate::bus::state::{Position, Status};
use crate::clock::Time;
use crate::telemetry::metrics;

const EVERY: Duration = Duration::from_secs(1);
/// What has not changed is stored again this often, to show that the worker lives and to keep it from expiring.
const REWRITE: Duration = Duration::from_secs(60);

impl Worker {
    /// Ends when the consumer or its stream is gone.
    pub(super) async fn monitor(&self, feed: &Feed, mut position: Position) -> Result<Infallible, BusError> {
        let mut stored: Option<(Position, Instant)> = None;
        loop {
            match self.measure(feed, &mut position).await {
                Ok(true) if stored.as_ref().is_some_and(|(old, when)| *old == position && when.elapsed() < REWRITE) => {
                }
                Ok(true) => {
                    let written = self.bus.state.put_position(&feed.consumer, &position).await;
                    stored = written.ok().map(|()| (position.clone(), Instant::now()));
                }
                Ok(false) => return Err(BusError::Other("the consumer or its stream was deleted".into())),
                Err(cause) => {
                    tracing::debug!(destination = self.destination.name, %cause, "cannot measure the backlog")
                }
            }
            tokio::time::sleep(EVERY).await;
        }
    }

    async fn measure(&self, feed: &Feed, position: &mut Position) -> Result<bool, BusError> {
        let (bus, destination) = (&self.bus, &self.destination);
        let stream = bus.streams.info(&feed.stream).await?.inspect(|stream| self.saw(stream));
        let Some(stream) = stream.filter(|stream| stream.created == position.stream_created) else {
            return Ok(false);
        };
        let Some(consumer) = bus.consumers.get(&feed.stream, &feed.consumer).await? else {
            return Ok(false);
        };
        let gone = stream.state.first_seq.saturating_sub(position.done + 1);
        if gone > 0 && stream.keeps_delivered() {
            tracing::warn!(
                destination = destination.name,
                stream = feed.stream,
                up_to = gone,
                "events aged out of the stream, or were removed, before delivery reached them: those on {} are not delivered",
                destination.subject
            );
        }
        let floor = if consumer.num_ack_pending == 0 { &consumer.delivered } else { &consumer.ack_floor };
        position.done = (position.done + gone).max(floor.stream_seq);
        let oldest = bus.streams.next_record(&feed.stream, &destination.subject, position.done + 1).await?;
        position.done = position.done.max(oldest.as_ref().map_or(stream.state.last_seq, |record| record.seq - 1));

        let replayed = bus.letters.oldest_queued(&destination.name).await.ok().flatten();
        let mut backlog = consumer.backlog();
        if replayed.is_some() {
            backlog += bus
                .consumers
                .get(bus.letters.redo_stream(), &self.redo_consumer())
                .await?
                .map_or(1, |redo| redo.backlog());
        }
        let oldest = oldest.into_iter().chain(replayed).map(|record| record.time).min().filter(|_| backlog > 0);
        self.metrics.backlog.set(backlog.cast_signed());
        self.metrics.backlog_age.set(oldest.map_or(0, |time| time.elapsed().as_secs().cast_signed()));
        let mut status = self.status();
        (status.backlog, status.oldest) = (backlog, oldest);
        Ok(true)
    }

    /// Stores the status whenever it changes, for the console and `trace` in any process.
    pub(super) async fn report(&self) {
        let mut stored: Option<Status> = None;
        loop {
            tokio::time::sleep(EVERY / 2).await;
            let status = self.status().clone();
            let fresh = |old: &Status| {
                old.updated.elapsed() < REWRITE && Status { updated: status.updated, ..old.clone() } == status
            };
            if !stored.as_ref().is_some_and(fresh) {
                stored = self.store_status(status).await.ok();
            }
            tokio::time::sleep(EVERY / 2).await;
        }
    }

    /// Keeps the latest success and failure that an earlier or another worker saw.
    async fn store_status(&self, status: Status) -> Result<Status, BusError> {
        let status = Status { updated: Time::now(), ..status };
        let mut merged = status.clone();
        if let Some(other) = self.bus.state.status(&status.destination).await? {
            merged.last_success = merged.last_success.max(other.last_success);
            if other.last_failure > merged.last_failure {
                (merged.last_failure, merged.last_error) = (other.last_failure, other.last_error);
            }
        }
        self.bus.state.put_status(&merged).await.map(|()| status)
    }

    pub(super) async fn mark_removed(&self) {
        metrics::get().forget_destination(&self.destination.name);
        let status = Status { removed: true, ..self.status().clone() };
        if let Err(cause) = self.store_status(status).await {
            tracing::debug!(destination = self.destination.name, %cause, "cannot store the status");
        }
    }
}
