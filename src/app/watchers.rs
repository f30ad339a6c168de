//! The tasks that keep the health check and the counts of our stores up to date.

use std::time::Duration;

use crate::ops::Ops;
use crate::telemetry::metrics;

const HEALTH_EVERY: Duration = Duration::from_secs(1);
const RECONNECT_EVERY: Duration = Duration::from_secs(5);
const COUNT_EVERY: Duration = Duration::from_secs(2);

pub async fn check_health(ops: &Ops) {
    let table = ops.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full());
    let subjects: Vec<&str> = table.iter().flat_map(|table| table.subjects()).collect();
    ops.bus.check_health(&subjects, table.as_ref().is_some_and(|table| table.follows())).await;
}

pub async fn watch_health(ops: Ops) {
    loop {
        tokio::time::sleep(if ops.bus.healthy().is_ok() { HEALTH_EVERY } else { HEALTH_EVERY / 4 }).await;
        check_health(&ops).await;
    }
}

pub async fn watch_connection(ops: Ops) {
    loop {
        let was_healthy = ops.bus.healthy().is_ok();
        tokio::time::sleep(RECONNECT_EVERY).await;
        if !was_healthy && ops.bus.healthy().is_err() {
            ops.bus.reconnect_if_cut_off().await;
        }
    }
}

/// Counts parked events and dead letters.
pub async fn watch_stores(ops: Ops) {
    let bus = &ops.bus;
    loop {
        let counts = [bus.parked.count().await, bus.letters.count_dead().await];
        for (count, gauge) in counts.into_iter().zip([&metrics::get().parked, &metrics::get().dead]) {
            if let Ok(count) = count {
                gauge.set(count.cast_signed());
            }
        }
        tokio::time::sleep(COUNT_EVERY).await;
    }
}
