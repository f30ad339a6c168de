//! The tasks for accounts: their stored records, what they hold, their activity and their look-ups.

use std::time::Duration;

use super::runner::{Next, Run};
use crate::bus::BusError;
use crate::dispatch::Dispatcher;
use crate::ops::Ops;
use crate::telemetry::metrics::{self, accounts_label};
use crate::telemetry::throttle::Latest;

const READ_USAGE_EVERY: Duration = Duration::from_secs(1);
const BETWEEN_READINGS: Duration = Duration::from_millis(20);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// Saving waits this long for each account that it had news of, up to [`MAX_SAVE_REST`].
const SAVE_REST: Duration = Duration::from_millis(20);
const MAX_SAVE_REST: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Syncing {
    has_sought_missing: bool,
    trouble: Latest,
}

pub async fn sync(ops: &Ops, state: &mut Syncing) -> Run {
    let accounts = &ops.bus.accounts;
    // Only a router needs every account's secrets.
    let is_router = ops.dispatcher.is_some();
    let pass = async {
        accounts.sync().await?;
        if is_router && accounts.has_records() {
            accounts.store.ensure().await?;
        }
        accounts.record_files().await?;
        if is_router && !state.has_sought_missing {
            let files = ops.bus.last_seen.files().await;
            state.has_sought_missing = !files.as_ref().is_err_and(BusError::is_outage);
            accounts.record_missing(files.unwrap_or_default()).await?;
        }
        Ok(Next::Usual)
    };
    let result = pass.await;
    let unreadable = accounts.trouble().filter(|_| is_router);
    match &unreadable {
        Some(cause) if state.trouble.is_new(cause) => tracing::error!(cause, "stored accounts are off"),
        None if state.trouble.clear() => tracing::info!("every stored account can be read again"),
        _ => {}
    }
    let has_failed = result.is_err() && ops.bus.health.status().is_ok();
    metrics::get().accounts_failing.set((unreadable.is_some() || has_failed).into());
    result
}

pub async fn read_usage(ops: &Ops) -> Run {
    let bus = &ops.bus;
    let mut is_whole = true;
    if bus.accounts.has_named() {
        if !bus.settings.park_for.is_zero() {
            // Its limit must be known before the first event is parked. The health check reports a failure.
            let _ = bus.parked.ensure().await;
        }
        let result = bus.usage.read().await;
        metrics::get().usage_failing.set(result.as_ref().is_err_and(|error| !error.is_outage()).into());
        is_whole = result?;
    }
    tokio::time::sleep(BETWEEN_READINGS).await;
    if is_whole {
        let _ = tokio::time::timeout(READ_USAGE_EVERY, bus.usage.due()).await;
    }
    Ok(Next::After(Duration::ZERO))
}

pub async fn save_last_seen(ops: &Ops) -> Run {
    tokio::time::sleep(SAVE_EVERY).await;
    let saved = ops.bus.last_seen.save().await;
    // The plain router may not be allowed to.
    let saved = saved.inspect_err(|cause| tracing::debug!(%cause, "cannot store the accounts' activity"));
    let rest =
        if ops.bus.accounts.has_named() { SAVE_REST * saved.unwrap_or(0).min(1000) as u32 } else { MAX_SAVE_REST };
    Ok(Next::After(rest.min(MAX_SAVE_REST).saturating_sub(SAVE_EVERY)))
}

pub async fn count_lookups(ops: &Ops) -> Run {
    let may_look_up = |dispatcher: &&Dispatcher| dispatcher.stripe.settings.lookups != Some(false);
    let Some(dispatcher) = ops.dispatcher.as_deref().filter(may_look_up) else { return Ok(Next::Usual) };
    let failures = if dispatcher.has_lookups() { ops.bus.lookups.failures().await? } else { Default::default() };
    for is_default in [true, false] {
        let count = failures.current.iter().filter(|failure| failure.account.is_default() == is_default).count();
        metrics::get().lookups_failing.get_or_create(&accounts_label(is_default)).set(count as i64);
    }
    ops.bus.lookups.delete_outdated(&failures).await.map(|()| Next::Usual)
}
