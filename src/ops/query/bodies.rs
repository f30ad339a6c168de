//! Reading what the streams hold, oldest first, without missing an event that moves meanwhile.
//!
//! A parked event or a dead letter that is written anew moves to the end of its stream, and a released event to the
//! end of a routed one. So after the streams as they were, it reads what has been added to them. An event can then
//! come twice.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::item::{Item, State};
use super::{Query, Source};
use crate::bus::BusError;
use crate::bus::nats::scan::Scan;

/// A busy stream never stops growing, and an event seldom moves even twice.
const ROUNDS: usize = 8;

pub struct Bodies<'a> {
    query: &'a Query,
    /// Each as far as it is in `scans`.
    sources: Vec<Source>,
    /// Each with its place in `sources`.
    scans: VecDeque<(usize, Scan)>,
    rounds: usize,
}

impl<'a> Bodies<'a> {
    pub fn new(query: &'a Query) -> Self {
        Self { query, sources: Vec::new(), scans: VecDeque::new(), rounds: 0 }
    }

    /// Those that may mention one of `ids`. With none, that is all of them.
    pub async fn mentioning(query: &'a Query, sources: Vec<Source>, ids: &[&str]) -> Result<Self, BusError> {
        let mut bodies = Self::new(query);
        for source in sources {
            let ranges = query.ranges(&source.info, ids).await?;
            bodies.add(source, ranges);
        }
        Ok(bodies)
    }

    pub fn add(&mut self, source: Source, ranges: impl IntoIterator<Item = RangeInclusive<u64>>) {
        let scan =
            |seqs: RangeInclusive<u64>| self.query.bus.streams.scan(&source.info).between(*seqs.start(), *seqs.end());
        self.scans.extend(ranges.into_iter().map(|seqs| (self.sources.len(), scan(seqs))));
        self.sources.push(source);
    }

    /// A megabyte or so at a time.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Item>>, BusError> {
        while !self.scans.is_empty() || self.catch_up().await? {
            let Some((source, scan)) = self.scans.front_mut() else { break };
            let Some(records) = scan.next_batch().await? else {
                self.scans.pop_front();
                continue;
            };
            let mut items = Vec::new();
            for record in records {
                items.extend(self.query.open(&self.sources[*source], record).await?);
            }
            return Ok(Some(items));
        }
        Ok(None)
    }

    /// False if nothing is left to read. The routed streams come last, since events only enter them.
    async fn catch_up(&mut self) -> Result<bool, BusError> {
        self.rounds += 1;
        if self.rounds < ROUNDS && !self.add_ends(|state| state != State::Routed).await? {
            self.rounds = ROUNDS;
        }
        if self.rounds == ROUNDS && self.sources.iter().any(|source| source.state == State::Parked) {
            self.add_ends(|state| state == State::Routed).await?;
        }
        Ok(!self.scans.is_empty())
    }

    async fn add_ends(&mut self, is_wanted: fn(State) -> bool) -> Result<bool, BusError> {
        let streams = &self.query.bus.streams;
        for (place, source) in self.sources.iter_mut().enumerate().filter(|(_, source)| is_wanted(source.state)) {
            let read = source.info.state.last_seq;
            if let Some(info) = streams.info(source.info.name()).await?.filter(|info| info.state.last_seq > read) {
                self.scans.push_back((place, streams.scan(&info).between(read + 1, u64::MAX)));
                source.info = info;
            }
        }
        Ok(!self.scans.is_empty())
    }
}
