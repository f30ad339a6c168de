//! How far the consumers of a stream have come on each subject.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;

use crate::bus::nats::consumer::ConsumerInfo;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::covers;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::records::state::{Ahead, Position};

const TRIES: usize = 4;

/// One consumer.
#[derive(Clone)]
struct Floor {
    seq: u64,
    /// For one of ours.
    ahead: Option<Arc<Ahead>>,
    is_durable: bool,
    has_several_filters: bool,
}

#[derive(Default)]
pub(in crate::bus) struct Floors {
    by_subject: HashMap<String, Vec<Floor>>,
    by_pattern: HashMap<String, Vec<Floor>>,
}

impl Floors {
    /// Fails unless it has seen every consumer.
    pub async fn read(state: &Store, stream: &StreamInfo) -> Result<Self, BusError> {
        for _ in 0..TRIES {
            if let Some(floors) = Self::read_once(state, stream).await? {
                return Ok(floors);
            }
        }
        Err(BusError::Timeout)
    }

    /// None if a consumer was missing from the list, as when that of a scan ends at that moment.
    async fn read_once(state: &Store, stream: &StreamInfo) -> Result<Option<Self>, BusError> {
        #[derive(Deserialize)]
        struct Page {
            total: usize,
            consumers: Option<Vec<ConsumerInfo>>,
            /// In a cluster, those whose server did not answer.
            missing: Option<Vec<String>>,
        }
        let mut floors = Self::default();
        let mut offset = 0;
        let mut last_name = None;
        loop {
            let page: Page =
                state.api.call(&format!("CONSUMER.LIST.{}", stream.name()), &json!({"offset": offset})).await?;
            let consumers = page.consumers.unwrap_or_default();
            // Each page starts with the last consumer of the one before. Otherwise the list has shifted meanwhile.
            let has_shifted = last_name.is_some() && consumers.first().map(|first| &first.name) != last_name.as_ref();
            let is_last = offset + consumers.len() >= page.total;
            if has_shifted || page.missing.is_some_and(|names| !names.is_empty()) || !is_last && consumers.len() < 2 {
                return Ok(None);
            }
            for consumer in consumers.iter().filter(|consumer| !consumer.only_looks()) {
                floors.add(consumer, ahead(state, stream, consumer).await);
            }
            if is_last {
                return Ok(Some(floors));
            }
            offset += consumers.len() - 1;
            last_name = consumers.last().map(|last| last.name.clone());
        }
    }

    fn add(&mut self, consumer: &ConsumerInfo, ahead: Option<Arc<Ahead>>) {
        let filters = consumer.filters();
        let has_several_filters = filters.len() > 1;
        let floor = Floor { seq: consumer.done(), ahead, is_durable: consumer.is_durable(), has_several_filters };
        for filter in filters {
            let known = if filter.contains(['*', '>']) { &mut self.by_pattern } else { &mut self.by_subject };
            known.entry(filter.into()).or_default().push(floor.clone());
        }
    }

    fn of(&self, subject: &str) -> impl Iterator<Item = &Floor> {
        let wide = self.by_pattern.iter().filter(|(pattern, _)| covers(pattern, subject)).map(|(_, floors)| floors);
        wide.chain(self.by_subject.get(subject)).flatten()
    }

    /// 0 if the subject has no durable consumer.
    fn lowest(&self, subject: &str, ahead: impl Fn(&Ahead) -> u64) -> u64 {
        let seqs = self.of(subject).map(|floor| floor.seq.max(floor.ahead.as_deref().map_or(0, &ahead)));
        seqs.min().filter(|_| self.of(subject).any(|floor| floor.is_durable)).unwrap_or(0)
    }

    /// Every consumer of the subject is done with all its messages up to this sequence.
    pub fn done(&self, subject: &str) -> u64 {
        self.lowest(subject, |_| 0)
    }

    /// The same for one account's messages.
    pub fn done_for(&self, subject: &str, account: &str) -> u64 {
        self.lowest(subject, |ahead| ahead.done_for(account))
    }

    /// The same for an account that has nothing pending.
    pub fn reached(&self, subject: &str) -> u64 {
        self.lowest(subject, |ahead| ahead.done)
    }

    /// When a subject is purged, nats-server 2.10 moves a consumer that lists it past messages of its other subjects.
    pub fn may_purge(&self, subject: &str) -> bool {
        self.of(subject).all(|floor| !floor.has_several_filters)
    }
}

/// Where it cannot be read, the consumer's own floor serves.
async fn ahead(state: &Store, stream: &StreamInfo, consumer: &ConsumerInfo) -> Option<Arc<Ahead>> {
    if consumer.num_ack_pending == 0 {
        return None;
    }
    let (_, position) = state.get_json::<Position>(&format!("position.{}", consumer.name)).await.ok()??;
    position.ahead.filter(|_| position.stream_created == stream.created).map(Arc::new)
}
