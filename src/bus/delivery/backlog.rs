//! What a destination has yet to get.

use std::sync::Arc;

use super::letters::Letters;
use crate::bus::nats::consumer::{ConsumerInfo, Consumers};
use crate::bus::nats::error::BusError;
use crate::bus::nats::names;
use crate::bus::records::state::{Position, State, Status};
use crate::bus::streams::Streams;
use crate::clock::Time;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Backlog {
    pub events: u64,
    /// When the oldest was stored.
    pub oldest: Option<Time>,
}

impl Backlog {
    pub fn plus(self, other: Self) -> Self {
        Self { events: self.events + other.events, oldest: self.oldest.into_iter().chain(other.oldest).min() }
    }
}

pub struct Backlogs {
    pub(in crate::bus) streams: Arc<Streams>,
    pub(in crate::bus) consumers: Consumers,
    pub(in crate::bus) letters: Letters,
    pub(in crate::bus) state: State,
}

impl Backlogs {
    /// Routed events and replayed letters together. It needs no worker.
    pub async fn of(&self, status: &Status) -> Result<Backlog, BusError> {
        let mut backlog = self.replayed(&status.destination).await?;
        for subject in status.subjects() {
            backlog = backlog.plus(self.routed(&status.destination, subject).await?);
        }
        Ok(backlog)
    }

    /// Counts as one event until a worker has made its consumer.
    pub async fn replayed(&self, destination: &str) -> Result<Backlog, BusError> {
        let Some(oldest) = self.letters.oldest_queued(destination).await? else { return Ok(Backlog::default()) };
        let name = names::redo_consumer(&self.streams.settings.namespace, destination);
        let consumer = self.consumers.get(self.letters.redo_stream(), &name).await?;
        Ok(Backlog { events: consumer.as_ref().map_or(0, ConsumerInfo::backlog).max(1), oldest: Some(oldest.time) })
    }

    /// Where the consumer was deleted or has expired, and no worker has made it again.
    async fn backlog_after(&self, position: &Position, subject: &str) -> Result<Backlog, BusError> {
        let stream = self.streams.info(&position.stream).await?;
        let Some(stream) = stream.filter(|stream| stream.created == position.stream_created) else {
            return Ok(Backlog::default());
        };
        let Some(oldest) = self.streams.next_record(&position.stream, subject, position.done + 1).await? else {
            return Ok(Backlog::default());
        };
        let events = self.streams.scan(&stream).on(subject).between(oldest.seq, u64::MAX).pending().await?;
        Ok(Backlog { events, oldest: Some(oldest.time) })
    }

    async fn routed(&self, destination: &str, subject: &str) -> Result<Backlog, BusError> {
        let name = names::consumer(&self.streams.settings.namespace, destination, subject);
        let Some(position) = self.state.position(&name).await? else { return Ok(Backlog::default()) };
        let Some(consumer) = self.consumers.get(&position.stream, &name).await? else {
            return self.backlog_after(&position, subject).await;
        };
        if consumer.backlog() == 0 {
            return Ok(Backlog::default());
        }
        let first = consumer.first_seq().max(consumer.done() + 1);
        let oldest = self.streams.next_record(&position.stream, subject, first).await?;
        Ok(Backlog { events: consumer.backlog(), oldest: oldest.map(|record| record.time) })
    }
}
