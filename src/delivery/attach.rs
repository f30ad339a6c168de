//! Finding a destination's consumer, or deciding where a new one starts.

use std::collections::HashMap;

use arc_swap::ArcSwap;
use smart_default::SmartDefault;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

use super::context::Context;
use super::destination::Start;
use super::feed::Feed;
use super::policy::Source;
use crate::bus::nats::consumer::ConsumerInfo;
use crate::bus::nats::error::{ConsumerFault, StreamFault};
use crate::bus::nats::names;
use crate::bus::records::state::Position;
use crate::bus::{Bus, BusError, StreamInfo};

/// A thousand workers that asked at once would time out.
const AT_ONCE: usize = 16;

/// A stream's consumers, and when they were asked for.
type Listing = (Instant, Vec<ConsumerInfo>);

pub struct Attached {
    pub feed: Feed,
    pub position: Position,
    /// Nothing was ever delivered from this subject.
    pub is_new: bool,
    /// A consumer that had to be made again hands out the messages up to this sequence as though they were new.
    pub tried_until: u64,
}

/// Shared by all workers of a process.
#[derive(SmartDefault)]
pub struct Attacher {
    /// The consumers that belong to a current destination: each a whole name, or the start of one.
    pub claims: ArcSwap<Vec<String>>,
    #[default(Semaphore::new(AT_ONCE))]
    turns: Semaphore,
    /// By stream.
    listings: Mutex<HashMap<String, Listing>>,
}

impl Attacher {
    /// `loaded` is when the destination's file was.
    pub async fn attach(&self, context: &Context, subject: &str, loaded: Instant) -> Result<Attached, BusError> {
        let Context { bus, snapshot, .. } = context;
        let destination = context.destination.load_full();
        let began = Instant::now();
        bus.nats.connected()?;
        if let Err(cause) = &snapshot.borrow().controls {
            return Err(ConsumerFault::PauseUnknown(cause.clone()).into());
        }
        let _turn = self.turns.acquire().await;
        let uncovered = || BusError::from(StreamFault::NoneHolds(subject.to_string()));
        let stream = bus.streams.locate(subject).await?.ok_or_else(uncovered)?;
        context.saw(&stream);
        refuse_if_renamed(bus, &stream, subject)?;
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
        let start = match (&stored, destination.start) {
            (_, None) if is_new => self.refuse_if_read(bus, stream.name(), subject, began).await.map(|()| None)?,
            // New since the file was loaded, which may be a while before NATS could be reached.
            (_, Some(Start::New)) if is_new => {
                let since = bus.state.now().minus(loaded.elapsed());
                let first = bus.streams.scan(&stream).since(Some(since)).headers_only().next().await?;
                Some(first.map_or(stream.state.last_seq + 1, |record| record.seq))
            }
            (Some(position), _) if !exists => {
                let destination = context.name();
                tracing::warn!(destination, consumer, "the consumer was deleted: making it again where it had got to");
                Some(position.done + 1).filter(|_| stream.keeps_delivered())
            }
            _ => None,
        };
        let info = bus.consumers.ensure(&context.durable(stream.name(), &consumer, subject), start).await?;
        let position = stored.unwrap_or_else(|| {
            let start = info.first_seq().max(if exists { 1 } else { stream.state.first_seq });
            let done = info.ack_floor.stream_seq.max(start.max(stream.state.first_seq).saturating_sub(1));
            let stream_created = stream.created.clone();
            Position { stream: stream.name().into(), stream_created, start, done, has_records: true, ahead: None }
        });
        let feed = Feed::new(Source::Routed, stream.name(), &stream.created, consumer);
        let tried_until = if exists || is_new { 0 } else { stream.state.last_seq };
        Ok(Attached { feed, position, is_new, tried_until })
    }

    /// Workers that `began` to attach before one listing was asked for all use that listing.
    async fn refuse_if_read(&self, bus: &Bus, stream: &str, subject: &str, began: Instant) -> Result<(), BusError> {
        let mut listings = self.listings.lock().await;
        if listings.get(stream).is_none_or(|(asked, _)| *asked < began) {
            listings.insert(stream.into(), (Instant::now(), bus.consumers.list(stream).await?));
        }
        let (_, others) = &listings[stream];
        let claims = self.claims.load();
        let is_claimed = |name: &str| claims.iter().any(|claim| name.starts_with(claim));
        match others.iter().find(|other| other.is_durable() && other.reads(subject) && !is_claimed(&other.name)) {
            None => Ok(()),
            Some(other) => Err(ConsumerFault::Unclaimed { other: other.name.clone(), subject: subject.into() }.into()),
        }
    }
}

/// A consumer on a subject that NATS renames would wait for ever, with no backlog.
pub fn refuse_if_renamed(bus: &Bus, stream: &StreamInfo, subject: &str) -> Result<(), BusError> {
    let mapped = |stored_as| StreamFault::Mapped { subject: subject.into(), stored_as };
    let fault =
        stream.renaming(subject).map(StreamFault::Obstacle).or_else(|| bus.streams.renamed_to(subject).map(mapped));
    fault.map_or(Ok(()), |fault| Err(fault.into()))
}
