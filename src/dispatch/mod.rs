//! The one way onto the bus, for webhooks, replay and backfill alike: route, then publish or park.

mod preview;
pub mod release;
mod settle;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use crate::bus::headers::Stamp;
use crate::bus::parked::ParkedEvent;
use crate::bus::{Bus, BusError, names};
use crate::clock::{Time, rough};
use crate::config::nats::NatsSettings;
use crate::follow::{Graph, Recent};
use crate::routing::{Decision, Reason, Table, Tags};
use crate::stripe::signature::Signed;
use crate::telemetry::metrics;
use crate::text::clip;

/// Stripe is promised an answer within 5 s.
const DEADLINE: Duration = Duration::from_millis(4500);

pub struct Dispatcher {
    pub bus: Arc<Bus>,
    pub routes: ArcSwap<Table>,
    recent: Recent,
}

/// Where the event comes from this time.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Webhook,
    Backfill,
    /// The operator asks for a parked event to be routed by today's routes.
    Replay(&'a ParkedEvent),
    /// Something was learnt about a waiting event, or (true) its wait is over.
    Review(&'a ParkedEvent, bool),
}

/// Tells which subjects hold the event already, however long ago it was stored.
pub type Held<'a> = &'a (dyn Fn(&str) -> bool + Sync);

pub const NOTHING_HELD: Held<'static> = &|_| false;

pub enum Outcome {
    Stored {
        subjects: Vec<String>,
        /// Every subject had it already.
        duplicate: bool,
        /// No route has taken it by a tag yet, its own or its owner's.
        waiting: bool,
    },
    Parked(Reason),
    /// Unroutable, and not kept: parking is off, or failed.
    Dropped(Reason, Option<BusError>),
}

/// One event on its way through.
struct Passage<'a> {
    bus: &'a Bus,
    table: &'a Table,
    signed: &'a Signed<'a>,
    decision: Decision<'a>,
    origin: Origin<'a>,
    held: Held<'a>,
}

/// Following needs waiting events to be kept for longer than they wait.
pub fn check_settings(table: &Table, settings: &NatsSettings) -> Result<(), String> {
    if table.follows() && settings.park_for <= settings.follow_wait {
        let (park_for, wait) = (rough(settings.park_for), rough(settings.follow_wait));
        return Err(format!("`follow` needs PARK_FOR ({park_for}) to exceed FOLLOW_WAIT ({wait})"));
    }
    Ok(())
}

impl Dispatcher {
    pub fn new(bus: Arc<Bus>, table: Table) -> Arc<Self> {
        Arc::new(Self { bus, routes: ArcSwap::from_pointee(table), recent: Recent::default() })
    }

    /// An error means "unknown": any part may have been stored, and trying again completes the rest.
    pub async fn dispatch(&self, signed: &Signed<'_>, origin: Origin<'_>, held: Held<'_>) -> Result<Outcome, BusError> {
        let deadline = Instant::now() + DEADLINE;
        let table = self.routes.load_full();
        let decision = table.decide(signed.account, &signed.event);
        let passage = Passage { bus: &self.bus, table: &table, signed, decision, origin, held };
        if !table.follows() {
            return passage.route(deadline).await;
        }
        // Boxed, so that a router without `follow` does not carry this state for every request.
        Box::pin(self.follow(&passage, deadline)).await
    }

    async fn follow(&self, passage: &Passage<'_>, deadline: Instant) -> Result<Outcome, BusError> {
        let Passage { signed, table, decision, .. } = passage;
        let mut graph = Graph::new(&self.bus, &self.recent, signed);
        let tags = table.tags_of(&signed.event);
        let learn = timeout_at(deadline, graph.learn(&tags));
        let (waiters, outcome) = if decision.needs_owner {
            (learn.await??, timeout_at(deadline, Box::pin(passage.route_by_owner(&mut graph))).await?)
        } else if matches!(passage.origin, Origin::Webhook) {
            // Side by side saves a round trip. If either fails, Stripe's retry completes both.
            let (waiters, outcome) = tokio::join!(learn, passage.route(deadline));
            (waiters??, outcome)
        } else {
            (learn.await??, passage.route(deadline).await)
        };
        if !waiters.is_empty() {
            timeout_at(deadline, Box::pin(self.wake(signed.account, &waiters, &graph))).await??;
        }
        outcome
    }

    /// Learns from an event without routing it.
    pub async fn learn(&self, signed: &Signed<'_>) -> Result<(), BusError> {
        let table = self.routes.load_full();
        if !table.follows() {
            return Ok(());
        }
        let (mut graph, tags) = (Graph::new(&self.bus, &self.recent, signed), table.tags_of(&signed.event));
        let waiters = tokio::time::timeout(DEADLINE, graph.learn(&tags)).await??;
        self.queue_reviews(signed.account, &waiters).await
    }
}

impl<'a> Origin<'a> {
    fn parked(self) -> Option<&'a ParkedEvent> {
        match self {
            Self::Webhook | Self::Backfill => None,
            Self::Replay(parked) | Self::Review(parked, _) => Some(parked),
        }
    }

    fn via(self) -> Option<&'static str> {
        match self {
            Self::Webhook | Self::Review(..) => None,
            Self::Backfill => Some("backfill"),
            Self::Replay(_) => Some("replay"),
        }
    }
}

impl Passage<'_> {
    /// The way of an event whose owner does not matter.
    async fn route(&self, deadline: Instant) -> Result<Outcome, BusError> {
        if self.decision.routes.is_empty() {
            return Box::pin(self.set_aside(deadline)).await;
        }
        let duplicate = timeout_at(deadline, self.publish_direct()).await??;
        if let Some(parked) = self.origin.parked() {
            Box::pin(self.bus.parked.delete(parked.seq)).await?;
        }
        Ok(Outcome::Stored { subjects: self.direct_subjects(), duplicate, waiting: false })
    }

    fn direct_subjects(&self) -> Vec<String> {
        self.decision.routes.iter().map(|route| route.subject.clone()).collect()
    }

    /// True if every subject had the event already.
    async fn publish_direct(&self) -> Result<bool, BusError> {
        let routes = &self.decision.routes;
        let part = routes.len() > 1 || self.decision.needs_owner;
        let targets = routes.iter().map(|route| (route.subject.as_str(), route.takes_several_accounts()));
        self.publish(targets, Stamp { part, via: self.origin.via().map(Into::into), ..Stamp::default() }).await
    }

    /// Tries every subject even if one fails, so that a broken stream holds up only its own routes.
    async fn publish(&self, targets: impl Iterator<Item = (&str, bool)>, stamp: Stamp) -> Result<bool, BusError> {
        let Signed { account, body, event, .. } = self.signed;
        let publishes = targets.filter(|(subject, _)| !(self.held)(subject)).map(|(subject, shared)| {
            let stamp = Stamp { account: (*account).to_owned(), shared, ..stamp.clone() };
            async move {
                self.bus.streams.publish(subject, &names::message_id(account, subject, &event.id), &stamp, body).await
            }
        });
        join_all(publishes).await.into_iter().try_fold(true, |all, ack| Ok(ack?.duplicate && all))
    }

    /// Parks an event that no route takes. Stripe gets 200 even if that fails, since it would hold up an invoice
    /// for days otherwise; a command can be run again, and so gets the error.
    async fn set_aside(&self, deadline: Instant) -> Result<Outcome, BusError> {
        let reason = self.decision.reason;
        if self.bus.settings.park_for.is_zero() && self.origin.parked().is_none() {
            return Ok(self.count(Outcome::Dropped(reason, None)));
        }
        let parked = timeout_at(deadline, self.park(reason, &Tags::new())).await.unwrap_or(Err(BusError::Timeout));
        match parked {
            Ok(()) => Ok(self.count(Outcome::Parked(reason))),
            Err(error) if matches!(self.origin, Origin::Webhook) && !matches!(error, BusError::TooLarge) => {
                metrics::get().park_failures.inc();
                Ok(self.count(Outcome::Dropped(reason, Some(error))))
            }
            Err(error) => Err(error),
        }
    }

    /// Parks the event, or notes its new reason if it is parked already.
    async fn park(&self, reason: Reason, owner: &Tags) -> Result<(), BusError> {
        let (seq, received) = match self.origin.parked() {
            Some(parked) if parked.reason == reason && parked.owner == *owner => return Ok(()),
            Some(parked) => (parked.seq, parked.received),
            None => (0, Time::now()),
        };
        let tags = self
            .table
            .tags_of(&self.signed.event)
            .into_iter()
            .map(|(key, value)| (key, clip(&value, 200).into_owned()))
            .collect();
        let account = self.signed.account.to_owned();
        let (id, body, learnt) = (&self.signed.event.id, self.signed.body.clone(), self.table.follows());
        let event = ParkedEvent { seq, account, received, reason, tags, owner: owner.clone(), learnt, body };
        if self.bus.parked.put(id, &event).await? {
            return Ok(());
        }
        // It is parked already. Its record must not say that it waits if it no longer does, or the reverse.
        let waits = |reason| reason == Reason::AwaitingOwner;
        match self.bus.parked.get(&event.account, id).await? {
            Some(old) if waits(old.reason) != waits(reason) => {
                self.bus.parked.put(id, &ParkedEvent { seq: old.seq, received: old.received, ..event }).await.map(drop)
            }
            Some(_) => Ok(()),
            // Released in the meantime.
            None if seq == 0 => Box::pin(self.park(reason, owner)).await,
            None => Ok(()),
        }
    }

    fn count(&self, outcome: Outcome) -> Outcome {
        if let Outcome::Parked(reason) | Outcome::Dropped(reason, _) = &outcome
            && self.origin.parked().is_none_or(|parked| parked.reason != *reason)
        {
            metrics::get().unrouted.get_or_create(&[("reason", reason.name())]).inc();
        }
        outcome
    }
}
