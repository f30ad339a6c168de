//! How far the consumers of a stream have come on each subject.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::json;

use super::api::Api;
use super::error::BusError;
use super::names::covers;

#[derive(Deserialize)]
struct Consumer {
    name: String,
    config: Config,
    delivered: Sequence,
    ack_floor: Sequence,
    num_ack_pending: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    durable_name: String,
    ack_policy: String,
    filter_subject: String,
    filter_subjects: Vec<String>,
}

#[derive(Deserialize)]
struct Sequence {
    stream_seq: u64,
}

/// One consumer, or several taken together.
#[derive(Clone, Copy)]
struct Floor {
    seq: u64,
    is_durable: bool,
    has_several_filters: bool,
}

#[derive(Default)]
pub(super) struct Floors {
    by_subject: HashMap<String, Floor>,
    by_pattern: HashMap<String, Floor>,
}

impl Floor {
    fn with(self, other: Self) -> Self {
        Self {
            seq: self.seq.min(other.seq),
            is_durable: self.is_durable || other.is_durable,
            has_several_filters: self.has_several_filters || other.has_several_filters,
        }
    }
}

impl Floors {
    /// Fails unless it has seen every consumer.
    pub async fn read(api: &Api, stream: &str) -> Result<Self, BusError> {
        #[derive(Deserialize)]
        struct Page {
            total: usize,
            consumers: Option<Vec<Consumer>>,
            /// In a cluster, those whose server did not answer.
            missing: Option<Vec<String>>,
        }
        let mut floors = Self::default();
        let mut offset = 0;
        let mut last_name = None;
        loop {
            let page: Page = api.call(&format!("CONSUMER.LIST.{stream}"), &json!({"offset": offset})).await?;
            let consumers = page.consumers.unwrap_or_default();
            // Each page starts with the last consumer of the one before. Otherwise the list has shifted meanwhile.
            let has_shifted = last_name.is_some() && consumers.first().map(|first| &first.name) != last_name.as_ref();
            let is_last = offset + consumers.len() >= page.total;
            if has_shifted || page.missing.is_some_and(|names| !names.is_empty()) || !is_last && consumers.len() < 2 {
                return Err(BusError::Timeout);
            }
            consumers.iter().for_each(|consumer| floors.add(consumer));
            if is_last {
                return Ok(floors);
            }
            offset += consumers.len() - 1;
            last_name = consumers.last().map(|last| last.name.clone());
        }
    }

    fn add(&mut self, consumer: &Consumer) {
        let Config { durable_name, ack_policy, filter_subject, filter_subjects } = &consumer.config;
        // Such a consumer only looks, as our own scans do.
        if durable_name.is_empty() && ack_policy == "none" {
            return;
        }
        let done = if consumer.num_ack_pending == 0 { &consumer.delivered } else { &consumer.ack_floor };
        let floor = Floor {
            seq: done.stream_seq,
            is_durable: !durable_name.is_empty(),
            has_several_filters: filter_subjects.len() > 1,
        };
        let only = if filter_subject.is_empty() { ">" } else { filter_subject };
        for filter in filter_subjects.iter().map(String::as_str).chain(filter_subjects.is_empty().then_some(only)) {
            let known = if filter.contains(['*', '>']) { &mut self.by_pattern } else { &mut self.by_subject };
            known.entry(filter.into()).and_modify(|known| *known = known.with(floor)).or_insert(floor);
        }
    }

    fn of(&self, subject: &str) -> Option<Floor> {
        let wide = self.by_pattern.iter().filter(|(pattern, _)| covers(pattern, subject)).map(|(_, floor)| floor);
        wide.chain(self.by_subject.get(subject)).copied().reduce(Floor::with)
    }

    /// Every consumer of the subject is done with its messages up to this sequence. 0 if it has no durable consumer.
    pub fn done(&self, subject: &str) -> u64 {
        self.of(subject).filter(|floor| floor.is_durable).map_or(0, |floor| floor.seq)
    }

    /// When a subject is purged, nats-server 2.10 moves a consumer that lists it past messages of its other subjects.
    pub fn may_purge(&self, subject: &str) -> bool {
        self.of(subject).is_some_and(|floor| !floor.has_several_filters)
    }
}
