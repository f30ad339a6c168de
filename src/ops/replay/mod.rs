//! Sending dead letters and single events on their way again. Each is stored in its new place before it leaves its old one, under
//! an id that stops a second run from storing it twice.

pub mod parked;
pub mod reroute;
pub mod resend;

use std::collections::BTreeMap;

use anyhow::{Context, ensure};

use super::action_report::ActionReport;
use super::query::filter::Filter;
use super::query::item::{Item, State};
use super::{Ops, Progress};
use crate::bus::delivery::letters::Letter;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names;
use crate::dispatch::entries;
use crate::ownership::{Entry, EntryState};
use crate::routing::Reason;

impl Ops {
    /// Gives each dead letter back to the destination that failed it, and to no other.
    pub async fn replay_dead(
        &self,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let letters = &self.bus.letters;
        let mut served = BTreeMap::new();
        let mut tally = ActionReport::new(dry_run);
        let mut chosen = self.choose(State::Dead, filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| tally.cut_short())? {
            let Item::Dead(dead) = &item else { continue };
            if !served.contains_key(&dead.destination) {
                served.insert(dead.destination.clone(), self.is_served(&dead.destination).await?);
            }
            let id = item.id(&item.event());
            let wanted = served[&dead.destination] && !entries::is_erased(&self.bus, item.account(), &id).await?;
            if wanted && !dry_run {
                let ticket = format!("dead {} {}", dead.seq, dead.died.secs());
                letters
                    .requeue(&dead.destination, &id, &dead.letter, &ticket)
                    .await
                    .with_context(|| tally.cut_short())?;
                letters.delete_dead(dead.seq).await.with_context(|| tally.cut_short())?;
            }
            tally.add(item.account(), &id, wanted.then(|| dead.destination.clone()));
            progress("replaying", tally.matched);
        }
        Ok(tally)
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
        let found = self.find_one(&Filter { destination: None, ..filter.clone() }, progress).await?;
        let entry = found.items.first().and_then(|item| found.entries.get(item.account()));
        ensure!(entry.is_none_or(|entry| entry.state != EntryState::Erased), "{id} has been erased");
        let account = found.items.first().map(Item::account).unwrap_or_default();
        let is_former = |subject: &str| {
            entry.iter().flat_map(|entry| &entry.copies).any(|copy| copy.former && copy.subject == subject)
        };
        let mut copies = BTreeMap::new();
        for item in &found.items {
            if let Item::Routed { stamp, record, .. } = item
                && !is_former(&record.subject)
            {
                copies.insert(record.subject.as_str(), (stamp, record));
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
        let again = |stamp: &RoutedHeaders| RoutedHeaders { via: Some("resend".into()), releases: 0, ..stamp.clone() };
        let mut tally = ActionReport::new(dry_run);
        if let Some(destination) = &filter.destination {
            let status = self.destination(destination).await?;
            self.ensure_served(destination).await?;
            let (stamp, record) = (status.subjects().find_map(|subject| copies.get(subject)))
                .with_context(|| format!("{destination} reads {}, which does not hold {id}", status.subject))?;
            if !dry_run {
                let letter = Letter { stamp: again(stamp), ..Letter::routed((*record).clone()) };
                self.bus.letters.requeue(destination, id, &letter, &suffix).await?;
            }
            tally.add(account, id, [destination.clone()]);
            return Ok(tally);
        }
        for (subject, (stamp, record)) in copies.iter().filter(|_| !dry_run) {
            let message_id = format!("{} {suffix}", names::message_id(&stamp.account, subject, id));
            self.bus.streams.publish(subject, &message_id, &again(stamp), &record.body).await?;
        }
        tally.add(account, id, copies.into_keys().map(Into::into));
        Ok(tally)
    }
}
