//! A destination's status and metrics, for the console and the commands in any process. Only its owner writes them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::watch;
use tokio::time::Instant;

use super::control_snapshot::ControlSnapshot;
use super::tags::Tags;
use crate::bus::delivery::backlog::Backlog;
use crate::bus::delivery::leases::Meaning;
use crate::bus::records::state::{AccountFailure, Status};
use crate::bus::{Bus, BusError};
use crate::clock::{DAY, Time};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::telemetry::metrics::{self, DestinationMetrics};
use crate::telemetry::throttle::Throttle;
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
    pub bus: Arc<Bus>,
    pub snapshot: watch::Receiver<ControlSnapshot>,
    pub failure_log: Throttle,
    pub tags: Mutex<Tags>,
    local: Mutex<Local>,
}

#[derive(Default)]
struct Local {
    status: Status,
    /// By subject.
    off: BTreeMap<String, String>,
    backlogs: BTreeMap<String, Backlog>,
    /// The accounts that have had a success, until what the last owner stored has been read.
    unmerged: Option<BTreeSet<String>>,
    /// The status that NATS is known to have, and when to write it again.
    stored: Option<(Status, Instant)>,
}

impl Reporter {
    pub fn new(bus: Arc<Bus>, snapshot: watch::Receiver<ControlSnapshot>, name: &str) -> Self {
        let status = Status { destination: name.into(), ..Status::default() };
        let local = Mutex::new(Local { status, unmerged: Some(BTreeSet::new()), ..Local::default() });
        let metrics = metrics::get().destination(name);
        Self { name: name.into(), metrics, bus, snapshot, failure_log: Throttle::new(), tags: Mutex::default(), local }
    }

    /// The next [`Self::store`] writes what is changed here.
    pub fn status(&self) -> MappedMutexGuard<'_, Status> {
        MutexGuard::map(self.local.lock(), |local| &mut local.status)
    }

    /// Without this, the subjects and origin that were stored before are kept.
    pub fn describe(&self, meaning: &Meaning) {
        self.status().subject = meaning.subjects.join(" ");
        self.status().origin.clone_from(&meaning.origin);
    }

    pub fn delivered(&self, account: &str) {
        self.metrics.delivered.inc();
        let mut local = self.local.lock();
        local.status.last_success = Some(self.bus.state.now());
        local.status.failing.remove(account);
        if let Some(accounts) = &mut local.unmerged {
            accounts.insert(account.to_owned());
        }
    }

    pub fn failed(&self, account: &str, event: &str, cause: &str, down: bool) {
        self.metrics.failed.inc();
        let time = self.bus.state.now();
        let Status { last_failure, last_error, failing, .. } = &mut *self.status();
        *last_failure = Some(time);
        *last_error = Some(cause.into());
        let earlier = failing.get(account).filter(|earlier| !earlier.idle);
        let since = earlier.and_then(|earlier| earlier.since).or(Some(time));
        let error = clip(cause, 400).into_owned();
        failing.insert(account.into(), AccountFailure { time, since, event: event.into(), error, down, idle: false });
    }

    pub fn log_stuck(&self, seq: u64, cause: impl Display) {
        self.failure_log.run(|suppressed| {
            tracing::error!(destination = self.name, seq, %cause, suppressed, "the message stays in its stream for now");
        });
    }

    pub fn set_off(&self, subject: &str, cause: Option<String>) {
        let mut local = self.local.lock();
        // Losing the consumer may have cut a write short, so attaching always counts as a change.
        local.stored.take_if(|_| cause.is_none());
        local.off.remove(subject);
        local.off.extend(cause.map(|cause| (subject.to_owned(), cause)));
        local.status.off = local.off.values().next().cloned();
    }

    /// `cause` is why the last outcome could not be stored.
    pub fn set_unrecorded(&self, cause: Option<&BusError>) {
        let cause = cause.map(|cause| format!("the outcomes of its attempts cannot be stored: {cause}"));
        if std::mem::replace(&mut self.status().unrecorded, cause.clone()) != cause && cause.is_some() {
            tracing::error!(destination = self.name, cause, "`trace` will not know what became of its events");
        }
    }

    pub fn set_backlog(&self, subject: &str, backlog: Backlog) {
        let mut local = self.local.lock();
        local.backlogs.insert(subject.to_owned(), backlog);
        let sum = local.backlogs.values().copied().fold(Backlog::default(), Backlog::plus);
        local.status.backlog = sum.events;
        local.status.oldest = sum.oldest;
    }

    /// Sets the gauges.
    pub fn show(&self, status: &Status) {
        let Self { name, metrics, bus, snapshot, .. } = self;
        metrics.up.set((status.off.is_none() && status.conflict.is_none()).into());
        metrics.paused.set(snapshot.borrow().control(name).is_some_and(|control| control.paused.is_some()).into());
        metrics.backlog.set(status.backlog.cast_signed());
        metrics.backlog_age.set(status.oldest.map_or(0, |time| bus.state.now().after(time).as_secs()).cast_signed());
    }

    /// Whether [`Self::store`] has anything to write.
    pub fn is_due(&self) -> bool {
        let local = self.local.lock();
        local
            .stored
            .as_ref()
            .is_none_or(|(stored, rewrite_at)| *stored != local.status || Instant::now() >= *rewrite_at)
    }

    pub async fn store(&self) {
        self.local.lock().note_idle(self.bus.state.now());
        self.show(&self.status());
        if self.is_due()
            && let Err(cause) = self.try_store().await
        {
            self.local.lock().stored = None;
            tracing::debug!(destination = self.name, %cause, "cannot store the status");
        }
    }

    async fn try_store(&self) -> Result<(), BusError> {
        if self.local.lock().unmerged.is_some() {
            let stored = self.bus.state.status(&self.name).await?.unwrap_or_default();
            self.local.lock().merge(stored);
        }
        let now = self.bus.state.now();
        // An account with nothing left to try may never have a success to show that it is mended.
        let is_old = |failure: &AccountFailure| failure.idle && now.after(failure.time) > DAY;
        let is_removed = |account: &str| self.bus.accounts.is_removed(&AccountId::stored(account));
        self.status().failing.retain(|account, failure| !is_old(failure) && !is_removed(account));
        let status = self.status().clone();
        let mut failing = Vec::from_iter(status.failing.clone());
        failing.sort_by_key(|(account, failure)| (account != DEFAULT, failure.idle));
        let unlisted = failing.split_off(failing.len().min(MAX_FAILING_ACCOUNTS));
        let more_failing = unlisted.iter().filter(|(_, failure)| !failure.idle).count() as u64;
        let failing = failing.into_iter().collect();
        // Noted first, so that a reason to write again that comes meanwhile is not forgotten.
        let rewrite_at = Instant::now() + Duration::from_secs(fastrand::u64(REWRITE_SECS));
        self.local.lock().stored = Some((status.clone(), rewrite_at));
        self.bus.state.put_status(&Status { failing, more_failing, updated: now, ..status }).await
    }
}

impl Local {
    fn note_idle(&mut self, now: Time) {
        if self.status.backlog == 0 && !self.backlogs.is_empty() {
            for failure in self.status.failing.values_mut() {
                failure.idle |= now.after(failure.time) > MEASURED_WITHIN;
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
