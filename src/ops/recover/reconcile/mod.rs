//! Comparing Stripe's lists of events with the ledger. One router at a time makes an account's pass, under a lease.

mod check;
pub mod lists;
mod window;

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::endpoints::{self, Endpoints};
use super::intake::Intake;
use crate::bus::records::reconciled::{ListProgress, Reconciled};
use crate::clock::Time;
use crate::ops::recover::Recovery;
use crate::ownership::Origin;
use crate::stripe::accounts::Account;
use crate::stripe::api::RETENTION;
use check::Found;
use lists::EventList;
use window::windows;

pub use lists::MAX_NAMED;

/// One router's pass over one account's lists.
struct Pass<'a> {
    intake: Intake<'a>,
    /// Tells its lease from another's.
    id: u64,
    every: Duration,
}

/// How long a pass may show no sign of life before another router takes over.
pub fn lease_time(every: Duration) -> Duration {
    (2 * every).clamp(Duration::from_secs(6), Duration::from_secs(60))
}

impl Recovery {
    /// Makes the account's pass, if one is due and no other router is making it. Gives the record as it is then.
    /// If reconciling is new to the account, it starts at `turned_on`.
    pub async fn reconcile(&self, account: &Account, every: Duration, turned_on: Time) -> anyhow::Result<Reconciled> {
        let dispatcher = &self.dispatcher;
        let now = self.bus.state.now();
        let id = fastrand::u64(..);
        let table = dispatcher.routes.load_full();
        let lists = lists::of(account, &table);
        let begin = |record: &mut Reconciled| {
            if record.ran.is_some_and(|ran| now < ran.plus(every)) || record.lease.is_some_and(|(_, until)| now < until)
            {
                return false;
            }
            let since = if record.lists.is_empty() { turned_on } else { now };
            record.lists.values_mut().for_each(|list| list.idle = true);
            for list in &lists {
                let new = || ListProgress { since, checked: since, ..ListProgress::default() };
                record.lists.entry(list.name()).or_insert_with(new).idle = false;
            }
            record.lease = Some((id, now.plus(lease_time(every))));
            true
        };
        let (record, is_ours) = self.bus.state.change_reconciled(&account.id, begin).await?;
        if !is_ours {
            return Ok(record);
        }
        let endpoints = Endpoints::new(&dispatcher.stripe.client, account, endpoints::contexts(account, &table));
        let origin = Origin::Reconcile;
        let intake = Intake { recovery: self, account, endpoints, origin, dry_run: false, has_ledger: true };
        let pass = Pass { intake, id, every };
        tokio::select! {
            result = pass.run(&lists, &record, now) => result?,
            Err(error) = pass.keep_lease() => return Err(error),
        }
        pass.save(|record| (record.ran, record.lease) = (Some(now), None)).await
    }
}

impl Pass<'_> {
    /// Also renews the lease. It fails if another router has taken over.
    async fn save(&self, change: impl Fn(&mut Reconciled)) -> anyhow::Result<Reconciled> {
        let state = &self.intake.recovery.bus.state;
        let change = |record: &mut Reconciled| {
            let is_ours = record.lease.is_some_and(|(id, _)| id == self.id);
            record.lease = Some((self.id, state.now().plus(lease_time(self.every))));
            change(record);
            is_ours
        };
        let (record, is_ours) = state.change_reconciled(&self.intake.account.id, change).await?;
        ensure!(is_ours, "another router has taken over");
        Ok(record)
    }

    async fn save_list(&self, list: &EventList<'_>, change: impl Fn(&mut ListProgress)) -> anyhow::Result<()> {
        self.save(|record| change(record.lists.entry(list.name()).or_default())).await.map(drop)
    }

    async fn keep_lease(&self) -> anyhow::Result<Infallible> {
        loop {
            tokio::time::sleep(lease_time(self.every) / 3).await;
            self.save(|_| ()).await?;
        }
    }

    /// A list that fails does not hold up the others.
    async fn run(&self, lists: &[EventList<'_>], record: &Reconciled, now: Time) -> anyhow::Result<()> {
        for (list, progress) in lists.iter().filter_map(|list| Some((list, record.lists.get(&list.name())?))) {
            if let Err(error) = self.check_list(list, progress, now).await {
                let account = self.intake.account.id.as_str();
                let cause = format!("{error:#}");
                if progress.error.as_ref() != Some(&cause) {
                    tracing::error!(account, list = list.name(), cause, "reconciling failed");
                }
                self.save_list(list, |progress| progress.error = Some(cause.clone())).await?;
            }
        }
        Ok(())
    }

    async fn check_list(&self, list: &EventList<'_>, progress: &ListProgress, now: Time) -> anyhow::Result<()> {
        let floor = self.floor(progress, now).await?;
        if progress.checked < floor {
            let span = format!("events from {} to {floor} are too old to be checked", progress.checked);
            tracing::error!(account = self.intake.account.id.as_str(), list = list.name(), "reconciling: {span}");
            self.save_list(list, |progress| progress.omission = Some((now, span.clone()))).await?;
        }
        let end = now.minus(self.intake.recovery.dispatcher.stripe.settings.reconcile_lag);
        for window in windows(progress, self.every, floor, end) {
            let mut found = Found::default();
            let result = self.intake.check(list, window, &mut found).await;
            let note = |progress: &mut ListProgress| {
                if found.recovered > 0 {
                    progress.recovered += found.recovered;
                    (progress.last_recovered, progress.versions) = (Some(now), found.versions.clone());
                }
                if let Some(id) = &found.too_large {
                    progress.omission =
                        Some((now, format!("{id} is missing, and too large for NATS: raise max_payload")));
                }
                if result.is_ok() {
                    (progress.checked, progress.error) = (window.until, None);
                }
            };
            self.save_list(list, note).await?;
            result?;
        }
        Ok(())
    }

    /// Before this, Stripe lists no event, or we could not tell one that was delivered from one that is missing.
    async fn floor(&self, progress: &ListProgress, now: Time) -> anyhow::Result<Time> {
        let recovery = self.intake.recovery;
        let ledger = recovery.bus.ledger.info().await?.context("the ledger's stream is missing")?;
        let kept_for = ledger.max_age().unwrap_or(RETENTION).min(RETENTION);
        let listed = now.minus(RETENTION);
        let recorded = now.minus(kept_for - kept_for / 100);
        let wanted = progress.checked.max(listed);
        Ok(if wanted < recorded && recovery.check_memory(wanted).await.is_ok() { wanted } else { recorded })
    }
}
