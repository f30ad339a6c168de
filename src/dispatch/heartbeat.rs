//! Writing the heartbeats from which every router reads the same `FOLLOW_WAIT`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Dispatcher;
use super::objects::read_uptime;
use crate::bus::BusError;
use crate::bus::records::owners::UPTIME;
use crate::ownership::Heartbeat;
use crate::stripe::account_id::AccountId;
use crate::telemetry::throttle::Latest;

const EVERY: Duration = Duration::from_secs(1);

/// Runs until it is dropped.
pub async fn run(dispatcher: Arc<Dispatcher>) {
    dispatcher.until_caught_up().await;
    let mut problem = Latest::default();
    loop {
        let is_needed = dispatcher.routes.load().has_timed_waits() || dispatcher.has_lookups();
        if is_needed && dispatcher.bus.health.status().is_ok() {
            match beat(&dispatcher).await {
                Err(cause) if problem.is_new(&cause.to_string()) => {
                    tracing::error!(%cause, "FOLLOW_WAIT stands still, as its heartbeat cannot be stored");
                }
                Err(_) => {}
                Ok(()) => drop(problem.clear()),
            }
        }
        tokio::time::sleep(EVERY).await;
    }
}

async fn beat(dispatcher: &Dispatcher) -> Result<(), BusError> {
    let (version, previous) = read_uptime(&dispatcher.bus).await?.unzip();
    let interrupted = dispatcher.interrupted.swap(false, Relaxed);
    let heartbeat = Heartbeat::after(previous, interrupted, dispatcher.looks_up(&AccountId::DEFAULT));
    let written = dispatcher.bus.owners.swap(UPTIME, version.unwrap_or_default(), &heartbeat).await;
    // Another router's heartbeat serves as well, except to tell of a break here.
    dispatcher.interrupted.fetch_or(interrupted && !matches!(written, Ok(Some(_))), Relaxed);
    written.map(drop)
}
