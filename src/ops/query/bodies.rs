//! Reading what the streams hold, oldest first, without missing an event that moves meanwhile.
//!
//! A parked event or a dead letter that is written anew moves to the end of its stream, and a released event to the
//! end of a routed one. So after the streams as they were, it reads what has been added to them. An event can then
//! come twice.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::{Item, Query, Source, State};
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
    /// What [`Self::next`] has left of a batch.
    ready: std::vec::IntoIter<Item>,
}

impl<'a> Bodies<'a> {
    pub fn new(query: &'a Query) -> Self {
        Self { query, sources: Vec::new(), scans: VecDeque::new(), rounds: 0, ready: Vec::new().into_iter() }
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

    pub fn add(&mut self, source: Source, ranges: Vec<RangeInclusive<u64>>) {
        let scan = || self.query.bus.streams.scan(&source.info);
        let scans = ranges.iter().map(|seqs| scan().between(*seqs.start(), *seqs.end())).collect();
        self.add_scans(source, scans);
    }

    pub fn add_scans(&mut self, source: Source, scans: Vec<Scan>) {
        self.scans.extend(scans.into_iter().map(|scan| (self.sources.len(), scan)));
        self.sources.push(source);
    }

    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        while self.ready.len() == 0
            && let Some(batch) = self.next_batch().await?
        {
            self.ready = batch.into_iter();
        }
        Ok(self.ready.next())
    }

    /// A megabyte or so at a time.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Item>>, BusError> {
        while !self.scans.is_empty() || self.catch_up().await? {
            let Some((source, scan)) = self.scans.front_mut() else { break };
            match scan.next_batch().await? {
                Some(records) => return self.query.open_all(&self.sources[*source], records).await.map(Some),
                None => drop(self.scans.pop_front()),
            }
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
