//! Sending stored events on their way again. Each is stored in its new place before it leaves its old one, under
//! an id that stops a second run from storing it twice.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use anyhow::{Context, bail};
use serde::Serialize;

use super::filter::Filter;
use super::held::HeldSet;
use super::item::{Item, State};
use super::list::Listing;
use super::{CLOCK_SLACK, Ops, Progress};
use crate::bus::headers::Stamp;
use crate::bus::letters::Letter;
use crate::bus::{BusError, names};
use crate::clock::Time;
use crate::dispatch::{Origin, Outcome};
use crate::stripe::signature::Verified;

pub enum Target {
    Parked,
    Dead,
    /// An event that is sent again though it may have been delivered.
    Again(String),
}

pub struct Order {
    pub target: Target,
    pub filter: Filter,
}

impl Order {
    pub async fn run(&self, ops: &Ops, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Tally> {
        match &self.target {
            Target::Parked => ops.replay_parked(&self.filter, dry_run, progress).await,
            Target::Dead => ops.replay_dead(&self.filter, dry_run, progress).await,
            Target::Again(id) => ops.replay_id(id, &self.filter, dry_run, progress).await,
        }
    }
}

#[derive(Default, Serialize)]
pub struct Tally {
    pub dry_run: bool,
    pub matched: u64,
    /// With `dry_run`, how many would be.
    pub replayed: u64,
    /// Still without a route, or dead letters of a destination that was removed.
    pub left: u64,
    /// How many went to each subject or destination.
    pub to: BTreeMap<String, u64>,
}

impl Tally {
    fn add(&mut self, targets: impl IntoIterator<Item = String>) {
        self.matched += 1;
        let mut any = false;
        for target in targets {
            *self.to.entry(target).or_default() += 1;
            any = true;
        }
        *(if any { &mut self.replayed } else { &mut self.left }) += 1;
    }

    fn cut_short(&self) -> String {
        format!("replay stopped after {} events; running it again is safe", self.replayed)
    }
}

/// One id is looked up by its key. Anything else is a scan.
enum Chosen<'a> {
    Few(VecDeque<Item>),
    Many(Listing<'a>),
}

impl Chosen<'_> {
    async fn next(&mut self) -> Result<Option<Item>, BusError> {
        match self {
            Self::Few(items) => Ok(items.pop_front()),
            Self::Many(listing) => listing.next().await,
        }
    }
}

impl Ops {
    async fn choose<'a>(&'a self, state: State, filter: &'a Filter) -> Result<Chosen<'a>, BusError> {
        let letters = &self.bus.letters;
        let mut items: VecDeque<Item> = match (state, &filter.id) {
            (State::Parked, Some(id)) => self.bus.parked.find(id).await?.into_iter().map(Item::Parked).collect(),
            (State::Dead, Some(id)) => letters.find_dead(id).await?.into_iter().map(Item::Dead).collect(),
            _ => return self.list(state, filter).await.map(Chosen::Many),
        };
        items.retain(|item| filter.matches(item));
        Ok(Chosen::Few(items))
    }

    /// Routes parked events by today's routes.
    pub async fn replay_parked(&self, filter: &Filter, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Tally> {
        let dispatcher = self.dispatcher()?;
        let held = if dry_run { None } else { self.prepare_parked(filter, progress).await? };
        let mut tally = Tally { dry_run, ..Tally::default() };
        let mut chosen = self.choose(State::Parked, filter).await?;
        while let Some(Item::Parked(parked)) = chosen.next().await.with_context(|| tally.cut_short())? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let on_subject = |subject: &str| {
                held.as_ref().is_some_and(|held| held.on_subject(signed.account, &signed.event.id, subject))
            };
            let outcome = match dry_run {
                true => dispatcher.preview(&signed, Origin::Replay(&parked)).await,
                false => dispatcher.dispatch(&signed, Origin::Replay(&parked), &on_subject).await,
            };
            tally.add(match outcome.with_context(|| tally.cut_short())? {
                Outcome::Stored { subjects, waiting: false, .. } => subjects,
                _ => Vec::new(),
            });
            progress("replaying", tally.matched);
        }
        Ok(tally)
    }

    /// Learns from events parked before `follow` was on, so that none is handed over while its owner lies a few
    /// places further on. Returns what the bus holds, if de-duplication may have forgotten some of it.
    async fn prepare_parked(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<Option<HeldSet>> {
        let dispatcher = self.dispatcher()?;
        let learning = dispatcher.routes.load().follows()
            && match &filter.id {
                // One event is worth a scan only if it is itself from that time.
                Some(id) => self.bus.parked.find(id).await?.iter().any(|parked| !parked.learnt),
                None => true,
            };
        let whole_account = Filter { account: filter.account.clone(), ..Filter::default() };
        let mut chosen = self.choose(State::Parked, if learning { &whole_account } else { filter }).await?;
        let (mut oldest, mut count) = (Time::now(), 0);
        while let Some(item) = chosen.next().await? {
            if filter.matches(&item) {
                oldest = oldest.min(item.time());
            }
            if let Item::Parked(parked) = &item
                && learning
                && !parked.learnt
            {
                dispatcher.learn(&Verified::vouch(&parked.account, &parked.body).parse()?).await?;
            }
            count += 1;
            progress("reading parked events", count);
        }
        let window = self.sources(State::Routed).await?.iter().map(|source| source.info.duplicate_window()).min();
        match window {
            Some(window) if oldest.elapsed() > window / 2 => {
                self.held_since(oldest.minus(CLOCK_SLACK), progress).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Gives each dead letter back to the destination that failed it, and to no other.
    async fn replay_dead(&self, filter: &Filter, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Tally> {
        let letters = &self.bus.letters;
        let statuses = self.bus.state.statuses().await?;
        let removed: BTreeSet<&str> =
            statuses.iter().filter(|status| status.removed).map(|status| status.destination.as_str()).collect();
        let mut tally = Tally { dry_run, ..Tally::default() };
        let mut chosen = self.choose(State::Dead, filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| tally.cut_short())? {
            let Item::Dead(dead) = &item else { continue };
            let wanted = !removed.contains(dead.destination.as_str());
            if wanted && !dry_run {
                let ticket = format!("dead {} {}", dead.seq, dead.died.secs());
                letters
                    .requeue(&dead.destination, &item.id(&item.event()), &dead.letter, &ticket)
                    .await
                    .with_context(|| tally.cut_short())?;
                letters.delete_dead(dead.seq).await.with_context(|| tally.cut_short())?;
            }
            tally.add(wanted.then(|| dead.destination.clone()));
            progress("replaying", tally.matched);
        }
        Ok(tally)
    }

    /// Sends one event again, delivered or not: to the subjects that hold it, or to `filter.destination` alone.
    /// One that was never routed is replayed as the parked event or dead letter that it is.
    async fn replay_id(
        &self,
        id: &str,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<Tally> {
        let filter = Filter { id: Some(id.to_owned()), ..filter.clone() };
        let sightings = self.find(&Filter { destination: None, ..filter.clone() }, progress).await?;
        let accounts: BTreeSet<&str> = sightings.items.iter().map(Item::account).collect();
        match accounts.len() {
            0 => bail!("no stored event has the id {id}: try a longer --since, or `backfill`"),
            1 => {}
            _ => bail!(
                "the accounts {} each have an event {id}: choose one with --account",
                Vec::from_iter(accounts).join(", ")
            ),
        }
        let mut copies = BTreeMap::new();
        for item in &sightings.items {
            if let Item::Routed { stamp, record, .. } = item {
                copies.insert(record.subject.as_str(), (stamp, record));
            }
        }
        if copies.is_empty() {
            return match sightings.items.iter().any(|item| matches!(item, Item::Parked(_))) {
                true => self.replay_parked(&filter, dry_run, progress).await,
                false => self.replay_dead(&filter, dry_run, progress).await,
            };
        }
        let suffix = format!("replay-{:016x}", fastrand::u64(..));
        let again = |stamp: &Stamp| Stamp { via: Some("resend".into()), ..stamp.clone() };
        let mut tally = Tally { dry_run, ..Tally::default() };
        if let Some(destination) = &filter.destination {
            let status = self.bus.state.status(destination).await?.filter(|status| !status.removed);
            let subject = status.with_context(|| format!("there is no destination {destination}"))?.subject;
            let (stamp, record) = copies
                .get(subject.as_str())
                .with_context(|| format!("{destination} reads {subject}, which does not hold {id}"))?;
            if !dry_run {
                let letter = Letter { stamp: again(stamp), ..Letter::routed((*record).clone()) };
                self.bus.letters.requeue(destination, id, &letter, &suffix).await?;
            }
            tally.add([destination.clone()]);
            return Ok(tally);
        }
        for (subject, (stamp, record)) in copies.iter().filter(|_| !dry_run) {
            let message_id = format!("{} {suffix}", names::message_id(&stamp.account, subject, id));
            self.bus.streams.publish(subject, &message_id, &again(stamp), &record.body).await?;
        }
        tally.add(copies.into_keys().map(Into::into));
        Ok(tally)
    }
}
