//! A filter together with what it takes to judge by it: a purchase's objects, a destination's subject, deliveries.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::ensure;

use super::deliveries::Deliveries;
use super::members::{Members, Seed};
use super::{Filter, Item, Query, Source, State};
use crate::bus::BusError;
use crate::bus::records::state::Status;
use crate::clock::Time;

pub struct Selector<'a> {
    query: &'a Query,
    filter: &'a Filter,
    purchase: Option<Members>,
    /// Of `filter.destination`.
    status: Option<Status>,
    pub deliveries: Deliveries<'a>,
}

impl<'a> Selector<'a> {
    pub async fn new(query: &'a Query, filter: &'a Filter) -> anyhow::Result<Self> {
        let purchase = match &filter.purchase {
            Some(id) => {
                let (members, _) = Box::pin(query.members(Seed::Purchase(id), filter.account.as_deref(), drop)).await?;
                ensure!(
                    !members.is_customer,
                    "{id} is a customer, not a purchase: --object lists the events that name it"
                );
                Some(members)
            }
            None => None,
        };
        let status = match &filter.destination {
            Some(name) => query.bus.state.status(name).await?,
            None => None,
        };
        Ok(Self { query, filter, purchase, status, deliveries: Deliveries::new(&query.bus) })
    }

    /// The sequences that are worth reading, in order.
    pub async fn ranges(&mut self, source: &Source) -> Result<Vec<RangeInclusive<u64>>, BusError> {
        let Filter { id, search, destination, pending, reason, attention, .. } = self.filter;
        let is_ruled_out = match source.state {
            State::Routed => {
                reason.is_some() || attention.is_some() || (destination.is_some() && self.status.is_none())
            }
            State::Parked => *pending || destination.is_some(),
            State::Dead => *pending,
        };
        if is_ruled_out {
            return Ok(Vec::new());
        }
        let mut first =
            if *pending { self.deliveries.first_pending(source.info.name(), destination.as_deref()).await? } else { 1 };
        let mut last = u64::MAX;
        let first_since = async |time: Time| {
            let mut later = self.query.bus.streams.scan(&source.info).since(Some(time)).headers_only();
            Ok::<_, BusError>(later.next().await?.map_or(u64::MAX, |record| record.seq))
        };
        if let Some(since) = self.filter.since {
            first = first.max(first_since(since).await?);
        }
        // The others may have been written anew long after the time that the filter goes by.
        if let Some(until) = self.filter.until.filter(|_| source.state == State::Routed) {
            last = first_since(until.plus(Duration::from_millis(1))).await? - 1;
        }
        let ids = match id.as_ref().or(search.as_ref()) {
            Some(id) => vec![id.as_str()],
            None => self.purchase.iter().flat_map(|members| &members.ids).map(String::as_str).collect(),
        };
        let ranges = self.query.ranges(&source.info, &ids).await?.into_iter();
        let ranges = ranges.map(|seqs| first.max(*seqs.start())..=last.min(*seqs.end()));
        Ok(ranges.filter(|seqs| !seqs.is_empty()).collect())
    }

    /// Those that the filter chooses, and that still count.
    pub async fn keep(&mut self, items: Vec<Item>) -> Result<Vec<Item>, BusError> {
        let mut kept = Vec::new();
        for item in items {
            if self.matches(&item).await? {
                kept.push(item);
            }
        }
        self.query.current(kept).await
    }

    async fn matches(&mut self, item: &Item) -> Result<bool, BusError> {
        let destination = self.filter.destination.as_deref();
        let is_for_destination = |name: &str| match item {
            Item::Routed { record, .. } => self.status.as_ref().is_some_and(|status| status.reads(&record.subject)),
            Item::Parked(_) => false,
            Item::Dead(dead) => dead.destination == name,
        };
        Ok(destination.is_none_or(is_for_destination)
            && self.filter.matches(item)
            && self.purchase.as_ref().is_none_or(|purchase| purchase.contains(item))
            && (!self.filter.pending || Box::pin(self.deliveries.is_pending(item, destination)).await?))
    }
}
