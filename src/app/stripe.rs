//! The background tasks of asking Stripe: starting each account's pass of reconciling, and keeping the gauges.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval};

use crate::bus::Bus;
use crate::bus::records::reconciled::Reconciled;
use crate::clock::{Time, rough};
use crate::dispatch::Dispatcher;
use crate::ops::doctor;
use crate::ops::recover::Recovery;
use crate::ops::recover::reconcile::lease_time;
use crate::stripe::account_id::AccountId;
use crate::stripe::accounts::{Account, AccountSource};
use crate::telemetry::metrics::{self, accounts_label};
use crate::telemetry::throttle::Throttle;

const TICK: Duration = Duration::from_secs(1);
const SET_CLOCK_EVERY: Duration = Duration::from_secs(600);
/// Accounts whose passes run side by side.
const AT_ONCE: usize = 8;

/// An account that is reconciled.
struct Schedule {
    /// When this process first saw it.
    noticed: Instant,
    /// When to look at its record again. None while that is being done.
    due: Option<Instant>,
}

/// Starts what the settings turn on.
pub fn start(recovery: Recovery, background: &mut JoinSet<()>) {
    let dispatcher = &recovery.dispatcher;
    let settings = &dispatcher.stripe.settings;
    for (_, advice) in doctor::settings_advice(settings, &dispatcher.routes.load(), &dispatcher.bus.accounts.all()).0 {
        tracing::warn!("{advice}");
    }
    if let Some(every) = settings.reconcile_every {
        background.spawn(reconcile(recovery, every));
    }
}

async fn reconcile(recovery: Recovery, every: Duration) {
    let dispatcher = &recovery.dispatcher;
    let bus = &dispatcher.bus;
    let mut schedules = HashMap::<AccountId, Schedule>::new();
    let mut running = FuturesUnordered::new();
    let mut ticks = interval(TICK);
    let mut clock_set = None::<Instant>;
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some((account, wait)) = running.next() => {
                schedules.entry(account).and_modify(|schedule| schedule.due = Some(Instant::now() + wait));
            }
            _ = ticks.tick() => {
                keep_accounts(dispatcher, &mut schedules);
                set_gauges(dispatcher, &schedules);
            }
        }
        if schedules.is_empty() || !dispatcher.is_caught_up() || bus.health.status().is_err() {
            continue;
        }
        if running.is_empty() && clock_set.is_none_or(|set| set.elapsed() > SET_CLOCK_EVERY) {
            clock_set = bus.state.set_clock().await.ok().map(|()| Instant::now());
        }
        // The platform's own account does not queue behind its tenants.
        let now = Instant::now();
        let due = schedules.iter_mut().filter(|(_, schedule)| schedule.due.is_some_and(|due| due <= now));
        for (id, schedule) in due {
            if let Some(account) = bus.accounts.get(id).filter(|_| running.len() < AT_ONCE || id.is_default()) {
                schedule.due = None;
                running.push(pass(&recovery, account, every, schedule.noticed));
            }
        }
    }
}

fn keep_accounts(dispatcher: &Dispatcher, schedules: &mut HashMap<AccountId, Schedule>) {
    let accounts = &dispatcher.bus.accounts;
    let now = Instant::now();
    let is_reconciled = |account: &Arc<Account>| account.is_reconciled(&dispatcher.stripe.settings);
    schedules.retain(|id, _| accounts.get(id).as_ref().is_some_and(is_reconciled));
    dispatcher.stripe.reconciled().retain(|id, _| schedules.contains_key(id));
    for account in accounts.all().values().filter(|account| is_reconciled(account)) {
        if account.id.is_default() && !schedules.contains_key(&account.id) {
            tracing::info!(every = dispatcher.stripe.settings.reconcile_every.map(rough), "reconciling is on");
        }
        schedules.entry(account.id.clone()).or_insert(Schedule { noticed: now, due: Some(now) });
    }
}

/// Gives the account's id, and when to look at it again.
async fn pass(recovery: &Recovery, account: Arc<Account>, every: Duration, noticed: Instant) -> (AccountId, Duration) {
    static FAILURES: Throttle = Throttle::new();
    let dispatcher = &recovery.dispatcher;
    let Bus { state, accounts, last_seen, .. } = &*dispatcher.bus;
    let soon = lease_time(every) / 6;
    let result = recovery.reconcile(&account, every, state.now().minus(noticed.elapsed())).await;
    // The pass may have written its record after the account's removal deleted it.
    if account.source == AccountSource::Api && accounts.sync().await.is_ok() && accounts.is_removed(&account.id) {
        let _ = last_seen.forget(&account.id).await;
        return (account.id.clone(), every);
    }
    let wait = match result {
        Ok(record) => {
            let next = record.ran.filter(|_| record.lease.is_none()).map(|ran| ran.plus(every).after(state.now()));
            dispatcher.stripe.reconciled().insert(account.id.clone(), record);
            next.unwrap_or(soon)
        }
        Err(error) => {
            let cause = format!("{error:#}");
            FAILURES.run(|suppressed| {
                tracing::error!(account = account.id.as_str(), cause, suppressed, "reconciling failed")
            });
            soon
        }
    };
    (account.id.clone(), wait)
}

fn set_gauges(dispatcher: &Dispatcher, schedules: &HashMap<AccountId, Schedule>) {
    let records = dispatcher.stripe.reconciled();
    let gauges = metrics::get();
    let now = dispatcher.bus.state.now();
    for is_default in [true, false] {
        let mut checked = None::<Time>;
        let mut failing = 0;
        let label = accounts_label(is_default);
        for (id, schedule) in schedules.iter().filter(|(id, _)| id.is_default() == is_default) {
            let lists = || records.get(id).into_iter().flat_map(Reconciled::active).map(|(_, list)| list);
            // An account whose record cannot even be read falls behind too.
            let oldest = lists().map(|list| list.checked).min().unwrap_or(now.minus(schedule.noticed.elapsed()));
            checked = Some(checked.map_or(oldest, |checked| checked.min(oldest)));
            failing += lists().filter(|list| list.trouble().is_some()).count() as i64;
        }
        match checked {
            Some(checked) => drop(gauges.reconcile_checked.get_or_create(&label).set(checked.secs())),
            None => drop(gauges.reconcile_checked.remove(&label)),
        }
        let behind = dispatcher.stripe.settings.reconcile_delay(now.after(checked.unwrap_or(now)));
        gauges.reconcile_behind.get_or_create(&label).set(behind.as_secs().cast_signed());
        gauges.reconcile_failing.get_or_create(&label).set(failing);
    }
}
