//! Keeping this process's heartbeat going, and its leases with it.
//!
//! A process may start attempts for [`VALID`] after it began to write its last heartbeat. Another removes it from the
//! members once it has seen that heartbeat stand still for [`EXPIRED`]. Each counts on its own monotonic clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;
use tokio::time::Instant;

use super::assign::{Heartbeats, Local, assign, conflict};
use crate::bus::delivery::leases::{Known, Leases, Meaning, Members};
use crate::bus::{Bus, BusError};
use crate::telemetry::throttle::Latest;

const VALID: Duration = Duration::from_secs(4);
const EXPIRED: Duration = Duration::from_millis(4900);
/// Processes that share a file see an edit at slightly different moments.
const CONFLICT_AFTER: Duration = Duration::from_secs(3);

/// One unbroken membership of this process.
#[derive(Clone)]
pub struct Term(Arc<Mutex<Instant>>);

impl Term {
    fn lock(&self) -> MutexGuard<'_, Instant> {
        self.0.lock()
    }

    pub fn valid_until(&self) -> Instant {
        *self.lock()
    }

    pub fn is_valid(&self) -> bool {
        Instant::now() < self.valid_until()
    }
}

impl Default for Term {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }
}

impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// What this process is to do.
#[derive(Clone, Default, PartialEq)]
pub struct Grant {
    pub term: Term,
    pub owned: BTreeSet<String>,
    /// By destination.
    pub conflicts: BTreeMap<String, String>,
}

enum Membership {
    /// It has not been able to store a heartbeat yet. With when NATS first refused one.
    Joining(Option<Instant>),
    Member,
}

pub struct Leaseholder {
    bus: Arc<Bus>,
    pub grant: watch::Sender<Grant>,
    id: String,
    membership: Membership,
    members: Known<Members>,
    leases: Known<Leases>,
    heartbeats: Heartbeats,
    conflicts_since: BTreeMap<String, Instant>,
    refusal: Latest,
}

fn new_id() -> String {
    format!("{:012x}", fastrand::u64(..1 << 48))
}

impl Leaseholder {
    pub fn new(bus: Arc<Bus>) -> Self {
        Self {
            bus,
            grant: watch::Sender::default(),
            id: new_id(),
            membership: Membership::Joining(None),
            members: Known::default(),
            leases: Known::default(),
            heartbeats: Heartbeats::default(),
            conflicts_since: BTreeMap::new(),
            refusal: Latest::default(),
        }
    }

    /// Call it each second. `local` must tell of the very moment at which it is called. Returns the destinations that
    /// this process was the last to have, and has no more.
    pub async fn renew(&mut self, local: impl Fn() -> Local) -> Vec<String> {
        let began = Instant::now();
        let result = self.try_renew(&local, began).await;
        match &result {
            Ok(_) => drop(self.refusal.clear()),
            Err(error) => {
                // Others could not be heard either, or could not write.
                self.heartbeats = Heartbeats::default();
                if !error.is_outage() && self.is_unchallenged().await {
                    self.go_on_without(error, &local(), began);
                }
            }
        }
        result.unwrap_or_default()
    }

    /// Lets others take over at once. All workers must have ended.
    pub async fn leave(&mut self) -> Result<(), BusError> {
        let state = &self.bus.state;
        while self.members.1.remove(&self.id).is_some()
            && state.swap_members(self.members.0, &self.members.1).await?.is_none()
        {
            self.members = state.members().await?;
        }
        Ok(())
    }

    async fn try_renew(&mut self, local: &impl Fn() -> Local, began: Instant) -> Result<Vec<String>, BusError> {
        let bus = self.bus.clone();
        // First, so that whoever has written to the leases is among the members that are read next.
        bus.state.refresh_leases(&mut self.leases).await?;
        loop {
            self.beat(began).await?;
            let local = local();
            let mut leases = self.leases.1.clone();
            let owned = assign(&mut leases, &self.id, &local, &self.members.1);
            // What is passed on must not be started meanwhile. What is new may be started only once it is stored.
            self.change_grant(|grant| grant.owned.retain(|name| owned.contains(name)));
            let version = match leases == self.leases.1 {
                true => Some(self.leases.0),
                false => bus.state.swap_leases(self.leases.0, &leases).await?,
            };
            let Some(version) = version else {
                self.leases = bus.state.leases().await?;
                continue;
            };
            let old = std::mem::replace(&mut self.leases, (version, leases)).1;
            let conflicts = self.lasting_conflicts(&local);
            self.change_grant(|grant| (grant.owned, grant.conflicts) = (owned, conflicts));
            let gone = old.into_iter().filter(|(name, _)| !self.leases.1.contains_key(name));
            return Ok(gone
                .filter(|(_, lease)| lease.owner.as_ref() == Some(&self.id))
                .map(|(name, _)| name)
                .collect());
        }
    }

    async fn beat(&mut self, began: Instant) -> Result<(), BusError> {
        let bus = self.bus.clone();
        loop {
            if matches!(self.membership, Membership::Member) && !self.members.1.contains_key(&self.id) {
                tracing::warn!("this process was taken for dead, and others may have taken over its destinations");
                *self.grant.borrow().term.lock() = began;
                self.id = new_id();
                self.membership = Membership::Joining(None);
                self.leases = bus.state.leases().await?;
                self.grant.send_replace(Grant::default());
            }
            let now = Instant::now();
            self.heartbeats.observe(&self.members.1, now);
            let mut members = self.members.1.clone();
            members.retain(|id, _| *id == self.id || self.heartbeats.is_alive(id, EXPIRED, now));
            *members.entry(self.id.clone()).or_default() += 1;
            match bus.state.swap_members(self.members.0, &members).await? {
                Some(version) => self.members = (version, members),
                None => {
                    self.members = bus.state.members().await?;
                    continue;
                }
            }
            self.membership = Membership::Member;
            *self.grant.borrow().term.lock() = began + VALID;
            return Ok(());
        }
    }

    /// Whether no other process can have taken this one for dead.
    async fn is_unchallenged(&mut self) -> bool {
        let members = self.bus.state.members().await;
        let is_member =
            members.as_ref().is_ok_and(|(version, members)| *version == 0 || members.contains_key(&self.id));
        members.into_iter().for_each(|members| self.members = members);
        is_member || matches!(self.membership, Membership::Joining(_))
    }

    /// A full NATS needs deliveries to make room, and takes no other process's write either. So each keeps what it has.
    /// One that has just started cannot tell who is alive, and takes all that it agrees on with the last owner.
    fn go_on_without(&mut self, cause: &BusError, local: &Local, began: Instant) {
        if self.refusal.is_new(&cause.to_string()) {
            tracing::error!(%cause, "NATS stores no leases: events may come twice or out of order if several processes deliver");
        }
        let is_alone = match &mut self.membership {
            Membership::Member => false,
            Membership::Joining(refused) => began - *refused.get_or_insert(began) >= EXPIRED,
        };
        let agrees = |name: &String| {
            let Some(lease) = self.leases.1.get(name) else { return true };
            let is_free = is_alone || lease.owner.as_ref().is_none_or(|owner| !self.members.1.contains_key(owner));
            let is_same = |(meaning, _): &(Meaning, _)| !meaning.is_valid() || local.offers.get(name) == Some(meaning);
            is_free && lease.offers.first().is_none_or(is_same)
        };
        let taken: Vec<String> = local.offers.keys().filter(|name| agrees(name)).cloned().collect();
        self.change_grant(|grant| grant.owned.extend(taken));
        *self.grant.borrow().term.lock() = began + VALID;
    }

    fn lasting_conflicts(&mut self, local: &Local) -> BTreeMap<String, String> {
        let now = Instant::now();
        let own = self.leases.1.iter().filter(|(name, _)| local.offers.contains_key(*name));
        let mut conflicts: BTreeMap<String, String> =
            own.filter_map(|(name, lease)| Some((name.clone(), conflict(lease)?))).collect();
        self.conflicts_since.retain(|name, _| conflicts.contains_key(name));
        conflicts.retain(|name, _| now - *self.conflicts_since.entry(name.clone()).or_insert(now) >= CONFLICT_AFTER);
        conflicts
    }

    fn change_grant(&self, change: impl FnOnce(&mut Grant)) {
        self.grant.send_if_modified(|grant| {
            let old = grant.clone();
            change(grant);
            *grant != old
        });
    }
}
