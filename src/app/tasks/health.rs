//! Keeping the health check, the connection, the uptime and the counts of our stores up to date.

use std::time::Duration;

use super::runner::{Next, Run};
use crate::ops::Ops;
use crate::telemetry::metrics;

const CHECK_EVERY: Duration = Duration::from_secs(1);
const RECONNECT_AFTER: Duration = Duration::from_secs(5);

pub async fn check(ops: &Ops) {
    let table = ops.query.table();
    let subjects: Vec<&str> = table.iter().flat_map(|table| table.subjects()).collect();
    ops.bus.health.check(&subjects, table.as_ref().is_some_and(|table| table.follows())).await;
}

/// It waits first, since the first check is part of starting.
pub(super) async fn watch(ops: &Ops) -> Run {
    tokio::time::sleep(if ops.bus.health.status().is_ok() { CHECK_EVERY } else { CHECK_EVERY / 4 }).await;
    check(ops).await;
    Ok(Next::Usual)
}

pub(super) async fn reconnect(ops: &Ops) -> Run {
    let health = &ops.bus.health;
    if health.status().is_ok() {
        return Ok(Next::Usual);
    }
    tokio::time::sleep(RECONNECT_AFTER).await;
    if health.status().is_err() {
        health.reconnect_if_cut_off().await;
    }
    Ok(Next::After(Duration::ZERO))
}

pub(super) async fn keep_uptime(ops: &Ops) -> Run {
    if let Some(dispatcher) = &ops.dispatcher {
        dispatcher.write_heartbeat().await?;
    }
    Ok(Next::Usual)
}

/// The plain router may not be allowed to, and for any other the health check reports a failure.
pub(super) async fn count_stores(ops: &Ops) -> Run {
    let counts = [ops.bus.parked.count().await, ops.bus.letters.count_dead().await];
    for (count, gauge) in counts.into_iter().zip([&metrics::get().parked, &metrics::get().dead]) {
        if let Ok(count) = count {
            gauge.set(count.cast_signed());
        }
    }
    Ok(Next::Usual)
}
