//! One page of events, newest first across several streams, within a time budget.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::backwards::{Backwards, Place};
use super::deliveries::Delivery;
use super::filter::Filter;
use super::groups::OTHER_TYPES;
use super::item::{Item, Row, State};
use super::select::Selector;
use crate::bus::BusError;
use crate::clock::Time;
use crate::ops::Ops;

/// For each stream, the place before which the next page goes on. The default starts at the newest.
#[derive(Default)]
pub struct Cursor(BTreeMap<String, Place>);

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

/// How many events a filter chooses.
#[derive(Clone, Copy)]
pub enum Total {
    Exactly(u64),
    /// Counting ran out of time.
    AtLeast(u64),
}

impl Ops {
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
        let sources = self.sources_of(states).await?;
        let mut readers = Vec::new();
        for source in &sources {
            readers.push(Backwards::new(self, source, &mut selector, cursor.0.get(source.info.name()).copied()).await?);
        }
        let deadline = Instant::now() + budget;
        let mut items = Vec::new();
        let mut out_of_time = false;
        while items.len() < limit {
            let must_read = |reader: &Backwards<'_>| !reader.has_moved() && !reader.is_ready();
            let is_open = |reader: &&mut Backwards<'_>| reader.is_ready() || (!out_of_time && !reader.is_done());
            let open = readers.iter_mut().filter(is_open);
            let Some(reader) =
                open.max_by_key(|reader| (must_read(reader), reader.newest().is_none(), reader.newest()))
            else {
                break;
            };
            let wanted = limit - items.len();
            match reader.take() {
                Some(item) => items.push(item),
                None if must_read(reader) => reader.read(&mut selector, wanted).await?,
                None if Instant::now() >= deadline => out_of_time = true,
                None => match timeout_at(deadline, reader.read(&mut selector, wanted)).await {
                    Ok(read) => read?,
                    Err(_) => out_of_time = true,
                },
            }
        }
        let mut rows = Vec::new();
        for item in items {
            let row = item.row();
            let deliveries = match item {
                Item::Routed { .. } => {
                    let object = Some(item.object_key());
                    selector
                        .deliveries
                        .history(item.account(), &row.id, object, std::slice::from_ref(&item))
                        .await?
                        .latest
                }
                Item::Parked(_) | Item::Dead(_) => Vec::new(),
            };
            rows.push((row, deliveries));
        }
        let unfinished = || readers.iter().filter(|reader| !reader.is_done());
        let place = |reader: &Backwards<'_>| (reader.source.info.name().to_owned(), reader.resume());
        Ok(Page {
            out_of_time: out_of_time && rows.len() < limit,
            next: unfinished().next().map(|_| Cursor(readers.iter().map(place).collect())),
            reached: unfinished().filter_map(Backwards::newest).max(),
            scanned: readers.iter().map(|reader| reader.scanned).sum(),
            rows,
        })
    }

    pub async fn total(&self, states: &[State], filter: &Filter, budget: Duration) -> anyhow::Result<Total> {
        if let Some(total) = self.known_total(states, filter).await? {
            return Ok(Total::Exactly(total));
        }
        let mut listing = self.list_as_stored(states, filter).await?;
        let mut events = 0;
        let count = async {
            while listing.next().await?.is_some() {
                events += 1;
            }
            Ok::<_, BusError>(())
        };
        match tokio::time::timeout(budget, count).await {
            Ok(counted) => Ok(counted.map(|()| Total::Exactly(events))?),
            Err(_) => Ok(Total::AtLeast(events)),
        }
    }

    /// The total, where it takes no reading of events.
    async fn known_total(&self, states: &[State], filter: &Filter) -> Result<Option<u64>, BusError> {
        let Filter { reason, attention, .. } = *filter;
        let rest = Filter { reason: None, attention: None, types: Vec::new(), exact_type: None, ..filter.clone() };
        if states == [State::Parked] && rest.is_empty() {
            let groups = &self.parked_counts.count(&self.bus).await?.groups;
            let has_all_types = groups.count(|group| group.kind == OTHER_TYPES) == 0;
            let total = groups.count(|group| {
                reason.is_none_or(|reason| reason == group.reason)
                    && attention.is_none_or(|attention| attention == group.attention)
                    && filter.fits_type(&group.kind)
            });
            return Ok(has_all_types.then_some(total));
        }
        let sources = if filter.is_empty() { self.sources_of(states).await? } else { return Ok(None) };
        // Another system's stream may hold messages that are no events.
        let is_ours = |state, name: &str| state != State::Routed || name == self.bus.streams.own();
        Ok(sources
            .iter()
            .map(|source| is_ours(source.state, source.info.name()).then_some(source.info.state.messages))
            .sum())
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
