//! The background tasks for named accounts: their stored records, what they hold, and their activity.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bus::{Bus, BusError};
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

const SYNC_EVERY: Duration = Duration::from_millis(500);
const READ_USAGE_EVERY: Duration = Duration::from_secs(1);
const BETWEEN_READINGS: Duration = Duration::from_millis(20);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// Saving rests this much longer for each account that it had news of, up to [`MAX_SAVE_REST`].
const SAVE_REST: Duration = Duration::from_millis(20);
const MAX_SAVE_REST: Duration = Duration::from_secs(15);

/// Logs a failure once. The health check reports an outage.
fn report<T>(result: &Result<T, BusError>, problem: &mut Latest, message: &str) {
    match result {
        Err(BusError::Disconnected(_)) => {}
        Err(cause) if problem.is_new(&cause.to_string()) && !cause.is_outage() => tracing::error!(%cause, "{message}"),
        Err(_) => {}
        Ok(_) => drop(problem.clear()),
    }
}

/// `is_router` says that this process needs every account's secrets.
pub async fn watch_accounts(bus: Arc<Bus>, is_router: bool) {
    let accounts = &bus.accounts;
    let mut problem = Latest::default();
    let mut trouble = Latest::default();
    let mut looks_for_missing = is_router;
    loop {
        let pass = async {
            accounts.sync().await?;
            if is_router && accounts.has_records() {
                accounts.store.ensure().await?;
            }
            accounts.record_files().await?;
            if looks_for_missing {
                let files = bus.last_seen.files().await;
                looks_for_missing = files.as_ref().is_err_and(BusError::is_outage);
                accounts.record_missing(files.unwrap_or_default()).await?;
            }
            Ok(())
        };
        let result = pass.await;
        report(&result, &mut problem, "the stored accounts are not up to date");
        let unreadable = accounts.trouble().filter(|_| is_router);
        match &unreadable {
            Some(cause) if trouble.is_new(cause) => tracing::error!(cause, "stored accounts are off"),
            None if trouble.clear() => tracing::info!("every stored account can be read again"),
            _ => {}
        }
        let has_failed = result.is_err() && bus.healthy().is_ok();
        metrics::get().accounts_failing.set((unreadable.is_some() || has_failed).into());
        tokio::time::sleep(SYNC_EVERY).await;
    }
}

pub async fn watch_usage(bus: Arc<Bus>) {
    let mut problem = Latest::default();
    loop {
        let mut is_whole = true;
        if bus.accounts.has_named() {
            if !bus.settings.park_for.is_zero() {
                // Its limit must be known before the first event is parked. `watch_stores` reports a failure.
                let _ = bus.parked.ensure().await;
            }
            let result = bus.read_usage().await;
            report(&result, &mut problem, "what each account holds cannot be counted, so no quota holds");
            metrics::get().usage_failing.set(result.as_ref().is_err_and(|error| !error.is_outage()).into());
            is_whole = result.unwrap_or(true);
        }
        tokio::time::sleep(BETWEEN_READINGS).await;
        if is_whole {
            let _ = tokio::time::timeout(READ_USAGE_EVERY - BETWEEN_READINGS, bus.usage.due()).await;
        }
    }
}

pub async fn save_last_seen(bus: Arc<Bus>) {
    let mut due = Instant::now();
    loop {
        tokio::time::sleep(SAVE_EVERY).await;
        if Instant::now() >= due {
            let saved = bus.save_last_seen().await;
            let accounts = saved.inspect_err(|cause| tracing::debug!(%cause, "cannot store the accounts' activity"));
            let rest = SAVE_REST * accounts.unwrap_or(0).min(1000) as u32;
            due = Instant::now() + if bus.accounts.has_named() { rest.min(MAX_SAVE_REST) } else { MAX_SAVE_REST };
        }
    }
}
