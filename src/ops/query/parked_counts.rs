//! Whole counts of the parked events, at a cost that follows what has changed rather than how many there are.
//!
//! The stream is counted in slices. New events extend the last one. NATS does not say which events have left, but it
//! does say how many follow any sequence, so a binary search finds the slices that must be read again.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;

use super::groups::Groups;
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{Bus, BusError, StreamInfo};
use crate::clock::Time;

const SLICE_EVENTS: u64 = 512;
/// Bounds a slice's memory, whatever types and tags an account makes up. Events past it are counted as "other".
const MAX_GROUPS: usize = 256;

#[derive(Default)]
pub struct ParkedCounter {
    slices: Mutex<Slices>,
    latest: ArcSwapOption<ParkedCounts>,
}

#[derive(Default)]
pub struct ParkedCounts {
    pub groups: Groups,
    /// Each slice's sequences, and when its events were received. An event that is parked anew gets a new sequence,
    /// so these may overlap in time.
    pub spans: Vec<(RangeInclusive<u64>, RangeInclusive<Time>)>,
}

#[derive(Default)]
struct Slices {
    /// The stream's creation time and last sequence, when it was last counted.
    created: String,
    last_seq: u64,
    /// In order, and none empty.
    all: Vec<Slice>,
}

struct Slice {
    seqs: RangeInclusive<u64>,
    received: RangeInclusive<Time>,
    groups: Groups,
}

impl ParkedCounter {
    /// The last count that was finished.
    pub fn latest(&self) -> Option<Arc<ParkedCounts>> {
        self.latest.load_full()
    }

    pub async fn count(&self, bus: &Bus) -> Result<Arc<ParkedCounts>, BusError> {
        let mut slices = self.slices.lock().await;
        match bus.parked.info().await? {
            Some(stream) => slices.update(bus, &stream).await?,
            None => *slices = Slices::default(),
        }
        let mut counted = ParkedCounts::default();
        for slice in &slices.all {
            counted.groups.merge(&slice.groups);
            counted.spans.push((slice.seqs.clone(), slice.received.clone()));
        }
        let counted = Arc::new(counted);
        self.latest.store(Some(counted.clone()));
        Ok(counted)
    }
}

impl Slices {
    /// Each step leaves the slices whole, so it can be cut short anywhere.
    async fn update(&mut self, bus: &Bus, stream: &StreamInfo) -> Result<(), BusError> {
        let state = &stream.state;
        let now = Time::now();
        if self.created != stream.created || self.last_seq > state.last_seq {
            *self = Self { created: stream.created.clone(), ..Self::default() };
        }
        self.all.retain(|slice| state.messages > 0 && *slice.seqs.end() >= state.first_seq);
        while self.last_seq < state.last_seq {
            let open = self.all.last().filter(|slice| slice.groups.events < SLICE_EVENTS);
            let is_extended = open.is_some();
            let first = open.map_or(self.last_seq + 1, |slice| *slice.seqs.start());
            let slice = Slice::read(bus, stream, first..=state.last_seq).await?;
            let full = slice.as_ref().filter(|slice| slice.groups.events == SLICE_EVENTS);
            self.last_seq = full.map_or(state.last_seq, |slice| *slice.seqs.end());
            self.all.truncate(self.all.len() - usize::from(is_extended));
            self.all.extend(slice);
        }
        let is_outdated = |slice: &Slice| {
            *slice.seqs.start() < state.first_seq || slice.groups.valid_until.is_some_and(|until| until <= now)
        };
        let outdated = (0..self.all.len()).filter(|index| is_outdated(&self.all[*index])).collect();
        self.read_again(bus, stream, outdated).await?;
        let shrunk = self.shrunk(bus, stream).await?;
        self.read_again(bus, stream, shrunk).await
    }

    /// The slices that have lost events. What changes during the search can mislead it, and the next one makes up for that.
    async fn shrunk(&self, bus: &Bus, stream: &StreamInfo) -> Result<Vec<usize>, BusError> {
        let counted_from = |index: usize| self.all[index..].iter().map(|slice| slice.groups.events).sum::<u64>();
        // Each is a run of slices, with how many events have left from its start on, and from its end on.
        let mut runs = vec![(0..self.all.len(), counted_from(0).saturating_sub(stream.state.messages), 0)];
        let mut shrunk = Vec::new();
        while let Some((run, lost, lost_after)) = runs.pop() {
            if lost > lost_after && run.len() == 1 {
                shrunk.push(run.start);
            } else if lost > lost_after {
                let middle = run.start.midpoint(run.end);
                let left = bus.streams.scan(stream).between(*self.all[middle].seqs.start(), u64::MAX).pending().await?;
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
    async fn read_again(&mut self, bus: &Bus, stream: &StreamInfo, indexes: Vec<usize>) -> Result<(), BusError> {
        for index in indexes.into_iter().rev() {
            let slice = Slice::read(bus, stream, self.all[index].seqs.clone()).await?;
            self.all.splice(index..=index, slice);
        }
        Ok(())
    }
}

impl Slice {
    /// The first events among `seqs`. None if there is none.
    async fn read(bus: &Bus, stream: &StreamInfo, seqs: RangeInclusive<u64>) -> Result<Option<Self>, BusError> {
        let mut scan = bus.streams.scan(stream).between(*seqs.start(), *seqs.end());
        let mut slice = None::<Self>;
        let now = Time::now();
        while let Some(record) = scan.next().await? {
            let parked = ParkedEvent::read(record)?;
            let seq = parked.seq;
            let time = parked.received;
            let slice = slice.get_or_insert(Self { seqs: seq..=seq, received: time..=time, groups: Groups::default() });
            slice.seqs = *slice.seqs.start()..=seq;
            slice.received = time.min(*slice.received.start())..=time.max(*slice.received.end());
            slice.groups.add(&parked, MAX_GROUPS, now);
            if slice.groups.events == SLICE_EVENTS {
                break;
            }
        }
        Ok(slice)
    }
}
