//! Sending dead letters and single events on their way again. Each is stored in its new place before it leaves its old one, under
//! an id that stops a second run from storing it twice.

pub mod parked;
pub mod reroute;
pub mod resend;

use std::collections::BTreeMap;

use anyhow::{Context, ensure};

use super::action_report::ActionReport;
use super::destinations::Destinations;
use super::query::Query;
use super::query::filter::Filter;
use super::query::item::{Item, State};
use super::remove::letters::close;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::delivery::letters::Letter;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names;
use crate::bus::records::state::Status;
use crate::dispatch::entries;
use crate::ops::progress::Progress;
use crate::ownership::Entry;
use crate::routing::Reason;
use crate::stripe::account_id::AccountId;

#[derive(Clone)]
pub struct Replayer {
    pub query: Query,
    pub destinations: Destinations,
}

impl Replayer {
    /// Names the paused destinations at which the report's events will wait.
    pub async fn note_paused(&self, report: &mut ActionReport) -> anyhow::Result<()> {
        let is_target =
            |status: &Status| status.subjects().chain([&*status.destination]).any(|name| report.to.contains_key(name));
        let paused = self
            .destinations
            .statuses()
            .await?
            .into_iter()
            .filter(|status| status.paused.is_some() && is_target(status));
        report.paused = paused.map(|status| status.destination).collect();
        Ok(())
    }

    /// A removed account's events would only become dead letters again.
    async fn is_of_removed(&self, account: &AccountId, report: &mut ActionReport) -> anyhow::Result<bool> {
        if !account.is_default() {
            self.query.bus.accounts.sync_within(MAX_STALENESS).await?;
        }
        let is_removed = self.query.bus.accounts.is_removed(account);
        report.of_removed += u64::from(is_removed);
        Ok(is_removed)
    }

    /// Gives each dead letter back to the destination that failed it, and to no other.
    pub async fn replay_dead(
        &self,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let bus = &self.query.bus;
        let mut served = BTreeMap::new();
        let mut report = ActionReport::new(dry_run);
        let mut chosen = self.query.list(&[State::Dead], filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| report.cut_short())? {
            let Item::Dead(dead) = &item else { continue };
            if !served.contains_key(&dead.destination) {
                served.insert(dead.destination.clone(), self.destinations.is_served(&dead.destination).await?);
            }
            let id = item.id(&item.event());
            let wanted = !self.is_of_removed(item.account(), &mut report).await?
                && served[&dead.destination]
                && !dead.letter.body.is_empty()
                && !entries::has_left(bus, item.account(), &id, &dead.letter.subject).await?;
            if wanted && !dry_run {
                let ticket = format!("dead {} {} {} {}", dead.destination, item.account(), dead.key, dead.died);
                bus.letters
                    .requeue(&dead.destination, &id, &dead.letter, &ticket)
                    .await
                    .with_context(|| report.cut_short())?;
                close(bus, &item, dead, |_| {}).await.with_context(|| report.cut_short())?;
            }
            report.add(item.account(), &id, wanted.then(|| dead.destination.clone()));
            progress("replaying", report.matched);
        }
        Ok(report)
    }

    /// Sends one event again, delivered or not: to the subjects that hold it, or to `filter.destination` alone.
    /// One that was never routed to an owner is replayed as the parked event or dead letter that it is.
    pub async fn replay_id(
        &self,
        id: &str,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let filter = Filter { id: Some(id.to_owned()), ..filter.clone() };
        let found = self.query.find_one(&Filter { destination: None, ..filter.clone() }, progress).await?;
        let entry = found.items.first().and_then(|item| found.entries.get(item.account()));
        let account = &found.items.first().map(Item::account).cloned().unwrap_or_default();
        let is_former = |subject: &str| {
            entry.iter().flat_map(|entry| &entry.copies).any(|copy| copy.former && copy.subject == subject)
        };
        let mut copies = BTreeMap::new();
        for item in &found.items {
            if let Item::Routed { routing, record, .. } = item
                && !is_former(&record.subject)
            {
                copies.insert(record.subject.as_str(), (routing, record));
            }
        }
        // A route with no tag condition may hold an event that still waits for its owner.
        let lacks_owner = filter.destination.is_none()
            && !entry.is_some_and(Entry::has_owner)
            && found
                .items
                .iter()
                .any(|item| matches!(item, Item::Parked(parked) if matches!(parked.reason, Reason::UnknownSite | Reason::NoOwner | Reason::ConnectedAccount | Reason::WrongMode)));
        if copies.is_empty() || lacks_owner {
            return match found.items.iter().any(|item| matches!(item, Item::Parked(_))) {
                true => self.replay_parked(&filter, dry_run, progress).await,
                false => self.replay_dead(&filter, dry_run, progress).await,
            };
        }
        let suffix = format!("replay-{:016x}", fastrand::u64(..));
        let again =
            |routing: &RoutedHeaders| RoutedHeaders { via: Some("resend".into()), releases: 0, ..routing.clone() };
        let mut report = ActionReport::new(dry_run);
        ensure!(
            !self.is_of_removed(account, &mut report).await?,
            "{id} was not sent, since its account has been removed"
        );
        if let Some(destination) = &filter.destination {
            let status = self.destinations.status(destination).await?;
            self.destinations.ensure_served(destination).await?;
            let (routing, record) = (status.subjects().find_map(|subject| copies.get(subject)))
                .with_context(|| format!("{destination} reads {}, which does not hold {id}", status.subject))?;
            if !dry_run {
                let letter = Letter { routing: again(routing), ..Letter::routed((*record).clone()) };
                self.query.bus.letters.requeue(destination, id, &letter, &suffix).await?;
            }
            report.add(account, id, [destination.clone()]);
            return Ok(report);
        }
        for (subject, (routing, record)) in copies.iter().filter(|_| !dry_run) {
            let message_id = format!("{} {suffix}", names::message_id(&routing.account, subject, id));
            self.query.bus.streams.publish(subject, &message_id, &again(routing), &record.body).await?;
        }
        report.add(account, id, copies.into_keys().map(Into::into));
        Ok(report)
    }
}
