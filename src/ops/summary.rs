//! The state of the stores at a glance, at a cost that does not grow with them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Ops;
use super::item::State;
use crate::bus::parked::ParkedEvent;
use crate::bus::state::Status;
use crate::bus::{BusError, StreamInfo};
use crate::clock::Time;
use crate::routing::{Reason, Tags, normalise};

/// About this many of the newest parked events are looked at.
const SAMPLE: u64 = 1000;
/// Released events leave gaps, so the sample may take several windows of sequences.
const WINDOWS: [u64; 8] = [SAMPLE, 2000, 4000, 8000, 16_000, 16_000, 16_000, 16_000];

pub struct Summary {
    /// Messages in the streams of routed events, which in a shared stream are not all ours.
    pub routed: u64,
    pub parked: u64,
    pub dead: u64,
    /// By name, without those that were removed.
    pub destinations: Vec<Status>,
    /// The most frequent first.
    pub unknown_sites: Vec<UnknownSite>,
    /// How many parked events `unknown_sites` was counted among.
    pub sampled: u64,
}

/// Tags that no route listed when their events were parked.
pub struct UnknownSite {
    pub account: String,
    pub tags: Tags,
    pub events: u64,
    pub last_seen: Time,
}

impl Ops {
    pub async fn summary(&self) -> Result<Summary, BusError> {
        let parked = self.bus.parked.info().await?;
        let (unknown_sites, sampled) = match &parked {
            Some(info) => self.unknown_sites(info).await?,
            None => (Vec::new(), 0),
        };
        Ok(Summary {
            routed: self.sources(State::Routed).await?.iter().map(|source| source.info.state.messages).sum(),
            parked: parked.map_or(0, |info| info.state.messages),
            dead: self.bus.letters.count_dead().await?,
            destinations: self.statuses().await?,
            unknown_sites,
            sampled,
        })
    }

    async fn unknown_sites(&self, info: &StreamInfo) -> Result<(Vec<UnknownSite>, u64), BusError> {
        let mut seen: BTreeMap<(String, Tags), (u64, Time)> = BTreeMap::new();
        let (mut before, mut sampled) = (info.state.last_seq + 1, 0);
        for window in WINDOWS {
            if sampled >= SAMPLE.min(info.state.messages) || before <= info.state.first_seq {
                break;
            }
            let few_left = info.state.messages - sampled <= SAMPLE;
            let first = if few_left { 1 } else { before.saturating_sub(window).max(1) };
            let mut scan = self.bus.streams.scan(info).between(first, before - 1).headers_only();
            while let Some(record) = scan.next().await? {
                sampled += 1;
                let parked = ParkedEvent::read(record)?;
                if parked.reason == Reason::UnknownSite {
                    let tags = parked.owner.into_iter().chain(parked.tags);
                    let tags = tags.map(|(key, value)| (key, normalise(&value).into_owned())).collect();
                    let (events, last_seen) = seen.entry((parked.account, tags)).or_default();
                    (*events, *last_seen) = (*events + 1, parked.received.max(*last_seen));
                }
            }
            before = first;
        }
        let mut sites: Vec<UnknownSite> = seen
            .into_iter()
            .map(|((account, tags), (events, last_seen))| UnknownSite { account, tags, events, last_seen })
            .collect();
        sites.sort_by_key(|site| Reverse((site.events, site.last_seen)));
        Ok((sites, sampled))
    }
}
