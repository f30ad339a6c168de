//! The state of the stores at a glance, at a cost that does not grow with them.

use std::sync::Arc;
use std::time::Duration;

use super::Inspector;
use crate::bus::BusError;
use crate::bus::records::activity::Activity;
use crate::bus::records::state::Status;
use crate::clock::Time;
use crate::ops::activity;
use crate::ops::progress::Progress;
use crate::ops::query::groups::{Groups, Names, OTHER_TYPES};
use crate::ops::query::{Filter, Item, State};

/// Up to this many messages in another system's stream are read, to tell which of them are events.
const FEW: u64 = 5000;

/// How many events a filter chooses.
#[derive(Clone, Copy)]
pub enum Total {
    Exactly(u64),
    /// Counting ran out of time.
    AtLeast(u64),
    /// They are in a large stream that may hold other messages too.
    AtMost(u64),
}

pub struct Summary {
    /// Messages in the streams of routed events, which in a shared stream are not all ours.
    pub routed: u64,
    pub parked: u64,
    pub dead: u64,
    /// By name, without those that were removed.
    pub destinations: Vec<Status>,
    /// None until this process has finished its first count.
    pub parked_counts: Option<Arc<Groups>>,
    pub activity: Result<Activity, BusError>,
}

impl Inspector {
    pub async fn summary(&self) -> Result<Summary, BusError> {
        let parked = self.query.bus.parked.count().await?;
        let (routed, dead, destinations, parked_counts, activity) = tokio::try_join!(
            self.query.sources(&[State::Routed]),
            self.query.bus.letters.count_dead(),
            self.destinations.statuses(),
            self.parked_counts.recent(),
            async { Ok(activity::read(&self.query.bus.state).await) }
        )?;
        Ok(Summary {
            routed: routed.iter().map(|source| source.info.state.messages).sum(),
            parked: parked_counts.as_ref().map_or(parked, |counts| counts.events),
            dead,
            destinations,
            parked_counts,
            activity,
        })
    }

    /// Reads every parked event that the filter chooses.
    pub async fn group_parked(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<Groups> {
        let mut groups = Groups::default();
        let now = Time::now();
        let mut names = Names::default();
        let mut listing = self.query.list(&[State::Parked], filter).await?;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            groups.add(&parked, &mut names, now);
            progress("counting", groups.events);
        }
        Ok(groups)
    }

    pub async fn total(&self, state: State, filter: &Filter, budget: Duration) -> anyhow::Result<Total> {
        if let Some(total) = self.known_total(state, filter).await? {
            return Ok(total);
        }
        let mut events = 0;
        let counted = tokio::time::timeout(budget, self.query.for_each(&[state], filter, |_| events += 1)).await;
        Ok(if counted.ok().transpose()?.is_some() { Total::Exactly(events) } else { Total::AtLeast(events) })
    }

    /// The total, where it takes no reading of events.
    async fn known_total(&self, state: State, filter: &Filter) -> Result<Option<Total>, BusError> {
        let Filter { reason, attention, .. } = *filter;
        let rest = Filter { reason: None, attention: None, types: Vec::new(), exact_type: None, ..filter.clone() };
        if state == State::Parked && rest.is_empty() {
            let groups = self.parked_counts.count().await?;
            let has_all_types = groups.count(|group| group.kind == OTHER_TYPES) == 0;
            let total = groups.count(|group| {
                reason.is_none_or(|reason| reason == group.reason)
                    && attention.is_none_or(|attention| attention == group.attention)
                    && filter.fits_type(&group.kind)
            });
            return Ok(has_all_types.then_some(Total::Exactly(total)));
        }
        let sources = if filter.is_empty() { self.query.sources(&[state]).await? } else { return Ok(None) };
        let messages = sources.iter().map(|source| source.info.state.messages).sum();
        let are_ours =
            state != State::Routed || sources.iter().all(|source| source.info.name() == self.query.bus.streams.own());
        Ok(if are_ours { Some(Total::Exactly(messages)) } else { (messages > FEW).then_some(Total::AtMost(messages)) })
    }
}
