//! Reading one stream from its newest event to its oldest, a span of sequences at a time.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::select::Selector;
use super::{Item, Query, Row, Source};
use crate::bus::BusError;
use crate::clock::Time;
use crate::stripe::order::Key;

const FIRST_SPAN: u64 = 64;
const LARGEST_SPAN: u64 = 32_768;

/// What a list needs of an event. Its body is left out.
pub struct Summary {
    pub item: Item,
    pub row: Row,
    pub object: Key,
}

pub struct Backwards {
    pub source: Source,
    /// The last is the next to read.
    spans: Vec<RangeInclusive<u64>>,
    /// Matches that have not been taken, the newest last.
    pub found: VecDeque<Summary>,
    /// The time of the oldest message looked at.
    reached: Option<Time>,
    pub scanned: u64,
    pub has_read: bool,
}

impl Summary {
    pub fn of(query: &Query, item: Item) -> Self {
        Self { row: query.row(&item), object: item.object_key(), item: item.without_body() }
    }
}

impl Backwards {
    /// The spans grow as they go back, since most pages are filled by the first.
    pub fn new(source: Source, ranges: Vec<RangeInclusive<u64>>, before: u64) -> Self {
        let mut spans = Vec::new();
        let mut size = FIRST_SPAN;
        for range in ranges.into_iter().rev() {
            let mut end = before.min(range.end() + 1);
            while end > *range.start() {
                let first = end.saturating_sub(size).max(*range.start());
                spans.push(first..=end - 1);
                end = first;
                size = (4 * size).min(LARGEST_SPAN);
            }
        }
        spans.reverse();
        Self { source, spans, found: VecDeque::new(), reached: None, scanned: 0, has_read: false }
    }

    pub fn is_done(&self) -> bool {
        self.found.is_empty() && self.spans.is_empty()
    }

    /// The time of the newest event that it could still give. None for any.
    pub fn newest(&self) -> Option<Time> {
        self.found.back().map(|summary| summary.row.time).or(self.reached)
    }

    /// The `before` of a reader that goes on where this one is.
    pub fn resume(&self) -> u64 {
        let next = self.found.back().map(|summary| summary.item.seq()).or(self.spans.last().map(|span| *span.end()));
        next.map_or(0, |seq| seq + 1)
    }

    /// Reads the next span, and keeps enough matches for `wanted` more rows. Cut short, it leaves its place as it was.
    pub async fn read(&mut self, query: &Query, selector: &mut Selector<'_>, wanted: usize) -> Result<(), BusError> {
        let Some(span) = self.spans.last() else { return Ok(()) };
        let mut scan = query.bus.streams.scan(&self.source.info).between(*span.start(), *span.end());
        let mut found = VecDeque::new();
        let mut oldest = None;
        let mut scanned = 0;
        while let Some(records) = scan.next_batch().await? {
            oldest = oldest.or(records.first().map(|record| record.time));
            scanned += records.len() as u64;
            let items = query.open_all(&self.source, records).await?;
            found.extend(selector.keep(items).await?.into_iter().map(|item| Summary::of(query, item)));
            // One more than is wanted marks where the next page starts.
            found.drain(..found.len().saturating_sub(wanted + 1));
        }
        self.found = found;
        self.scanned += scanned;
        self.reached = oldest.or(self.reached);
        self.has_read = true;
        self.spans.pop();
        Ok(())
    }
}
