//! Sending dead letters and single events on their way again. Each is stored in its new place before it leaves its old one, under
//! an id that stops a second run from storing it twice.

mod parked;
mod reroute;
mod resend;

use std::collections::BTreeMap;

use anyhow::{Context, ensure};

use super::action_report::ActionReport;
use super::destinations::Destinations;
use super::query::{Filter, Item, Query, State};
use super::remove::letters::close;
use crate::bus::BusError;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::delivery::letters::Letter;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names;
use crate::dispatch::entries;
use crate::ops::progress::Progress;
use crate::ownership::Entry;
use crate::routing::Reason::{self, ConnectedAccount, NoOwner, UnknownSite, WrongMode};
use crate::stripe::account_id::AccountId;

/// One replay of the events that `filter` chooses. Its report says whether it is a dry run.
pub struct Replayer<'a> {
    pub query: &'a Query,
    pub destinations: &'a Destinations,
    pub filter: &'a Filter,
    pub report: &'a mut ActionReport,
    pub progress: Progress<'a>,
}

impl Replayer<'_> {
    /// A removed account's events would only become dead letters again.
    async fn is_of_removed(&mut self, account: &AccountId) -> Result<bool, BusError> {
        if !account.is_default() {
            self.query.bus.accounts.sync_within(MAX_STALENESS).await?;
        }
        let is_removed = self.query.bus.accounts.is_removed(account);
        self.report.of_removed += u64::from(is_removed);
        Ok(is_removed)
    }

    /// Gives each dead letter back to the destination that failed it, and to no other.
    pub async fn dead(&mut self) -> anyhow::Result<()> {
        let bus = &self.query.bus;
        let mut served = BTreeMap::new();
        let mut chosen = self.query.list(&[State::Dead], self.filter).await?;
        while let Some(item) = chosen.next().await? {
            let Item::Dead(dead) = &item else { continue };
            if !served.contains_key(&dead.destination) {
                served.insert(dead.destination.clone(), self.destinations.is_served(&dead.destination).await?);
            }
            let id = item.id(&item.event());
            let wanted = !self.is_of_removed(item.account()).await?
                && served[&dead.destination]
                && !dead.letter.body.is_empty()
                && !entries::has_left(bus, item.account(), &id, &dead.letter.subject).await?;
            if wanted && !self.report.dry_run {
                let ticket = format!("dead {} {} {} {}", dead.destination, item.account(), dead.key, dead.died);
                bus.letters.requeue(&dead.destination, &id, &dead.letter, &ticket).await?;
                close(bus, &item, dead, |_| {}).await?;
            }
            self.report.add(item.account(), &id, wanted.then(|| dead.destination.clone()));
            (self.progress)("replaying", self.report.matched);
        }
        Ok(())
    }

    /// Sends `filter.id` again, delivered or not: to the subjects that hold it, or to `filter.destination` alone.
    /// One that was never routed to an owner is replayed as the parked event or dead letter that it is.
    pub async fn again(&mut self) -> anyhow::Result<()> {
        let filter = self.filter;
        let id = filter.id.as_deref().context("name the event to send again")?;
        let found = self.query.find_one(&Filter { destination: None, ..filter.clone() }, self.progress).await?;
        let account = found.items[0].account();
        let entry = found.entries.get(account);
        let is_former = |subject: &str| {
            entry.iter().flat_map(|entry| &entry.copies).any(|copy| copy.former && copy.subject == subject)
        };
        let mut copies = BTreeMap::new();
        for item in &found.items {
            if let Item::Routed { routing, record, .. } = item
                && !is_former(&record.subject)
            {
                let routing = RoutedHeaders { via: Some("resend".into()), releases: 0, ..routing.clone() };
                copies.insert(record.subject.as_str(), (routing, record));
            }
        }
        let reasons: Vec<Reason> = found.items.iter().filter_map(Item::parked).map(|parked| parked.reason).collect();
        // A route with no tag condition may hold an event that still waits for its owner.
        let lacks_owner = filter.destination.is_none()
            && !entry.is_some_and(Entry::has_owner)
            && reasons.iter().any(|reason| matches!(reason, UnknownSite | NoOwner | ConnectedAccount | WrongMode));
        if copies.is_empty() || lacks_owner {
            return if reasons.is_empty() { self.dead().await } else { self.parked().await };
        }
        let suffix = format!("replay-{:016x}", fastrand::u64(..));
        ensure!(!self.is_of_removed(account).await?, "{id} was not sent, since its account has been removed");
        if let Some(destination) = &filter.destination {
            let status = self.destinations.status(destination).await?;
            self.destinations.ensure_served(destination).await?;
            let (routing, record) = (status.subjects().find_map(|subject| copies.remove(subject)))
                .with_context(|| format!("{destination} reads {}, which does not hold {id}", status.subject))?;
            if !self.report.dry_run {
                let letter = Letter { routing, ..Letter::routed(record.clone()) };
                self.query.bus.letters.requeue(destination, id, &letter, &suffix).await?;
            }
            self.report.add(account, id, [destination.clone()]);
            return Ok(());
        }
        for (subject, (routing, record)) in copies.iter().filter(|_| !self.report.dry_run) {
            let message_id = format!("{} {suffix}", names::message_id(account, subject, id));
            self.query.bus.streams.publish(subject, &message_id, routing, &record.body).await?;
        }
        self.report.add(account, id, copies.into_keys().map(Into::into));
        Ok(())
    }
}
