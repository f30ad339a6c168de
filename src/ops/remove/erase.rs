//! Erasing events: their records first, and then every body and reply.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::slice;

use anyhow::Context;
use futures_util::future::try_join_all;
use serde::Serialize;

use super::Remover;
use super::customer::Customer;
use crate::bus::BusError;
use crate::bus::nats::api::Deletion;
use crate::bus::nats::names::digest;
use crate::dispatch::{DEADLINE, entries};
use crate::ops::progress::Progress;
use crate::ops::query::bodies::Bodies;
use crate::ops::query::deliveries::{Deliveries, DeliveryState};
use crate::ops::query::{Item, Source, State};
use crate::ownership::Entry;
use crate::stripe::account_id::AccountId;

const AT_ONCE: usize = 32;

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    pub customer: String,
    pub account: Option<AccountId>,
    pub events: u64,
    /// How many messages each of our streams loses.
    pub deleted: BTreeMap<String, u64>,
    /// Of the events, those that are parked, dead or pending, and so will never arrive.
    pub undelivered: u64,
    /// The handlers' replies that were cleared. A dry run does not count them.
    pub replies: u64,
    /// The messages in streams that are not ours.
    pub kept: Vec<Kept>,
}

#[derive(Serialize)]
pub struct Kept {
    pub id: String,
    pub stream: String,
    pub subject: String,
    pub seq: u64,
}

impl Remover {
    pub async fn erase(&self, customer: &Customer, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Report> {
        let account = &customer.account.clone().unwrap_or_default();
        let erase = async {
            if !dry_run {
                self.record_erasure(account, customer).await?;
            }
            let ids = customer.events.keys().map(String::as_str).collect();
            let report = self.erase_bodies(account, &ids, dry_run, progress).await?;
            if !dry_run {
                self.sweep(&[State::Dead]).await?;
                self.query.bus.stores.drop_deleted_bodies().await?;
            }
            Ok::<_, BusError>(report)
        };
        let report = erase.await.context("the erasure is not finished, so run it again")?;
        Ok(Report { customer: customer.id.clone(), account: customer.account.clone(), ..report })
    }

    async fn record_erasure(&self, account: &AccountId, customer: &Customer) -> Result<(), BusError> {
        let bus = &self.query.bus;
        if customer.events.is_empty() || bus.ledger.info().await?.is_none() {
            return Ok(());
        }
        bus.state.note_erasure(account, &Vec::from_iter(customer.events.keys())).await?;
        for some in Vec::from_iter(&customer.events).chunks(AT_ONCE) {
            try_join_all(some.iter().map(|(id, new)| entries::erase(bus, account, id, new))).await?;
        }
        // A router that had claimed one of them before has stored it by then, or has given up.
        tokio::time::sleep(DEADLINE).await;
        Ok(())
    }

    /// Deletes whatever is stored of these events, except in another system's stream.
    pub(super) async fn erase_bodies(
        &self,
        account: &AccountId,
        ids: &BTreeSet<&str>,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> Result<Report, BusError> {
        let bus = &self.query.bus;
        let mut report = Report { dry_run, events: ids.len() as u64, ..Report::default() };
        let mut deliveries = Deliveries::new(bus);
        let has_records = bus.ledger.info().await?.is_some();
        let mut undelivered = HashSet::new();
        let mut digests = HashSet::new();
        let mut seen = HashSet::new();
        let queue = Vec::from_iter(self.queue().await?);
        // A dead letter that is replayed meanwhile is in the queue before it leaves its own stream.
        for (sources, is_queue) in
            [(self.query.all_sources().await?, false), (queue, true)].into_iter().filter(|_| !ids.is_empty())
        {
            let mut bodies = Bodies::mentioning(&self.query, sources, &Vec::from_iter(ids.iter().copied())).await?;
            while let Some(item) = bodies.next().await? {
                let id = item.id(&item.event());
                if item.account() != account || !ids.contains(id.as_str()) {
                    continue;
                }
                digests.insert(digest(item.body()));
                let stream = match &item {
                    Item::Routed { stream, record, .. } if stream != bus.streams.own() => {
                        let subject = record.subject.clone();
                        report.kept.push(Kept { id, stream: stream.clone(), subject, seq: record.seq });
                        continue;
                    }
                    Item::Routed { .. } => bus.streams.own(),
                    Item::Parked(_) => bus.parked.stream_name(),
                    Item::Dead(_) if is_queue => bus.letters.redo_stream(),
                    Item::Dead(_) => bus.letters.dead_stream(),
                };
                if is_undelivered(&item, &id, &mut deliveries).await? {
                    undelivered.insert(id.clone());
                }
                if !dry_run {
                    match item {
                        Item::Parked(_) | Item::Dead(_) if !is_queue => self.delete(&item).await?,
                        _ => drop(bus.nats.delete(stream, item.seq(), Deletion::Overwrite).await?),
                    }
                }
                *report.deleted.entry(stream.to_owned()).or_default() += 1;
                seen.insert(id);
                progress(if dry_run { "counting" } else { "erasing" }, seen.len() as u64);
            }
        }
        // The record knows better of a parked event, which a router may have released or deleted meanwhile.
        for id in ids {
            let entry = if has_records { entries::stored(bus, account, id).await? } else { None };
            let lacks_owner = |(_, entry): (u64, Entry)| {
                entry.reason.is_some() && !entry.copies.iter().any(|copy| copy.basis.is_owner())
            };
            report.undelivered += u64::from(undelivered.contains(*id) || entry.is_some_and(lacks_owner));
        }
        if !dry_run {
            bus.letters.erase_bodies(&digests).await?;
            bus.migrator.clear_old_replies().await?;
            report.replies = bus.deliveries.erase_replies(account, |id| ids.contains(id)).await?;
        }
        Ok(report)
    }

    /// The queue of replayed letters, which read as dead ones do.
    pub(super) async fn queue(&self) -> Result<Option<Source>, BusError> {
        Ok(self.query.bus.letters.redo_info().await?.map(|info| Source { state: State::Dead, info }))
    }
}

/// Whether the body alone shows that.
async fn is_undelivered(item: &Item, id: &str, deliveries: &mut Deliveries<'_>) -> Result<bool, BusError> {
    Ok(match item {
        Item::Routed { .. } => {
            let history =
                deliveries.history(item.account(), id, Some(item.object_key()), slice::from_ref(item)).await?;
            history.latest.iter().any(|at| !matches!(at.state, DeliveryState::Delivered | DeliveryState::Skipped))
        }
        Item::Parked(parked) => !parked.recorded,
        Item::Dead(_) => true,
    })
}
