//! One page of events, newest first across several streams, within a time budget.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::backwards::{Backwards, Summary};
use super::deliveries::Delivery;
use super::select::Selector;
use super::{Filter, Item, Query, Row, State};
use crate::clock::Time;
use crate::dispatch::entries;

/// For each stream, the sequence before which the next page goes on. The default starts at the newest.
#[derive(Default)]
pub struct Cursor(BTreeMap<String, u64>);

pub struct Page {
    /// Each with its state at the destinations that read it, if it is routed.
    pub rows: Vec<(Row, Vec<Delivery>)>,
    /// None once nothing is left to look at.
    pub next: Option<Cursor>,
    /// The budget ended before the page was full.
    pub out_of_time: bool,
    /// Where something is left: everything newer than this has been looked at.
    pub reached: Option<Time>,
    pub scanned: u64,
}

impl Query {
    /// Each stream is read some way however small `budget` is, so that following `next` always comes to an end.
    pub async fn page(
        &self,
        states: &[State],
        filter: &Filter,
        cursor: &Cursor,
        limit: usize,
        budget: Duration,
    ) -> anyhow::Result<Page> {
        let mut selector = Selector::new(self, filter).await?;
        let mut readers = Vec::new();
        for source in self.sources(states).await? {
            let ranges = selector.ranges(&source).await?;
            let before = cursor.0.get(source.info.name()).copied().unwrap_or(u64::MAX);
            readers.push(Backwards::new(source, ranges, before));
        }
        let deadline = Instant::now() + budget;
        let mut items = Vec::new();
        let mut out_of_time = false;
        while items.len() < limit {
            let is_open = |reader: &&mut Backwards| !reader.found.is_empty() || (!out_of_time && !reader.is_done());
            let newest = |reader: &&mut Backwards| (!reader.has_read, reader.newest().is_none(), reader.newest());
            let Some(reader) = readers.iter_mut().filter(is_open).max_by_key(newest) else { break };
            let wanted = limit - items.len();
            match reader.found.pop_back() {
                Some(item) => items.push(item),
                None if !reader.has_read => reader.read(self, &mut selector, wanted).await?,
                None if Instant::now() >= deadline => out_of_time = true,
                None => match timeout_at(deadline, reader.read(self, &mut selector, wanted)).await {
                    Ok(read) => read?,
                    Err(_) => out_of_time = true,
                },
            }
        }
        let mut rows = Vec::new();
        for Summary { item, mut row, object } in items {
            let mut deliveries = Vec::new();
            if matches!(item, Item::Routed { .. }) {
                row.discarded = entries::discarded(&self.bus, &row.account, &row.id).await?;
                deliveries = selector.deliveries.history(&row.account, &row.id, Some(object), &[item]).await?.latest;
            }
            rows.push((row, deliveries));
        }
        let unfinished = || readers.iter().filter(|reader| !reader.is_done());
        let place = |reader: &Backwards| (reader.source.info.name().to_owned(), reader.resume());
        Ok(Page {
            out_of_time: out_of_time && rows.len() < limit,
            next: unfinished().next().map(|_| Cursor(readers.iter().map(place).collect())),
            reached: unfinished().filter_map(Backwards::newest).max(),
            scanned: readers.iter().map(|reader| reader.scanned).sum(),
            rows,
        })
    }
}

/// A stream's name holds neither `.` nor `*`.
impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let places: Vec<String> = self.0.iter().map(|(stream, place)| format!("{stream}.{place}")).collect();
        f.write_str(&places.join("*"))
    }
}

impl std::str::FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let place = |place: &str| {
            let (stream, place) = place.split_once('.')?;
            Some((stream.to_owned(), place.parse().ok()?))
        };
        text.split_terminator('*').map(place).collect::<Option<_>>().map(Self).ok_or("it is no place in the list")
    }
}
