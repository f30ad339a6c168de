//! Keeping this process's heartbeat going, and its leases with it.
//!
//! A process may start attempts for [`VALID`] after it began to write its last heartbeat. Another removes it from the
//! members once it has seen that heartbeat stand still for [`EXPIRED`]. Each counts on its own monotonic clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use smart_default::SmartDefault;
use tokio::sync::watch;
use tokio::time::Instant;

use super::assign::{Heartbeats, Local, assign, conflict};
use crate::bus::BusError;
use crate::bus::delivery::leases::{Known, Lease, Leases, Meaning, Members};
use crate::bus::records::state::State;
use crate::telemetry::throttle::Latest;

const VALID: Duration = Duration::from_secs(4);
const EXPIRED: Duration = Duration::from_millis(4900);
/// Processes that share a file see an edit at slightly different moments.
const CONFLICT_AFTER: Duration = Duration::from_secs(3);
/// How often a lease that has lapsed, or a pause, is looked at again by what waits for its end.
pub const RECHECK: Duration = Duration::from_millis(200);

/// One unbroken membership of this process.
#[derive(Clone, SmartDefault)]
pub struct Term(#[default(Arc::new(Mutex::new(Instant::now())))] Arc<Mutex<Instant>>);

impl Term {
    pub fn valid_until(&self) -> Instant {
        *self.0.lock()
    }

    pub fn is_valid(&self) -> bool {
        Instant::now() < self.valid_until()
    }

    pub async fn until_valid(&self) {
        while !self.is_valid() {
            tokio::time::sleep(RECHECK).await;
        }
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

#[derive(SmartDefault)]
pub struct Leaseholder {
    pub grant: watch::Sender<Grant>,
    #[default(new_id())]
    id: String,
    /// It has stored a heartbeat under this id.
    has_joined: bool,
    /// When NATS first refused one before that.
    refused: Option<Instant>,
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
    /// Call it each second. `local` must tell of the very moment at which it is called. Returns the destinations that
    /// this process was the last to have, and has no more.
    pub async fn renew(&mut self, state: &State, local: impl Fn() -> Local) -> Vec<String> {
        let began = Instant::now();
        let result = self.try_renew(state, &local, began).await;
        match &result {
            Ok(_) => drop(self.refusal.clear()),
            Err(error) => {
                // Others could not be heard either, or could not write.
                self.heartbeats = Heartbeats::default();
                if !error.is_outage() && self.is_unchallenged(state).await {
                    self.go_on_without(error, &local(), began);
                }
            }
        }
        result.unwrap_or_default()
    }

    /// Lets others take over at once. All workers must have ended.
    pub async fn leave(&mut self, state: &State) -> Result<(), BusError> {
        while self.members.1.remove(&self.id).is_some()
            && state.swap_members(self.members.0, &self.members.1).await?.is_none()
        {
            self.members = state.members().await?;
        }
        Ok(())
    }

    async fn try_renew(
        &mut self,
        state: &State,
        local: impl Fn() -> Local,
        began: Instant,
    ) -> Result<Vec<String>, BusError> {
        // First, so that whoever has written to the leases is among the members that are read next.
        state.refresh_leases(&mut self.leases).await?;
        loop {
            self.beat(state, began).await?;
            let local = local();
            let mut leases = self.leases.1.clone();
            let owned = assign(&mut leases, &self.id, &local, &self.members.1);
            // What is passed on must not be started meanwhile. What is new may be started only once it is stored.
            self.change_grant(|grant| grant.owned.retain(|name| owned.contains(name)));
            let version = match leases == self.leases.1 {
                true => Some(self.leases.0),
                false => state.swap_leases(self.leases.0, &leases).await?,
            };
            let Some(version) = version else {
                self.leases = state.leases().await?;
                continue;
            };
            let old = std::mem::replace(&mut self.leases, (version, leases)).1;
            let conflicts = self.lasting_conflicts(&local);
            self.change_grant(|grant| (grant.owned, grant.conflicts) = (owned, conflicts));
            let was_last = |name: &String, lease: &Lease| {
                lease.owner.as_ref() == Some(&self.id) && !self.leases.1.contains_key(name)
            };
            return Ok(old.into_iter().filter_map(|(name, lease)| was_last(&name, &lease).then_some(name)).collect());
        }
    }

    async fn beat(&mut self, state: &State, began: Instant) -> Result<(), BusError> {
        loop {
            if self.has_joined && !self.members.1.contains_key(&self.id) {
                tracing::warn!("this process was taken for dead, and others may have taken over its destinations");
                *self.grant.borrow().term.0.lock() = began;
                self.id = new_id();
                self.has_joined = false;
                self.refused = None;
                self.leases = state.leases().await?;
                self.grant.send_replace(Grant::default());
            }
            let now = Instant::now();
            self.heartbeats.observe(&self.members.1, now);
            let mut members = self.members.1.clone();
            members.retain(|id, _| *id == self.id || self.heartbeats.is_alive(id, EXPIRED, now));
            *members.entry(self.id.clone()).or_default() += 1;
            if let Some(version) = state.swap_members(self.members.0, &members).await? {
                self.members = (version, members);
                self.has_joined = true;
                *self.grant.borrow().term.0.lock() = began + VALID;
                return Ok(());
            }
            self.members = state.members().await?;
        }
    }

    /// Whether no other process can have taken this one for dead.
    async fn is_unchallenged(&mut self, state: &State) -> bool {
        let members = state.members().await;
        let is_member =
            members.as_ref().is_ok_and(|(version, members)| *version == 0 || members.contains_key(&self.id));
        members.into_iter().for_each(|members| self.members = members);
        is_member || !self.has_joined
    }

    /// A full NATS needs deliveries to make room, and takes no other process's write either. So each keeps what it has.
    /// One that has just started cannot tell who is alive, and takes all that it agrees on with the last owner.
    fn go_on_without(&mut self, cause: &BusError, local: &Local, began: Instant) {
        if self.refusal.is_new(&cause.to_string()) {
            tracing::error!(%cause, "NATS stores no leases: events may come twice or out of order if several processes deliver");
        }
        let is_alone = !self.has_joined && began - *self.refused.get_or_insert(began) >= EXPIRED;
        let agrees = |name: &String| {
            let Some(lease) = self.leases.1.get(name) else { return true };
            let is_free = is_alone || lease.owner.as_ref().is_none_or(|owner| !self.members.1.contains_key(owner));
            let is_same = |(meaning, _): &(Meaning, _)| !meaning.is_valid() || local.offers.get(name) == Some(meaning);
            is_free && lease.offers.first().is_none_or(is_same)
        };
        let taken: Vec<String> = local.offers.keys().filter(|name| agrees(name)).cloned().collect();
        self.change_grant(|grant| grant.owned.extend(taken));
        *self.grant.borrow().term.0.lock() = began + VALID;
    }

    fn lasting_conflicts(&mut self, local: &Local) -> BTreeMap<String, String> {
        let now = Instant::now();
        let own = self.leases.1.iter().filter(|(name, _)| local.offers.contains_key(*name));
        let mut conflicts: BTreeMap<String, String> =
            own.filter_map(|(name, lease)| Some((name.clone(), conflict(lease)?))).collect();
        self.conflicts_since.retain(|name, _| conflicts.contains_key(name));
        conflicts.retain(|name, _| now - *self.conflicts_since.entry(name.clone()).or_insert(now) >= CONFLICT_AFTER);
        let known = &self.grant.borrow().conflicts;
        for (name, cause) in conflicts.iter().filter(|(name, cause)| known.get(*name) != Some(cause)) {
            tracing::error!(destination = name, cause, "destination is in conflict");
        }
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
