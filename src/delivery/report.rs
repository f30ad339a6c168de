//! A destination's status and metrics, for the console and the commands in any process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::survey::Survey;
use crate::bus::backlog::Backlog;
use crate::bus::state::{AccountFailure, Status};
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::telemetry::metrics::{self, DestinationMetrics};

/// An unchanged status is stored again after so many seconds, to show that the worker lives. The spread keeps
/// a thousand workers from doing so at once.
const REWRITE_SECS: std::ops::Range<u64> = 30..120;
const MAX_FAILING_ACCOUNTS: usize = 50;

pub struct Reporter {
    pub name: String,
    pub metrics: DestinationMetrics,
    bus: Arc<Bus>,
    survey: watch::Receiver<Survey>,
    local: Mutex<Local>,
}

struct Local {
    /// Its `failing` holds only what has not been stored yet.
    status: Status,
    /// Each account's latest success that has not been stored yet.
    successes: HashMap<String, Time>,
    changed: bool,
    rewrite_at: Instant,
    roll_call: u64,
}

impl Reporter {
    /// With an empty `subject` and `origin`, those that were stored before are kept.
    pub fn new(bus: Arc<Bus>, survey: watch::Receiver<Survey>, name: &str, subject: &str, origin: &str) -> Self {
        let status =
            Status { destination: name.into(), subject: subject.into(), origin: origin.into(), ..Status::default() };
        let local =
            Local { status, successes: HashMap::new(), changed: true, rewrite_at: Instant::now(), roll_call: 0 };
        Self { name: name.into(), metrics: metrics::get().destination(name), bus, survey, local: Mutex::new(local) }
    }

    fn local(&self) -> MutexGuard<'_, Local> {
        self.local.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn delivered(&self, account: &str) {
        self.metrics.delivered.inc();
        let (mut local, now) = (self.local(), self.bus.state.now());
        (local.status.last_success, local.changed) = (Some(now), true);
        local.status.failing.remove(account);
        local.successes.insert(account.to_owned(), now);
    }

    pub fn failed(&self, account: &str, event: &str, cause: &str) {
        self.metrics.failed.inc();
        let (mut local, time) = (self.local(), self.bus.state.now());
        (local.status.last_failure, local.status.last_error, local.changed) = (Some(time), Some(cause.into()), true);
        local.successes.remove(account);
        local.status.failing.insert(account.into(), AccountFailure { time, event: event.into(), error: cause.into() });
    }

    pub fn set_off(&self, cause: Option<String>) {
        self.metrics.up.set(cause.is_none().into());
        let mut local = self.local();
        // Losing the consumer may have cut a write short, so attaching always counts as a change.
        local.changed |= cause.is_none() || local.status.off != cause;
        local.status.off = cause;
    }

    pub fn set_backlog(&self, Backlog { events, oldest }: Backlog) {
        self.metrics.backlog.set(events.cast_signed());
        let age = oldest.map(|time| self.bus.state.now().after(time)).unwrap_or_default();
        self.metrics.backlog_age.set(age.as_secs().cast_signed());
        let mut local = self.local();
        local.changed |= (local.status.backlog, local.status.oldest) != (events, oldest);
        (local.status.backlog, local.status.oldest) = (events, oldest);
    }

    /// Whether [`Self::store`] has anything to write.
    pub fn is_due(&self) -> bool {
        let local = self.local();
        local.changed || Instant::now() >= local.rewrite_at || local.roll_call != self.roll_call()
    }

    fn roll_call(&self) -> u64 {
        self.survey.borrow().control(&self.name).map_or(0, |control| control.roll_call)
    }

    pub async fn store(&self) {
        let is_paused = self.survey.borrow().control(&self.name).is_some_and(|control| control.paused.is_some());
        self.metrics.paused.set(is_paused.into());
        if self.is_due()
            && let Err(cause) = self.merge_and_store().await
        {
            self.local().changed = true;
            tracing::debug!(destination = self.name, %cause, "cannot store the status");
        }
    }

    pub async fn mark_removed(&self) {
        {
            let mut local = self.local();
            (local.status.removed, local.changed) = (true, true);
        }
        self.store().await;
    }

    /// Keeps what an earlier or another worker saw, where that is later.
    async fn merge_and_store(&self) -> Result<(), BusError> {
        let stored = self.bus.state.status(&self.name).await?.unwrap_or_default();
        let (mut status, successes) = {
            let mut local = self.local();
            local.rewrite_at = Instant::now() + Duration::from_secs(fastrand::u64(REWRITE_SECS));
            (local.changed, local.roll_call) = (false, self.roll_call());
            let failing = std::mem::take(&mut local.status.failing);
            (Status { failing, ..local.status.clone() }, std::mem::take(&mut local.successes))
        };
        if status.subject.is_empty() {
            (status.subject, status.origin) = (stored.subject, stored.origin);
        }
        status.last_success = status.last_success.max(stored.last_success);
        if stored.last_failure > status.last_failure {
            (status.last_failure, status.last_error) = (stored.last_failure, stored.last_error);
        }
        // With no backlog an account has nothing left to fail, and may never have a success to show it.
        let is_current = |failure: &AccountFailure| status.backlog > 0 || Some(failure.time) > status.last_success;
        for (account, failure) in stored.failing {
            if is_current(&failure) && successes.get(&account).is_none_or(|success| *success < failure.time) {
                status.failing.entry(account).or_insert(failure);
            }
        }
        status.failing.retain(|account, _| !self.bus.accounts.is_removed(account));
        while status.failing.len() > MAX_FAILING_ACCOUNTS {
            status.failing.pop_last();
        }
        status.updated = self.bus.state.now();
        self.bus.state.put_status(&status).await
    }
}
