//! Finding ids without reading whole streams. Each full block of a stream has a Bloom filter of the ids that its
//! events mention, and a search skips the blocks that cannot hold its own. A block with no filter is read, so the
//! index changes how long a search takes and never what it finds.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::RangeInclusive;

use super::bloom::{Hashed, filter_of};
use super::{Query, Source, State};
use crate::bus::records::index::Block;
use crate::bus::{BusError, StreamInfo};
use crate::stripe::links::{Links, holder};

/// Adds the missing filters, oldest first. Routers that race write the same ones.
#[derive(Default)]
pub struct Indexer {
    /// By stream and its creation time, the first block that may have no filter.
    next: HashMap<(String, String), Block>,
}

impl Query {
    /// The sequences that may hold an event which mentions one of `ids`, in order. With no ids, that is all of them.
    pub async fn ranges(&self, stream: &StreamInfo, ids: &[&str]) -> Result<Vec<RangeInclusive<u64>>, BusError> {
        let first = stream.state.first_seq;
        let last = stream.state.last_seq;
        if stream.state.messages == 0 {
            return Ok(Vec::new());
        }
        let mut ruled_out = BTreeSet::new();
        if !ids.is_empty() && Block::of(first) < Block::of(last + 1) {
            let ids: Vec<Hashed> = ids.iter().map(|id| Hashed::of(id)).collect();
            let mut blocks = self.bus.state.index(stream).await?;
            while let Some((block, filter)) = blocks.next().await? {
                if !ids.iter().any(|id| id.may_be_in(&filter)) {
                    ruled_out.insert(block);
                }
            }
        }
        let mut ranges = Vec::new();
        let mut from = first;
        for skipped in ruled_out.into_iter().map(Block::seqs).filter(|seqs| (first..=last).contains(seqs.end())) {
            ranges.extend((from < *skipped.start()).then(|| from..=skipped.start() - 1));
            from = skipped.end() + 1;
        }
        ranges.extend((from <= last).then_some(from..=last));
        Ok(ranges)
    }

    /// The streams that this process writes events to. It takes no list of all streams, which can be slow.
    pub async fn indexed_sources(&self) -> Result<Vec<Source>, BusError> {
        let mut sources = self.sources(&[State::Parked, State::Dead]).await?;
        for name in self.bus.streams.in_use() {
            let info = self.bus.streams.info(&name).await?.filter(StreamInfo::keeps_delivered);
            sources.extend(info.map(|info| Source { state: State::Routed, info }));
        }
        Ok(sources)
    }
}

impl Indexer {
    /// Sees to the source's next full block. False if there is none.
    pub async fn step(&mut self, query: &Query, source: &Source) -> Result<bool, BusError> {
        let stream = &source.info;
        let oldest = Block::of(stream.state.first_seq);
        let next = self.next.entry((stream.name().to_owned(), stream.created.clone())).or_insert(oldest);
        let block = oldest.max(*next);
        if *block.seqs().end() > stream.state.last_seq {
            return Ok(false);
        }
        if !query.bus.state.is_indexed(stream, block).await? {
            let seqs = block.seqs();
            let mut scan = query.bus.streams.scan(stream).between(*seqs.start(), *seqs.end()).in_background();
            let mut ids = HashSet::new();
            while let Some(record) = scan.next().await? {
                let Some(item) = query.open(source, record).await? else { continue };
                let event = item.event();
                ids.insert(Hashed::of(&item.id(&event)));
                ids.extend(Links::of(&event).ids().chain(holder(&event).as_deref()).map(Hashed::of));
            }
            query.bus.state.put_index(stream, block, filter_of(&ids).into()).await?;
        }
        *next = block.next();
        Ok(true)
    }
}
