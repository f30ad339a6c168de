//! Whole counts of the parked events, at a cost that follows what has changed rather than how many there are.
//!
//! The stream is counted in slices. New events extend the last one. NATS does not say which events have left, but it
//! does say how many follow any sequence, so a binary search finds the slices that must be read again.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;

use super::groups::{Groups, Names};
use super::standing::Verdict;
use super::{Item, Query};
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{BusError, StreamInfo};
use crate::clock::Time;

const SLICE_BODIES: u64 = 512;
/// Up to this many parked events are always counted anew. For more, an earlier count stands in for a slow one.
const FEW: u64 = 5000;
const PATIENCE: Duration = Duration::from_millis(100);

pub struct ParkedCounter {
    query: Query,
    slices: Mutex<Slices>,
    latest: ArcSwapOption<Groups>,
}

#[derive(Default)]
struct Slices {
    /// The stream's creation time and last sequence, when it was last counted.
    created: String,
    last_seq: u64,
    /// In order, and none empty.
    all: Vec<Slice>,
    names: Names,
    /// The most that the stream has held since `names` were begun.
    peak: u64,
}

struct Slice {
    seqs: RangeInclusive<u64>,
    /// Those that no longer count too.
    bodies: u64,
    groups: Groups,
}

impl ParkedCounter {
    pub fn new(query: Query) -> Self {
        Self { query, slices: Mutex::default(), latest: ArcSwapOption::empty() }
    }

    pub async fn count(&self) -> Result<Arc<Groups>, BusError> {
        let mut slices = self.slices.lock().await;
        match self.query.bus.parked.info().await? {
            Some(stream) => slices.update(&self.query, &stream).await?,
            None => *slices = Slices::default(),
        }
        let mut groups = Groups::default();
        slices.all.iter().for_each(|slice| groups.merge(&slice.groups));
        let groups = Arc::new(groups);
        self.latest.store(Some(groups.clone()));
        Ok(groups)
    }

    /// Soon, however many there are. None until this process has finished its first count.
    pub async fn recent(self: &Arc<Self>) -> Result<Option<Arc<Groups>>, BusError> {
        if self.query.bus.parked.count().await? <= FEW {
            return self.count().await.map(Some);
        }
        let this = self.clone();
        match tokio::time::timeout(PATIENCE, tokio::spawn(async move { this.count().await })).await {
            Ok(Ok(counted)) => counted.map(Some),
            _ => Ok(self.latest.load_full()),
        }
    }
}

impl Slices {
    /// Each step leaves the slices whole, so it can be cut short anywhere.
    async fn update(&mut self, query: &Query, stream: &StreamInfo) -> Result<(), BusError> {
        let state = &stream.state;
        let now = Time::now();
        // The names of events that have left would keep others from being told apart.
        let has_thinned = self.names.is_crowded() && state.messages < self.peak / 2;
        if self.created != stream.created || self.last_seq > state.last_seq || has_thinned {
            *self = Self { created: stream.created.clone(), ..Self::default() };
        }
        self.peak = self.peak.max(state.messages);
        self.all.retain(|slice| state.messages > 0 && *slice.seqs.end() >= state.first_seq);
        while self.last_seq < state.last_seq {
            let open = self.all.last().filter(|slice| slice.bodies < SLICE_BODIES);
            let is_extended = open.is_some();
            let first = open.map_or(self.last_seq + 1, |slice| *slice.seqs.start());
            let slice = Slice::read(query, stream, first..=state.last_seq, &mut self.names).await?;
            let full = slice.as_ref().filter(|slice| slice.bodies >= SLICE_BODIES);
            self.last_seq = full.map_or(state.last_seq, |slice| *slice.seqs.end());
            self.all.truncate(self.all.len() - usize::from(is_extended));
            self.all.extend(slice);
        }
        let is_outdated = |slice: &Slice| {
            *slice.seqs.start() < state.first_seq || slice.groups.valid_until.is_some_and(|until| until <= now)
        };
        let outdated = (0..self.all.len()).filter(|index| is_outdated(&self.all[*index])).collect();
        self.read_again(query, stream, outdated).await?;
        let shrunk = self.shrunk(query, stream).await?;
        self.read_again(query, stream, shrunk).await
    }

    /// The slices that have lost events. What changes during the search can mislead it, and the next one makes up for that.
    async fn shrunk(&self, query: &Query, stream: &StreamInfo) -> Result<Vec<usize>, BusError> {
        let counted_from = |index: usize| self.all[index..].iter().map(|slice| slice.bodies).sum::<u64>();
        // Each is a run of slices, with how many events have left from its start on, and from its end on.
        let mut runs = vec![(0..self.all.len(), counted_from(0).saturating_sub(stream.state.messages), 0)];
        let mut shrunk = Vec::new();
        while let Some((run, lost, lost_after)) = runs.pop() {
            if lost > lost_after && run.len() == 1 {
                shrunk.push(run.start);
            } else if lost > lost_after {
                let middle = run.start.midpoint(run.end);
                let left =
                    query.bus.streams.scan(stream).between(*self.all[middle].seqs.start(), u64::MAX).pending().await?;
                let lost_from_middle = counted_from(middle).saturating_sub(left).clamp(lost_after, lost);
                runs.extend([
                    (middle..run.end, lost_from_middle, lost_after),
                    (run.start..middle, lost, lost_from_middle),
                ]);
            }
        }
        Ok(shrunk)
    }

    /// `indexes` are in order.
    async fn read_again(&mut self, query: &Query, stream: &StreamInfo, indexes: Vec<usize>) -> Result<(), BusError> {
        for index in indexes.into_iter().rev() {
            let slice = Slice::read(query, stream, self.all[index].seqs.clone(), &mut self.names).await?;
            self.all.splice(index..=index, slice);
        }
        Ok(())
    }
}

impl Slice {
    /// The first bodies among `seqs`. None if there is none.
    async fn read(
        query: &Query,
        stream: &StreamInfo,
        seqs: RangeInclusive<u64>,
        names: &mut Names,
    ) -> Result<Option<Self>, BusError> {
        let mut scan = query.bus.streams.scan(stream).between(*seqs.start(), *seqs.end());
        let mut slice = None::<Self>;
        while slice.as_ref().is_none_or(|slice| slice.bodies < SLICE_BODIES)
            && let Some(batch) = scan.next_batch().await?
        {
            let items = batch.into_iter().map(|record| ParkedEvent::read(record).map(Item::Parked));
            for (item, verdict) in query.judged(items.collect::<Result<_, _>>()?).await? {
                let slice = slice.get_or_insert(Self { seqs: item.seq()..=0, bodies: 0, groups: Groups::default() });
                slice.seqs = *slice.seqs.start()..=item.seq();
                slice.bodies += 1;
                if let Item::Parked(parked) = &item
                    && verdict != Verdict::Gone
                {
                    slice.groups.add(parked, names, Time::now());
                }
            }
        }
        Ok(slice)
    }
}
