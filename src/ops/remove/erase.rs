//! Deleting one customer's events from every store of ours.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, ensure};
use serde::Serialize;

use crate::bus::BusError;
use crate::bus::delivery::erase::Erased;
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::query::deliveries::Deliveries;
use crate::ops::query::filter::is_account;
use crate::ops::query::item::Item;
use crate::ops::query::members::{Seed, objects};
use crate::ops::{Ops, Progress};
use crate::ownership::Entry;
use crate::stripe::accounts::DEFAULT;
use crate::stripe::links::Links;
use crate::text::some_of;

/// What is stored of one customer. Carrying it out deletes just these.
pub struct Erasure {
    pub report: Report,
    /// Each with its stream, and before the one that led to it. So an erasure that was cut short finds the rest again.
    items: Vec<(String, Item)>,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    pub customer: String,
    pub account: Option<String>,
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

impl Ops {
    /// Changes nothing.
    pub async fn plan_erasure(&self, customer: &str, account: Option<&str>) -> anyhow::Result<Erasure> {
        let mut found = Vec::new();
        let mut is_customer = true;
        let add = |item: Item, links: &Links| {
            is_customer &=
                item.event().id != customer && !(links.is_purchase && objects(links).any(|id| id == customer));
            found.push(item);
        };
        let members = self.members(Seed::Customer(customer), account, add).await?;
        ensure!(is_customer, "{customer} is the id of an event or of a purchase's object, not of a customer");
        let accounts = members.account.iter().chain(&members.other_accounts);
        ensure!(
            members.other_accounts.is_empty(),
            "the accounts {} each have a customer {customer}: choose one with --account",
            some_of(accounts, 10)
        );
        let chosen = members.account.as_deref().or(account).unwrap_or(DEFAULT);
        found.extend(self.orphaned_events(customer, chosen, &members).await?);
        if found.is_empty() && chosen != DEFAULT {
            self.bus.accounts.sync().await?;
            let is_known = self.bus.accounts.recorded(|_| true).iter().any(|id| is_account(chosen, id));
            ensure!(is_known, "there is no account {chosen}");
        }
        let mut items = Vec::new();
        let mut undelivered = BTreeSet::new();
        let mut deliveries = Deliveries::new(self);
        let mut after = 0;
        while let Some(record) = self.bus.next_queued(after).await? {
            after = record.seq;
            let letter = Item::Dead(self.bus.letters.open(record).await?);
            let id = letter.id(&letter.event());
            let is_found = found.iter().any(|item| item.account() == letter.account() && item.body() == letter.body());
            if is_found
                || members.may_contain(&letter, account)
                || entries::is_erased(&self.bus, letter.account(), &id).await?
            {
                items.push((self.bus.letters.redo_stream().to_owned(), letter));
            }
        }
        items.extend(found.into_iter().rev().map(|item| (self.stream_of(&item).to_owned(), item)));

        let mut report = Report { dry_run: true, customer: customer.into(), ..Report::default() };
        let mut events = BTreeSet::new();
        for (stream, item) in &items {
            let id = item.id(&item.event());
            match item {
                Item::Routed { record, .. } if !self.is_ours(item) => {
                    let stream = stream.clone();
                    let subject = record.subject.clone();
                    report.kept.push(Kept { id: id.clone(), stream, subject, seq: record.seq });
                }
                _ => {
                    *report.deleted.entry(stream.clone()).or_default() += 1;
                    if !matches!(item, Item::Routed { .. }) || deliveries.is_pending(item, None).await? {
                        undelivered.insert(id.clone());
                    }
                }
            }
            report.account.get_or_insert_with(|| item.account().to_owned());
            events.insert(id);
        }
        (report.events, report.undelivered) = (events.len() as u64, undelivered.len() as u64);
        Ok(Erasure { report, items })
    }

    pub async fn erase(&self, erasure: Erasure, progress: Progress<'_>) -> anyhow::Result<Report> {
        let Erasure { report, items } = erasure;
        let cut_short = "the erasure stopped; running it again finishes it";
        if self.bus.ledger.info().await?.is_some() {
            // All records come first, so that no repeat stores an event again behind our back.
            for (_, item) in &items {
                let event = item.event();
                let erase = |entry: Entry| Some(entry.erase(Time::now()));
                entries::change(&self.bus, item.account(), &event, item.time(), erase).await.context(cut_short)?;
            }
        }
        let account = report.account.as_deref().unwrap_or(DEFAULT);
        let mut erased = Erased::default();
        items.iter().for_each(|(_, item)| erased.add_event(item.account(), &item.id(&item.event()), item.body()));
        // Before the messages too, since afterwards nothing would lead another run to the replies.
        let mut replies = self.erase_traces(account, &erased).await.context(cut_short)?;
        for (done, (stream, item)) in (1..).zip(&items) {
            self.erase_item(stream, item).await.context(cut_short)?;
            progress("erasing", done);
        }
        replies += self.erase_traces(account, &erased).await.context(cut_short)?;
        Ok(Report { dry_run: false, replies, ..report })
    }

    /// Leaves a message in another system's stream.
    async fn erase_item(&self, stream: &str, item: &Item) -> Result<(), BusError> {
        if self.is_ours(item) {
            self.bus.erase_message(stream, item.seq()).await?;
        }
        // It may have been parked anew since it was read.
        if let Item::Parked(parked) = item {
            self.bus.parked.remove(&parked.account, &item.event().id, None).await?;
        }
        Ok(())
    }

    /// Erases the large bodies and the replies of these events. Gives the number of replies.
    async fn erase_traces(&self, account: &str, erased: &Erased) -> Result<u64, BusError> {
        self.bus.erase_bodies(erased).await?;
        self.bus.erase_replies(account, erased).await
    }

    fn stream_of<'a>(&'a self, item: &'a Item) -> &'a str {
        match item {
            Item::Routed { stream, .. } => stream,
            Item::Parked(_) => self.bus.parked.stream_name(),
            Item::Dead(_) => self.bus.letters.dead_stream(),
        }
    }

    fn is_ours(&self, item: &Item) -> bool {
        !matches!(item, Item::Routed { stream, .. } if stream != self.bus.streams.own())
    }
}
