//! The background tasks that catch up with what is stored: the ledger's scan, and the marks of live subjects.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::{Bus, BusError};
use crate::clock::DAY;
use crate::dispatch::{Dispatcher, entries};
use crate::ops::Ops;
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

const EVERY: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub async fn scan(ops: Ops, dispatcher: Arc<Dispatcher>) {
    let mut problem = Latest::default();
    let mut is_migrated = false;
    loop {
        // A request that was lost with its connection would hold events back until it timed out.
        let result = tokio::select! {
            result = pass(&ops, &dispatcher, &mut is_migrated) => result,
            () = ops.bus.disconnected() => Err(BusError::Timeout),
        };
        let is_outage = result.as_ref().is_err_and(BusError::is_outage);
        if !is_outage {
            // A scan that NATS refuses must not keep webhooks out for good.
            dispatcher.set_caught_up(true);
            metrics::get().import_failing.set(result.is_err().into());
        }
        match result {
            Err(cause) if !is_outage && problem.is_new(&cause.to_string()) => {
                tracing::error!(%cause, "stored events cannot be entered in the ledger");
            }
            Err(_) => {}
            Ok(()) => drop(problem.clear()),
        }
        tokio::time::sleep(if is_outage { RETRY } else { EVERY }).await;
    }
}

/// Runs until it is dropped.
pub async fn keep_live_marks(bus: Arc<Bus>) {
    let mut problem = Latest::default();
    while !bus.settings.is_plain() {
        if bus.healthy().is_err() {
            tokio::time::sleep(RETRY).await;
            continue;
        }
        let marked = async {
            for stream in bus.streams.in_use() {
                bus.mark_earlier(&stream).await?;
            }
            bus.renew_marks().await
        };
        let result = marked.await;
        match &result {
            Err(cause) if !cause.is_outage() && problem.is_new(&cause.to_string()) => {
                tracing::error!(%cause, "which subjects have had live events cannot be recorded");
            }
            Err(_) => {}
            Ok(()) => drop(problem.clear()),
        }
        tokio::time::sleep(if result.is_ok() { DAY } else { EVERY }).await;
    }
}

async fn pass(ops: &Ops, dispatcher: &Dispatcher, is_migrated: &mut bool) -> Result<(), BusError> {
    let ledger = &ops.bus.ledger;
    if !*is_migrated {
        entries::migrate(&ops.bus).await?;
        *is_migrated = true;
    }
    if !ops.bus.settings.has_ledger() {
        return Ok(());
    }
    ledger.ensure().await?;
    let Some(info) = ledger.info().await? else { return Ok(()) };
    if ops.bus.healthy().is_err() {
        // The health check may not have found the routes' streams yet. Any other failure is for it to report.
        let table = dispatcher.routes.load_full();
        let covered = ops.bus.streams.cover(&Vec::from_iter(table.subjects())).await;
        covered.map(drop).or_else(|error| if error.is_outage() { Err(error) } else { Ok(()) })?;
    }
    // Routed messages come first: format 1 could leave an event both routed and parked.
    ops.import_routed(&info).await?;
    dispatcher.set_caught_up(true);
    ops.sweep_parked(&info).await
}
