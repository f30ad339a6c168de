//! Sending stored events on their way again. Each is stored in its new place before it leaves its old one, under
//! an id that stops a second run from storing it twice.

use std::collections::{BTreeMap, HashSet, VecDeque};

use anyhow::Context;

use super::filter::Filter;
use super::item::{Item, State};
use super::list::Listing;
use super::sightings::{EventKey, Sightings};
pub use super::tally::Tally;
use super::{CLOCK_SLACK, Ops, Progress};
use crate::bus::headers::Stamp;
use crate::bus::letters::Letter;
use crate::bus::{BusError, names};
use crate::clock::Time;
use crate::dispatch::parking;
use crate::ownership::Entry;
use crate::ownership::{Input, Origin, Outcome};
use crate::routing::Reason;
use crate::stripe::signature::Verified;

pub enum Target {
    Parked,
    Dead,
    /// Stored events, for one destination.
    Routed,
    /// An event that is sent again though it may have been delivered.
    Again(String),
    /// Routed events that are to go where today's routes put them: dead letters, or else the one that the filter names.
    Reroute {
        dead: bool,
    },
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
            Target::Routed => ops.resend(&self.filter, dry_run, progress).await,
            Target::Again(id) => ops.replay_id(id, &self.filter, dry_run, progress).await,
            Target::Reroute { dead: true } => ops.reroute_dead(&self.filter, dry_run, progress).await,
            Target::Reroute { dead: false } => ops.reroute_id(&self.filter, dry_run, progress).await,
        }
    }
}

/// One id is looked up by its key. Anything else is a scan.
pub(super) enum Chosen<'a> {
    Few(VecDeque<Item>),
    Many(Listing<'a>),
}

impl Chosen<'_> {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        match self {
            Self::Few(items) => Ok(items.pop_front()),
            Self::Many(listing) => listing.next().await,
        }
    }
}

impl Ops {
    pub(super) async fn choose<'a>(&'a self, state: State, filter: &'a Filter) -> Result<Chosen<'a>, BusError> {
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
        let held = match dry_run {
            true => self.no_sightings().await?,
            false => {
                self.learn_from_parked(filter, progress).await?;
                self.sightings_of(State::Parked, filter, progress).await?
            }
        };
        let mut tally = Tally { dry_run, ..Tally::default() };
        let mut chosen = self.choose(State::Parked, filter).await?;
        while let Some(Item::Parked(parked)) = chosen.next().await.with_context(|| tally.cut_short())? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let sightings = &held.of(signed.account, &signed.event.id);
            let input = Input::new(&signed, Origin::Replay, parked.received);
            let outcome =
                held.run(dispatcher, Input { parked: Some(parking(&parked)), sightings, ..input }, dry_run).await;
            tally.add(match outcome.with_context(|| tally.cut_short())? {
                Outcome { reason: Some(_), owned: false, .. } => Vec::new(),
                // An earlier run stored it, and stopped before it took it out of the parked stream.
                Outcome { reason: None, sent, subjects, .. } if sent.is_empty() => subjects,
                Outcome { sent, .. } => sent,
            });
            progress("replaying", tally.matched);
        }
        Ok(tally)
    }

    /// Learns from events parked before `follow` was on, so that none is handed over while its owner lies a few
    /// places further on.
    async fn learn_from_parked(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<()> {
        let dispatcher = self.dispatcher()?;
        let is_needed = dispatcher.routes.load().follows()
            && match &filter.id {
                // One event is worth a scan only if it is itself from that time.
                Some(id) => self.bus.parked.find(id).await?.iter().any(|parked| !parked.learnt),
                None => true,
            };
        if !is_needed {
            return Ok(());
        }
        let whole_account = Filter { account: filter.account.clone(), ..Filter::default() };
        let (mut listing, mut count) = (self.list(State::Parked, &whole_account).await?, 0);
        while let Some(Item::Parked(parked)) = listing.next().await? {
            if !parked.learnt {
                let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
                dispatcher.dispatch(Input::new(&signed, Origin::Learn, parked.received)).await?;
            }
            count += 1;
            progress("reading parked events", count);
        }
        Ok(())
    }

    /// The routed messages of the chosen events, as far as the ledger may not list them.
    pub(super) async fn sightings_of(
        &self,
        state: State,
        filter: &Filter,
        progress: Progress<'_>,
    ) -> Result<Sightings, BusError> {
        let mut chosen = self.choose(state, filter).await?;
        let (mut oldest, mut events) = (Time::now(), HashSet::new());
        while let Some(item) = chosen.next().await? {
            oldest = oldest.min(if let Item::Dead(dead) = &item { dead.letter.received } else { item.time() });
            events.insert(EventKey::of(item.account(), &item.event().id));
        }
        self.sightings(oldest.minus(CLOCK_SLACK), |event| events.contains(&event), progress).await
    }

    /// Gives each dead letter back to the destination that failed it, and to no other.
    async fn replay_dead(&self, filter: &Filter, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Tally> {
        let letters = &self.bus.letters;
        let mut served = BTreeMap::new();
        let mut tally = Tally { dry_run, ..Tally::default() };
        let mut chosen = self.choose(State::Dead, filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| tally.cut_short())? {
            let Item::Dead(dead) = &item else { continue };
            if !served.contains_key(&dead.destination) {
                served.insert(dead.destination.clone(), self.is_served(&dead.destination).await?);
            }
            let wanted = served[&dead.destination];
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
    /// One that was never routed to an owner is replayed as the parked event or dead letter that it is.
    async fn replay_id(
        &self,
        id: &str,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<Tally> {
        let filter = Filter { id: Some(id.to_owned()), ..filter.clone() };
        let found = self.find_one(&Filter { destination: None, ..filter.clone() }, progress).await?;
        let entry = found.items.first().and_then(|item| found.entries.get(item.account()));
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
                .any(|item| matches!(item, Item::Parked(parked) if parked.reason == Reason::UnknownSite));
        if copies.is_empty() || lacks_owner {
            return match found.items.iter().any(|item| matches!(item, Item::Parked(_))) {
                true => self.replay_parked(&filter, dry_run, progress).await,
                false => self.replay_dead(&filter, dry_run, progress).await,
            };
        }
        let suffix = format!("replay-{:016x}", fastrand::u64(..));
        let again = |stamp: &Stamp| Stamp { via: Some("resend".into()), ..stamp.clone() };
        let mut tally = Tally { dry_run, ..Tally::default() };
        if let Some(destination) = &filter.destination {
            let subject = self.destination(destination).await?.subject;
            self.ensure_served(destination).await?;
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
