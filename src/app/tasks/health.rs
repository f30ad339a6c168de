//! Keeping the health check, the connection, the uptime and the counts of our stores up to date.

use std::time::Duration;

use super::runner::{Next, Run};
use crate::ops::Ops;
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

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

/// It logs an outage too, since it writes only while the health check finds none.
pub(super) async fn keep_uptime(ops: &Ops, failure: &mut Latest) -> Run {
    let Some(dispatcher) = &ops.dispatcher else { return Ok(Next::Usual) };
    match dispatcher.write_heartbeat().await {
        Err(cause) if failure.is_new(&cause.to_string()) => {
            tracing::error!(%cause, "FOLLOW_WAIT stands still, as its heartbeat cannot be stored");
        }
        Err(_) => {}
        Ok(()) => drop(failure.clear()),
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
