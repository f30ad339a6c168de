//! Reading one stream from its newest event to its oldest, a span of sequences at a time.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::item::{Item, State};
use super::select::Selector;
use super::source::Source;
use crate::bus::BusError;
use crate::clock::Time;
use crate::ops::Ops;

const FIRST_SPAN: u64 = 128;
const LARGEST_SPAN: u64 = 32_768;

/// Orders a stream's events. It is the sequence, except that for a parked event the time of its receipt comes first:
/// one that is parked anew gets a new sequence, and must keep its place.
pub type Place = u128;

struct Span {
    seqs: RangeInclusive<u64>,
    /// None of its events has a later place.
    last: Place,
    /// When its newest event was received, where that is known unread.
    newest: Option<Time>,
}

pub struct Backwards<'a> {
    ops: &'a Ops,
    pub source: &'a Source,
    /// Only events before this place are wanted.
    before: Place,
    /// The last is the next to read.
    spans: Vec<Span>,
    /// Matches that have not been taken, the newest last.
    found: Vec<(Place, Item)>,
    /// The time of the oldest message looked at.
    reached: Option<Time>,
    pub scanned: u64,
}

fn parked_place(received: Time, seq: u64) -> Place {
    received.after(Time::default()).as_millis() << 64 | Place::from(seq)
}

fn place(item: &Item) -> Place {
    match item {
        Item::Parked(parked) => parked_place(parked.received, parked.seq),
        other => other.seq().into(),
    }
}

/// Spans that grow as they go back, since most pages are filled by the first.
fn spans_of(ranges: Vec<RangeInclusive<u64>>, before: u64) -> Vec<Span> {
    let mut spans = Vec::new();
    let mut size = FIRST_SPAN;
    for range in ranges.into_iter().rev() {
        let mut end = before.min(range.end() + 1);
        while end > *range.start() {
            let first = end.saturating_sub(size).max(*range.start());
            spans.push(Span { seqs: first..=end - 1, last: (end - 1).into(), newest: None });
            (end, size) = (first, (4 * size).min(LARGEST_SPAN));
        }
    }
    spans
}

impl<'a> Backwards<'a> {
    pub async fn new(
        ops: &'a Ops,
        source: &'a Source,
        selector: &mut Selector<'_>,
        before: Option<Place>,
    ) -> Result<Self, BusError> {
        let before = before.unwrap_or(Place::MAX);
        let filter = selector.filter;
        let ranges = selector.ranges(source).await?;
        let mut spans = if source.state == State::Parked && !ranges.is_empty() {
            let is_wanted = |(seqs, received): &&(RangeInclusive<u64>, RangeInclusive<Time>)| {
                ranges.iter().any(|range| range.start() <= seqs.end() && seqs.start() <= range.end())
                    && parked_place(*received.start(), *seqs.start()) < before
                    && filter.since.is_none_or(|since| since <= *received.end())
                    && filter.until.is_none_or(|until| *received.start() <= until)
            };
            let span = |(seqs, received): &(RangeInclusive<u64>, RangeInclusive<Time>)| Span {
                seqs: seqs.clone(),
                last: parked_place(*received.end(), *seqs.end()),
                newest: Some(*received.end()),
            };
            ops.parked_counts.count(&ops.bus).await?.spans.iter().filter(is_wanted).map(span).collect()
        } else {
            let mut end = u64::try_from(before).unwrap_or(u64::MAX);
            if let Some(until) = filter.until {
                let later = ops.bus.streams.scan(&source.info).since(Some(until.plus(Duration::from_millis(1))));
                end = later.headers_only().next().await?.map_or(end, |record| end.min(record.seq));
            }
            spans_of(ranges, end)
        };
        spans.sort_by_key(|span| span.last);
        Ok(Self { ops, source, before, spans, found: Vec::new(), reached: None, scanned: 0 })
    }

    pub fn is_done(&self) -> bool {
        self.found.is_empty() && self.spans.is_empty()
    }

    /// The newest match, if no unread span can hold a newer one.
    fn ready(&self) -> Option<&Item> {
        let (place, item) = self.found.last()?;
        self.spans.last().is_none_or(|span| span.last < *place).then_some(item)
    }

    pub fn is_ready(&self) -> bool {
        self.ready().is_some()
    }

    pub fn take(&mut self) -> Option<Item> {
        self.ready()?;
        self.found.pop().map(|(_, item)| item)
    }

    /// The time of the newest event that it could still give. None for any.
    pub fn newest(&self) -> Option<Time> {
        self.ready().map(Item::time).or_else(|| self.spans.last()?.newest).or(self.reached)
    }

    /// The `before` of a reader that goes on where this one is.
    pub fn resume(&self) -> Place {
        let places =
            self.found.last().map(|(place, _)| *place).into_iter().chain(self.spans.last().map(|span| span.last));
        places.max().map_or(0, |last| last + 1).min(self.before)
    }

    /// Whether going on from here would be further than where it started.
    pub fn has_moved(&self) -> bool {
        self.scanned > 0 && self.resume() < self.before
    }

    /// Reads the next span, and keeps enough matches for `wanted` more rows. Cut short, it leaves its place as it was.
    pub async fn read(&mut self, selector: &mut Selector<'_>, wanted: usize) -> Result<(), BusError> {
        let Some(Span { seqs, .. }) = self.spans.last() else { return Ok(()) };
        let mut scan = self.ops.bus.streams.scan(&self.source.info).between(*seqs.start(), *seqs.end());
        let mut found = Vec::new();
        let mut oldest = None;
        let mut scanned = 0;
        while let Some(record) = scan.next().await? {
            oldest.get_or_insert(record.time);
            scanned += 1;
            let Some(item) = self.ops.open(self.source, record).await? else { continue };
            if place(&item) < self.before && selector.matches(&item).await? {
                keep_newest(&mut found, item, wanted);
            }
        }
        found.into_iter().for_each(|(_, item)| keep_newest(&mut self.found, item, wanted));
        (self.scanned, self.reached) = (self.scanned + scanned, oldest.or(self.reached));
        self.spans.pop();
        if self.source.state != State::Parked
            && oldest.zip(selector.filter.since).is_some_and(|(oldest, since)| oldest < since)
        {
            self.spans.clear();
        }
        Ok(())
    }
}

/// One more than `wanted` is kept, which marks where the next page starts.
fn keep_newest(found: &mut Vec<(Place, Item)>, item: Item, wanted: usize) {
    let place = place(&item);
    found.insert(found.partition_point(|(other, _)| *other < place), (place, item));
    found.drain(..found.len().saturating_sub(wanted + 1));
}
