//! Finding a destination's consumer, or deciding where a new one starts.

use super::destination::Start;
use super::worker::{Feed, Worker};
use crate::bus::consumer::Durable;
use crate::bus::state::Position;
use crate::bus::{BusError, StreamInfo, names};

impl Worker {
    pub(super) async fn attach(&self) -> Result<(Feed, Position), BusError> {
        let (bus, destination) = (&self.bus, &self.destination);
        let subject = destination.subject.as_str();
        let uncovered = || {
            BusError::Other(format!("no stream holds {subject} yet: it needs a route, and a router that has loaded it"))
        };
        let stream = bus.streams.locate(subject).await?.ok_or_else(uncovered)?;
        self.saw(&stream);
        let consumer = names::consumer(&bus.settings.namespace, &destination.name, subject);
        let exists = bus.consumers.get(stream.name(), &consumer).await?.is_some();
        let stored = match bus.state.position(&consumer).await {
            Err(BusError::Denied(_)) => None,
            stored => stored?,
        };
        let is_new = !exists && stored.is_none();
        // A stream that was deleted and made again numbers its messages from 1.
        let stored = stored.filter(|at| {
            at.stream == stream.name() && at.stream_created == stream.created && at.done <= stream.state.last_seq
        });
        let start = match &stored {
            _ if is_new => self.first_start(&stream).await?,
            Some(position) if !exists => {
                tracing::warn!(
                    destination = destination.name,
                    consumer,
                    "the consumer was deleted: making it again where it had got to"
                );
                Some(position.done + 1).filter(|_| stream.keeps_delivered())
            }
            _ => None,
        };
        let durable = Durable {
            stream: stream.name(),
            name: &consumer,
            description: &destination.name,
            filter: subject,
            ack_wait: self.ack_wait(),
        };
        let info = bus.consumers.ensure(&durable, start).await?;
        let position = stored.unwrap_or_else(|| {
            let start = info.first_seq().max(if exists { 1 } else { stream.state.first_seq });
            let done = info.ack_floor.stream_seq.max(start.max(stream.state.first_seq).saturating_sub(1));
            Position { stream: stream.name().into(), stream_created: stream.created.clone(), start, done }
        });
        let feed = Feed {
            stream: stream.name().into(),
            stream_created: stream.created,
            consumer,
            start: info.first_seq().max(1),
            ..Feed::default()
        };
        Ok((feed, position))
    }

    /// None for the oldest message.
    async fn first_start(&self, stream: &StreamInfo) -> Result<Option<u64>, BusError> {
        let subject = self.destination.subject.as_str();
        match self.destination.start {
            Some(Start::All) => Ok(None),
            // New since the file was loaded, which may be a while before NATS could be reached.
            Some(Start::New) => {
                let first = self.bus.streams.scan(stream).since(Some(self.started)).headers_only().next().await?;
                Ok(Some(first.map_or(stream.state.last_seq + 1, |record| record.seq)))
            }
            None => {
                let consumers = self.bus.consumers.list(stream.name()).await?;
                let claims = self.claims.load();
                let is_claimed = |name: &str| claims.0.iter().any(|claim| name.starts_with(claim));
                match consumers
                    .iter()
                    .find(|other| other.is_durable() && other.reads(subject) && !is_claimed(&other.name))
                {
                    None => Ok(None),
                    Some(other) => Err(BusError::Other(format!(
                        "the consumer {} already reads {subject} and belongs to no current destination, so its events may have been \
                         handled: add `start: new` to skip the stored events, or `start: all` to get them",
                        other.name
                    ))),
                }
            }
        }
    }
}
