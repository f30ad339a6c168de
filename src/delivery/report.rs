//! A destination's status and metrics, for the console and the commands in any process. Only its owner writes them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::control_snapshot::ControlSnapshot;
use crate::bus::delivery::backlog::Backlog;
use crate::bus::delivery::leases::Meaning;
use crate::bus::records::state::{AccountFailure, Status, TagsStatus};
use crate::bus::{Bus, BusError};
use crate::clock::{DAY, Time};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::telemetry::metrics::{self, DestinationMetrics};
use crate::text::clip;

/// An unchanged status is stored again after so many seconds, to show that the worker lives. The spread keeps
/// a thousand workers from doing so at once.
const REWRITE_SECS: std::ops::Range<u64> = 30..120;
/// So that the status fits a message of NATS.
const MAX_FAILING_ACCOUNTS: usize = 1000;
/// By this long after a failure, the backlog that is known has been measured since.
const MEASURED_WITHIN: Duration = Duration::from_secs(3);

pub struct Reporter {
    pub name: String,
    pub metrics: DestinationMetrics,
    bus: Arc<Bus>,
    snapshot: watch::Receiver<ControlSnapshot>,
    local: Mutex<Local>,
}

struct Local {
    status: Status,
    /// By subject.
    off: BTreeMap<String, String>,
    backlogs: BTreeMap<String, Backlog>,
    /// The accounts that have had a success, until what the last owner stored has been read.
    unmerged: Option<BTreeSet<String>>,
    changed: bool,
    rewrite_at: Instant,
}

impl Reporter {
    pub fn new(bus: Arc<Bus>, snapshot: watch::Receiver<ControlSnapshot>, name: &str) -> Self {
        let local = Local {
            status: Status { destination: name.into(), ..Status::default() },
            off: BTreeMap::new(),
            backlogs: BTreeMap::new(),
            unmerged: Some(BTreeSet::new()),
            changed: true,
            rewrite_at: Instant::now(),
        };
        Self { name: name.into(), metrics: metrics::get().destination(name), bus, snapshot, local: Mutex::new(local) }
    }

    /// Returns whether that changed it.
    fn set<T: PartialEq>(&self, field: impl FnOnce(&mut Status) -> &mut T, value: T) -> bool {
        let mut local = self.local.lock();
        let field = field(&mut local.status);
        let is_new = *field != value;
        *field = value;
        local.changed |= is_new;
        is_new
    }

    /// Without this, the subjects and origin that were stored before are kept.
    pub fn describe(&self, meaning: &Meaning) {
        self.set(|status| &mut status.subject, meaning.subjects.join(" "));
        self.set(|status| &mut status.origin, meaning.origin.clone());
    }

    pub fn delivered(&self, account: &str) {
        self.metrics.delivered.inc();
        self.set(|status| &mut status.last_success, Some(self.bus.state.now()));
        let mut local = self.local.lock();
        local.status.failing.remove(account);
        if let Some(accounts) = &mut local.unmerged {
            accounts.insert(account.to_owned());
        }
    }

    pub fn failed(&self, account: &str, event: &str, cause: &str, down: bool) {
        self.metrics.failed.inc();
        let time = self.bus.state.now();
        self.set(|status| &mut status.last_failure, Some(time));
        self.set(|status| &mut status.last_error, Some(cause.into()));
        let failing = &mut self.local.lock().status.failing;
        let earlier = failing.get(account).filter(|earlier| !earlier.idle);
        let since = earlier.and_then(|earlier| earlier.since).or(Some(time));
        let error = clip(cause, 400).into_owned();
        failing.insert(account.into(), AccountFailure { time, since, event: event.into(), error, down, idle: false });
    }

    pub fn set_off(&self, subject: &str, cause: Option<String>) {
        let first = {
            let mut local = self.local.lock();
            // Losing the consumer may have cut a write short, so attaching always counts as a change.
            local.changed |= cause.is_none();
            local.off.remove(subject);
            local.off.extend(cause.map(|cause| (subject.to_owned(), cause)));
            local.off.values().next().cloned()
        };
        self.set(|status| &mut status.off, first);
    }

    pub fn set_conflict(&self, conflict: Option<&String>) {
        self.set(|status| &mut status.conflict, conflict.cloned());
    }

    /// `cause` is why the last outcome could not be stored.
    pub fn set_unrecorded(&self, cause: Option<&BusError>) {
        let cause = cause.map(|cause| format!("the outcomes of its attempts cannot be stored: {cause}"));
        if self.set(|status| &mut status.unrecorded, cause.clone()) && cause.is_some() {
            tracing::error!(destination = self.name, cause, "`trace` will not know what became of its events");
        }
    }

    pub fn set_expected(&self, types: Vec<String>) {
        self.set(|status| &mut status.expected, types);
    }

    pub fn set_tags(&self, tags: TagsStatus) {
        self.set(|status| &mut status.tags, Some(tags));
    }

    pub fn set_backlog(&self, subject: &str, backlog: Backlog) {
        let Backlog { events, oldest } = {
            let mut local = self.local.lock();
            local.backlogs.insert(subject.to_owned(), backlog);
            local.backlogs.values().fold(Backlog::default(), |sum, one| sum.plus(*one))
        };
        self.set(|status| &mut status.backlog, events);
        self.set(|status| &mut status.oldest, oldest);
    }

    /// Whether [`Self::store`] has anything to write.
    pub fn is_due(&self) -> bool {
        let local = self.local.lock();
        local.changed || Instant::now() >= local.rewrite_at
    }

    pub async fn store(&self) {
        self.local.lock().note_idle(self.bus.state.now());
        show(&self.metrics, &self.local.lock().status, &self.snapshot.borrow(), self.bus.state.now());
        if self.is_due()
            && let Err(cause) = self.try_store().await
        {
            self.local.lock().changed = true;
            tracing::debug!(destination = self.name, %cause, "cannot store the status");
        }
    }

    async fn try_store(&self) -> Result<(), BusError> {
        if self.local.lock().unmerged.is_some() {
            let stored = self.bus.state.status(&self.name).await?.unwrap_or_default();
            self.local.lock().merge(stored);
        }
        let mut status = {
            let mut local = self.local.lock();
            local.rewrite_at = Instant::now() + Duration::from_secs(fastrand::u64(REWRITE_SECS));
            local.changed = false;
            // An account with nothing left to try may never have a success to show that it is mended.
            let is_old = |failure: &AccountFailure| failure.idle && self.bus.state.now().after(failure.time) > DAY;
            local.status.failing.retain(|account, failure| {
                !is_old(failure) && !self.bus.accounts.is_removed(&AccountId::stored(account))
            });
            local.status.clone()
        };
        let mut failing = Vec::from_iter(status.failing);
        failing.sort_by_key(|(account, failure)| (account != DEFAULT, failure.idle));
        let unlisted = failing.split_off(failing.len().min(MAX_FAILING_ACCOUNTS));
        status.more_failing = unlisted.iter().filter(|(_, failure)| !failure.idle).count() as u64;
        status.failing = failing.into_iter().collect();
        status.updated = self.bus.state.now();
        self.bus.state.put_status(&status).await
    }
}

impl Local {
    fn note_idle(&mut self, now: Time) {
        if self.status.backlog == 0 && !self.backlogs.is_empty() {
            for failure in self.status.failing.values_mut().filter(|failure| now.after(failure.time) > MEASURED_WITHIN)
            {
                self.changed |= !std::mem::replace(&mut failure.idle, true);
            }
        }
    }

    /// Keeps what the last owner saw, where this one has seen nothing since.
    fn merge(&mut self, stored: Status) {
        let Some(succeeded) = self.unmerged.take() else { return };
        let status = &mut self.status;
        if status.subject.is_empty() {
            status.subject = stored.subject;
            status.origin = stored.origin;
        }
        if status.expected.is_empty() {
            status.expected = stored.expected;
        }
        if status.last_failure.is_none() {
            status.last_failure = stored.last_failure;
            status.last_error = stored.last_error;
        }
        status.last_success = status.last_success.or(stored.last_success);
        for (account, failure) in stored.failing.into_iter().filter(|(account, _)| !succeeded.contains(account)) {
            status.failing.entry(account).or_insert(failure);
        }
    }
}

/// Sets the gauges.
pub fn show(metrics: &DestinationMetrics, status: &Status, snapshot: &ControlSnapshot, now: Time) {
    metrics.up.set((status.off.is_none() && status.conflict.is_none()).into());
    metrics.paused.set(snapshot.control(&status.destination).is_some_and(|control| control.paused.is_some()).into());
    metrics.backlog.set(status.backlog.cast_signed());
    metrics.backlog_age.set(status.oldest.map_or(0, |time| now.after(time).as_secs()).cast_signed());
}

/// For a destination that no process has any more.
pub async fn mark_removed(bus: Arc<Bus>, name: String) {
    let marked = async {
        let Some(status) = bus.state.status(&name).await? else { return Ok(()) };
        bus.state.put_status(&Status { removed: true, updated: bus.state.now(), ..status }).await
    };
    if let Err(cause) = marked.await {
        tracing::debug!(destination = name, %cause, "cannot store the status");
    }
}
