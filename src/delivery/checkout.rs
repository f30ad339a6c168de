//! Holding back the answer to `checkout.session.completed` until each handler has had its first attempt.
//!
//! Checkout sends the buyer to the success page once its webhook is answered, and that page expects the order to exist.
//! The worker may be in any process, so this reads the delivery records.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::assign::Heartbeats;
use super::endpoint::LISTEN_ORIGIN;
use crate::bus::delivery::controls::Controls;
use crate::bus::delivery::leases::{BEAT, Known, Leases};
use crate::bus::delivery::records::DeliveryKey;
use crate::bus::records::state::{Status, TagsStatus};
use crate::bus::{Bus, BusError};
use crate::routing::normalise;
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;
use crate::stripe::order::Key;

const FIRST_POLL: Duration = Duration::from_millis(4);
const SLOWEST_POLL: Duration = Duration::from_millis(50);
/// All waits share what has been read of the destinations within this time.
const REFRESH: Duration = Duration::from_millis(250);
const SILENT: Duration = BEAT.saturating_mul(3);

pub struct CheckoutWait {
    bus: Arc<Bus>,
    limit: Duration,
    view: Mutex<View>,
}

#[derive(Default)]
struct View {
    read: Option<Instant>,
    leases: Known<Leases>,
    heartbeats: Heartbeats,
    controls: Controls,
    statuses: BTreeMap<String, Status>,
}

/// A completed session that has been stored.
pub struct Session {
    account: AccountId,
    object: Key,
    event: String,
    /// Its own, normalised.
    tags: BTreeMap<String, String>,
}

impl View {
    fn is_recent(&self) -> bool {
        self.read.is_some_and(|read| read.elapsed() < REFRESH)
    }
}

impl Session {
    /// Whether its laptop or preview is not there to be waited for.
    fn is_away(&self, status: &Status) -> bool {
        let Some(TagsStatus { by, listed, .. }) = &status.tags else { return false };
        let Some(tag) = by.as_ref().map_or(Some(""), |key| self.tags.get(key).map(String::as_str)) else { return true };
        let queue = listed.get(tag);
        let is_failing = queue.is_some_and(|queue| queue.error.is_some() && queue.backlog > 0);
        is_failing || status.origin == LISTEN_ORIGIN && queue.is_none_or(|queue| queue.listening_since.is_none())
    }
}

impl CheckoutWait {
    pub fn new(bus: Arc<Bus>, limit: Duration) -> Self {
        Self { bus, limit, view: Mutex::default() }
    }

    /// None if there is nothing to wait for, as where no process delivers and consumers read NATS themselves.
    pub fn session(&self, account: &AccountId, event: &Event<'_>) -> Option<Session> {
        let has_no_destination = || self.view.try_lock().is_ok_and(|view| view.leases.1.is_empty() && view.is_recent());
        let is_completed = event.kind.trim_start_matches("v1.") == "checkout.session.completed";
        (is_completed && !self.limit.is_zero() && !has_no_destination()).then(|| Session {
            account: account.clone(),
            object: Key::of_object(account, event),
            event: event.id.to_string(),
            tags: event.tag_keys().filter_map(|key| Some((key.into(), normalise(&event.tag(key)?).into()))).collect(),
        })
    }

    /// The limit counts from `received`. The event is safe already, so no failure here changes the answer.
    pub async fn wait(&self, session: &Session, subjects: &[String], received: Instant) {
        match tokio::time::timeout_at(received + self.limit, self.until_tried(session, subjects)).await {
            Ok(Ok(())) => {}
            Ok(Err(cause)) => tracing::debug!(id = session.event, %cause, "cannot tell whether the handlers have it"),
            Err(_) => tracing::warn!(id = session.event, "answering before a handler has: CHECKOUT_WAIT is over"),
        }
    }

    async fn until_tried(&self, session: &Session, subjects: &[String]) -> Result<(), BusError> {
        let mut tried = BTreeSet::new();
        let mut poll = FIRST_POLL;
        while !self.have_all_tried(session, subjects, &mut tried).await? {
            tokio::time::sleep(poll).await;
            poll = (poll * 3 / 2).min(SLOWEST_POLL);
        }
        Ok(())
    }

    /// `tried` holds the destinations that are known to have made an attempt, whose records are not read again.
    async fn have_all_tried(
        &self,
        session: &Session,
        subjects: &[String],
        tried: &mut BTreeSet<String>,
    ) -> Result<bool, BusError> {
        let Session { account, object, event, .. } = session;
        for destination in self.working(session, subjects).await? {
            let key = DeliveryKey { account, object: *object, event, destination: &destination };
            if !tried.contains(&destination) && self.bus.deliveries.get(key).await?.is_none() {
                return Ok(false);
            }
            tried.insert(destination);
        }
        Ok(true)
    }

    /// The destinations of these subjects that a running process has, and that are not paused, off or down.
    async fn working(&self, session: &Session, subjects: &[String]) -> Result<Vec<String>, BusError> {
        let state = &self.bus.state;
        let view = &mut *self.view.lock().await;
        let now = Instant::now();
        if !view.is_recent() {
            let ((), (_, members), controls) =
                tokio::try_join!(state.refresh_leases(&mut view.leases), state.members(), state.controls())?;
            view.heartbeats.observe(&members, now);
            view.controls = controls;
            view.statuses.clear();
            view.read = Some(now);
        }
        let mut working = Vec::new();
        for (name, lease) in &view.leases.1 {
            let Some((meaning, processes)) = lease.offers.first() else { continue };
            let is_paused = view.controls.get(name).is_some_and(|control| control.paused.is_some());
            let is_served = processes.iter().any(|id| view.heartbeats.is_alive(id, SILENT, now));
            if is_paused || !is_served || !meaning.subjects.iter().any(|subject| subjects.contains(subject)) {
                continue;
            }
            if !view.statuses.contains_key(name) {
                view.statuses.insert(name.clone(), state.status(name).await?.unwrap_or_default());
            }
            let status = &view.statuses[name];
            let is_down = status.failing.get(session.account.as_str()).is_some_and(|failure| failure.down)
                || session.is_away(status);
            if status.off.is_none() && status.unrecorded.is_none() && !is_down {
                working.push(name.clone());
            }
        }
        Ok(working)
    }
}
