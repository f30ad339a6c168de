//! Reading all the stored events that a filter chooses, oldest first.

use std::collections::VecDeque;
use std::time::Duration;

use super::filter::Filter;
use super::item::{Item, State};
use super::select::Selector;
use super::source::Source;
use crate::bus::BusError;
use crate::bus::nats::scan::Scan;
use crate::bus::records::parked::ParkedEvent;
use crate::clock::Time;
use crate::ops::Ops;

/// A parked record that was written this long after its event came has replaced an earlier one.
const REWRITTEN_AFTER: Duration = Duration::from_millis(250);

pub struct Listing<'a> {
    ops: &'a Ops,
    selector: Selector<'a>,
    sources: Vec<Source>,
    /// Each with its place in `sources`.
    scans: VecDeque<(usize, Scan)>,
    /// Parked events that lie behind newer ones, because a new reason gave them a new sequence. By when they were received.
    displaced: VecDeque<(Time, u64)>,
    /// Their sequences, in order.
    displaced_seqs: Vec<u64>,
    /// The scan's next event, while displaced ones go before it.
    held: Option<Item>,
}

impl Ops {
    /// Oldest first within each stream. A parked event's age is from when it was first received.
    pub async fn list<'a>(&'a self, state: State, filter: &'a Filter) -> anyhow::Result<Listing<'a>> {
        let mut listing = self.list_as_stored(&[state], filter).await?;
        if state == State::Parked {
            listing.find_displaced().await?;
        }
        Ok(listing)
    }

    /// In the streams' own order, which takes one pass and constant memory.
    pub async fn list_as_stored<'a>(&'a self, states: &[State], filter: &'a Filter) -> anyhow::Result<Listing<'a>> {
        let mut selector = Selector::new(self, filter).await?;
        let sources = self.sources_of(states).await?;
        let mut scans = VecDeque::new();
        for (index, source) in sources.iter().enumerate() {
            let scan = || self.bus.streams.scan(&source.info);
            let first = match filter.since {
                None => Some(1),
                since => scan().since(since).headers_only().next().await?.map(|record| record.seq),
            };
            let Some(first) = first else { continue };
            let ranges = selector.ranges(source).await?.into_iter();
            scans.extend(ranges.map(|seqs| (index, scan().between(first.max(*seqs.start()), *seqs.end()))));
        }
        let displaced = VecDeque::new();
        let displaced_seqs = Vec::new();
        Ok(Listing { ops: self, selector, sources, scans, displaced, displaced_seqs, held: None })
    }
}

impl Listing<'_> {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        while let Some(item) = self.next_stored().await? {
            if self.selector.matches(&item).await? {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    async fn next_stored(&mut self) -> Result<Option<Item>, BusError> {
        if self.held.is_none() {
            self.held = self.next_in_place().await?;
        }
        let is_due = |(received, _): &mut (Time, u64)| self.held.as_ref().is_none_or(|held| *received < held.time());
        while let Some((_, seq)) = self.displaced.pop_front_if(is_due) {
            if let Some(record) = self.ops.bus.streams.record(self.ops.bus.parked.stream_name(), seq).await? {
                return ParkedEvent::read(record).map(Item::Parked).map(Some);
            }
        }
        Ok(self.held.take())
    }

    async fn next_in_place(&mut self) -> Result<Option<Item>, BusError> {
        while let Some((source, scan)) = self.scans.front_mut() {
            let Some(record) = scan.next().await? else {
                self.scans.pop_front();
                continue;
            };
            if self.displaced_seqs.binary_search(&record.seq).is_err()
                && let Some(item) = self.ops.open(&self.sources[*source], record).await?
            {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    async fn find_displaced(&mut self) -> Result<(), BusError> {
        let mut newest = Time::default();
        for mut headers in Vec::from_iter(self.scans.iter().map(|(_, scan)| scan.again().headers_only())) {
            while let Some(record) = headers.next().await? {
                let stored = record.time;
                let ParkedEvent { seq, received, .. } = ParkedEvent::read(record)?;
                if received < newest && stored.after(received) > REWRITTEN_AFTER {
                    self.displaced.push_back((received, seq));
                    self.displaced_seqs.push(seq);
                }
                newest = newest.max(received);
            }
        }
        self.displaced.make_contiguous().sort_unstable();
        Ok(())
    }
}
