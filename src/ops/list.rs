//! Reading stored events: all of them oldest first, or a page at a time newest first.

use std::collections::{BTreeSet, VecDeque};

use super::Ops;
use super::filter::Filter;
use super::item::{Item, State};
use crate::bus::headers::check_version;
use crate::bus::parked::ParkedEvent;
use crate::bus::scan::Scan;
use crate::bus::{BusError, Record, StreamInfo};
use crate::clock::Time;

const LARGEST_WINDOW: u64 = 32_768;

/// A stream that holds events in one state.
pub struct Source {
    pub state: State,
    pub info: StreamInfo,
}

/// Matching events, oldest first within each source, in constant memory.
pub struct Listing<'a> {
    ops: &'a Ops,
    filter: &'a Filter,
    sources: VecDeque<(Source, Scan)>,
}

/// Reads a source from its newest event backwards, in windows that grow.
pub struct Backwards<'a> {
    ops: &'a Ops,
    source: &'a Source,
    /// Nothing before this sequence has been looked at.
    pub before: u64,
    /// The time of the oldest message looked at.
    pub reached: Option<Time>,
    pub scanned: u64,
    window: u64,
}

impl Ops {
    pub async fn sources(&self, state: State) -> Result<Vec<Source>, BusError> {
        let streams = match state {
            State::Parked => Vec::from_iter(self.bus.parked.info().await?),
            State::Dead => Vec::from_iter(self.bus.letters.dead_info().await?),
            State::Routed => {
                let table = self.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full());
                let statuses = self.bus.state.statuses().await.unwrap_or_default();
                let delivered = statuses.iter().map(|status| status.subject.as_str());
                let subjects: BTreeSet<&str> =
                    table.iter().flat_map(|table| table.subjects()).chain(delivered).collect();
                self.bus.streams.holding(&Vec::from_iter(subjects)).await?
            }
        };
        Ok(streams.into_iter().map(|info| Source { state, info }).collect())
    }

    pub async fn list<'a>(&'a self, state: State, filter: &'a Filter) -> Result<Listing<'a>, BusError> {
        let sources = self.sources(state).await?.into_iter().map(|source| {
            let scan = self.bus.streams.scan(&source.info).since(filter.since);
            (source, scan)
        });
        Ok(Listing { ops: self, filter, sources: sources.collect() })
    }

    /// Starts below the sequence `before`, or at the newest event.
    pub fn backwards<'a>(&'a self, source: &'a Source, before: Option<u64>) -> Backwards<'a> {
        let end = source.info.state.last_seq + 1;
        Backwards {
            ops: self,
            source,
            before: before.map_or(end, |before| before.min(end)),
            reached: None,
            scanned: 0,
            window: 128,
        }
    }

    /// None for another system's message in a shared stream.
    async fn open(&self, source: &Source, record: Record) -> Result<Option<Item>, BusError> {
        Ok(match source.state {
            State::Parked => Some(Item::Parked(ParkedEvent::read(record)?)),
            State::Dead => Some(Item::Dead(self.bus.letters.open(record).await?)),
            State::Routed => {
                check_version(&record.headers)?;
                Item::routed(source.info.name(), record)
            }
        })
    }
}

impl Listing<'_> {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        while let Some((source, scan)) = self.sources.front_mut() {
            let Some(record) = scan.next().await? else {
                self.sources.pop_front();
                continue;
            };
            if let Some(item) = self.ops.open(source, record).await?.filter(|item| self.filter.matches(item)) {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }
}

impl Backwards<'_> {
    /// Whether everything from `since` on has been looked at.
    pub fn is_done(&self, since: Option<Time>) -> bool {
        let state = &self.source.info.state;
        state.messages == 0
            || self.before <= state.first_seq
            || self.reached.zip(since).is_some_and(|(reached, since)| reached < since)
    }

    /// The newest `limit` matches of the next window, newest first. The next call goes on after the last of them.
    pub async fn step(&mut self, filter: &Filter, limit: usize) -> Result<Vec<Item>, BusError> {
        let first = self.before.saturating_sub(self.window).max(1);
        let mut scan = self.ops.bus.streams.scan(&self.source.info).between(first, self.before.saturating_sub(1));
        let mut found = VecDeque::new();
        let (mut oldest, mut overflowed) = (None, false);
        while let Some(record) = scan.next().await? {
            let (seq, time) = (record.seq, record.time);
            self.scanned += 1;
            oldest.get_or_insert(time);
            found.extend(
                self.ops
                    .open(self.source, record)
                    .await?
                    .filter(|item| filter.matches(item))
                    .map(|item| (seq, time, item)),
            );
            if found.len() > limit {
                overflowed = found.pop_front().is_some();
            }
        }
        (self.before, self.reached) = match found.front() {
            Some((seq, time, _)) if overflowed => (*seq, Some(*time)),
            _ => (first, oldest.or(self.reached)),
        };
        self.window = (4 * self.window).min(LARGEST_WINDOW);
        Ok(found.into_iter().rev().map(|(.., item)| item).collect())
    }
}
