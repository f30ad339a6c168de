//! One page of events, newest first across several streams, within a time budget.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Ops;
use super::filter::Filter;
use super::item::{Item, Row, State};
use super::list::Backwards;
use crate::bus::BusError;
use crate::clock::Time;

/// For each stream, the sequence below which the next page goes on. The default starts at the newest.
#[derive(Default)]
pub struct Cursor(BTreeMap<String, u64>);

pub struct Page {
    pub rows: Vec<Row>,
    /// None once nothing is left to look at.
    pub next: Option<Cursor>,
    /// The budget ended before the page was full.
    pub out_of_time: bool,
    /// Where something is left: everything newer than this has been looked at.
    pub reached: Option<Time>,
    pub scanned: u64,
}

/// One stream's reader, and the matches that it has found and the page has not yet taken.
struct Lane<'a> {
    stream: &'a str,
    reader: Backwards<'a>,
    found: VecDeque<(u64, Row)>,
    started: bool,
}

impl Ops {
    /// Each stream is read once however small `budget` is, so that following `next` always comes to an end.
    pub async fn page(
        &self,
        states: &[State],
        filter: &Filter,
        cursor: &Cursor,
        limit: usize,
        budget: Duration,
    ) -> Result<Page, BusError> {
        let deadline = Instant::now() + budget;
        let mut sources = Vec::new();
        for state in states {
            sources.extend(self.sources(*state).await?);
        }
        let mut lanes = Vec::new();
        for source in &sources {
            let stream = source.info.name();
            let reader = self.backwards(source, cursor.0.get(stream).copied());
            lanes.push(Lane { stream, reader, found: VecDeque::new(), started: false });
        }
        let (mut rows, mut scanned, mut out_of_time) = (Vec::new(), 0, false);
        while rows.len() < limit {
            let open = |lane: &&mut Lane<'_>| !lane.found.is_empty() || (!out_of_time && lane.has_unread(filter));
            let Some(lane) = lanes.iter_mut().filter(open).max_by_key(|lane| lane.newest()) else { break };
            match lane.found.pop_front() {
                Some((_, row)) => rows.push(row),
                None => match lane.read(filter, limit - rows.len(), deadline).await? {
                    Some(count) => scanned += count,
                    None => out_of_time = true,
                },
            }
        }
        let unfinished = || lanes.iter().filter(|lane| !lane.found.is_empty() || lane.has_unread(filter));
        let next = || Cursor(lanes.iter().map(|lane| (lane.stream.to_owned(), lane.resume())).collect());
        Ok(Page {
            out_of_time: out_of_time && rows.len() < limit,
            next: unfinished().next().map(|_| next()),
            reached: unfinished().filter_map(|lane| lane.newest().1).max(),
            rows,
            scanned,
        })
    }

    /// Whether an event with this id is parked or dead, which takes no scan to find out.
    pub async fn is_set_aside(&self, id: &str) -> Result<bool, BusError> {
        let letters = &self.bus.letters;
        Ok(!self.bus.parked.find(id).await?.is_empty() || !letters.find_dead(id).await?.is_empty())
    }
}

impl Lane<'_> {
    fn has_unread(&self, filter: &Filter) -> bool {
        !self.reader.is_done(filter.since)
    }

    /// Sorts by the newest event that the lane could still give: any, if it has seen none.
    fn newest(&self) -> (u8, Option<Time>) {
        let time = self.found.front().map(|(_, row)| row.time).or(self.reader.reached);
        (u8::from(!self.started) + u8::from(time.is_none()), time)
    }

    fn resume(&self) -> u64 {
        self.found.front().map_or(self.reader.before, |(seq, _)| seq + 1)
    }

    /// How many messages it looked at. None if the deadline came first, which leaves its place as it was.
    async fn read(&mut self, filter: &Filter, limit: usize, deadline: Instant) -> Result<Option<u64>, BusError> {
        let before = self.reader.scanned;
        let step = self.reader.step(filter, limit);
        let items = if self.started {
            if Instant::now() >= deadline {
                return Ok(None);
            }
            let Ok(items) = timeout_at(deadline, step).await else { return Ok(None) };
            items?
        } else {
            step.await?
        };
        self.started = true;
        self.found = items.iter().map(|item| (seq(item), item.row())).collect();
        Ok(Some(self.reader.scanned - before))
    }
}

fn seq(item: &Item) -> u64 {
    match item {
        Item::Routed { record, .. } => record.seq,
        Item::Parked(parked) => parked.seq,
        Item::Dead(dead) => dead.seq,
    }
}

/// A stream's name holds neither `.` nor `*`.
impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let places: Vec<String> = self.0.iter().map(|(stream, seq)| format!("{stream}.{seq}")).collect();
        f.write_str(&places.join("*"))
    }
}

impl std::str::FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let place = |place: &str| {
            let (stream, seq) = place.split_once('.')?;
            Some((stream.to_owned(), seq.parse().ok()?))
        };
        text.split_terminator('*').map(place).collect::<Option<_>>().map(Self).ok_or("it is no place in the list")
    }
}
