//! The state of the stores at a glance, at a cost that does not grow with them.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::BusError;
use crate::bus::records::activity::Activity;
use crate::bus::records::state::Status;
use crate::clock::Time;
use crate::ops::query::filter::Filter;
use crate::ops::query::groups::Groups;
use crate::ops::query::item::{Item, State};
use crate::ops::query::parked_counts::ParkedCounts;
use crate::ops::{Ops, Progress};

/// Up to this many parked events are always counted anew. For more, an earlier count stands in for a slow one.
const FEW_PARKED: u64 = 5000;
const PATIENCE: Duration = Duration::from_millis(100);

pub struct Summary {
    /// Messages in the streams of routed events, which in a shared stream are not all ours.
    pub routed: u64,
    pub parked: u64,
    pub dead: u64,
    /// By name, without those that were removed.
    pub destinations: Vec<Status>,
    /// None until this process has finished its first count.
    pub parked_counts: Option<Arc<ParkedCounts>>,
    pub activity: Result<Activity, BusError>,
}

impl Ops {
    pub async fn summary(&self) -> Result<Summary, BusError> {
        let parked = self.bus.parked.count().await?;
        let activity = async {
            // A process that cannot store its own counts can still show the others'.
            let _ = self.record_activity().await;
            Ok(self.bus.state.activity().await)
        };
        let (routed, dead, destinations, parked_counts, activity) = tokio::try_join!(
            self.sources(State::Routed),
            self.bus.letters.count_dead(),
            self.statuses(),
            self.recent_parked_counts(parked),
            activity
        )?;
        Ok(Summary {
            routed: routed.iter().map(|source| source.info.state.messages).sum(),
            parked,
            dead,
            destinations,
            parked_counts,
            activity,
        })
    }

    pub async fn recent_parked_counts(&self, parked: u64) -> Result<Option<Arc<ParkedCounts>>, BusError> {
        if parked <= FEW_PARKED {
            return self.parked_counts.count(&self.bus).await.map(Some);
        }
        let parked_counts = self.parked_counts.clone();
        let bus = self.bus.clone();
        match tokio::time::timeout(PATIENCE, tokio::spawn(async move { parked_counts.count(&bus).await })).await {
            Ok(Ok(counted)) => counted.map(Some),
            _ => Ok(self.parked_counts.latest()),
        }
    }

    /// Reads every parked event that the filter chooses.
    pub async fn group_parked(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<Groups> {
        let mut groups = Groups::default();
        let now = Time::now();
        let mut listing = self.list_as_stored(&[State::Parked], filter).await?;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            groups.add(&parked, usize::MAX, now);
            progress("counting", groups.events);
        }
        Ok(groups)
    }
}
