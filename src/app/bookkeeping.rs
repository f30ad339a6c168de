//! Background work on what is stored: making room, the index of ids, the count of parked events and the hourly counts.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use crate::bus::BusError;
use crate::clock::DAY;
use crate::ops::Ops;
use crate::ops::query::index::Indexer;
use crate::routing::Reason;
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

const EVERY: Duration = Duration::from_secs(5);
const MAKE_ROOM_EVERY: Duration = Duration::from_secs(2);
/// While events are arriving, a task rests this many times as long as it has worked.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// Events have stopped arriving once there has been none for this long.
const QUIET: Duration = Duration::from_millis(250);

pub fn start(ops: &Ops, background: &mut JoinSet<()>) {
    background.spawn(record_activity(ops.clone()));
    if ops.dispatcher.is_some() {
        background.spawn(make_room(ops.clone()));
        background.spawn(count_parked(ops.clone()));
        background.spawn(index(ops.clone()));
    }
}

/// Logs a failure once. The health check reports an outage.
fn report(problem: &mut Latest, what: &str, result: Result<(), BusError>) {
    match result {
        Err(cause) if !cause.is_outage() && problem.is_new(&cause.to_string()) => tracing::warn!(%cause, "{what}"),
        Err(_) => {}
        Ok(()) => drop(problem.clear()),
    }
}

async fn record_activity(ops: Ops) {
    let mut problem = Latest::default();
    loop {
        tokio::time::sleep(EVERY).await;
        report(&mut problem, "the overview's hourly counts cannot be stored", ops.record_activity().await);
    }
}

async fn make_room(ops: Ops) {
    let mut problem = Latest::default();
    loop {
        let started = Instant::now();
        let freed = ops.bus.make_room().await;
        match freed {
            Ok(bytes @ 1..) => tracing::info!(bytes, "evicted delivered events to make room"),
            _ => tokio::time::sleep(started.elapsed()).await,
        }
        report(&mut problem, "delivered events cannot be evicted, so they take up room", freed.map(drop));
        let _ = tokio::time::timeout(MAKE_ROOM_EVERY, ops.bus.streams.eviction.due()).await;
    }
}

async fn count_parked(ops: Ops) {
    let mut problem = Latest::default();
    loop {
        let started = Instant::now();
        let counted = ops.parked_counts.count(&ops.bus).await.map(|counted| {
            for reason in Reason::ALL {
                let events = counted.groups.count(|group| group.attention && group.reason == reason);
                metrics::get().parked_attention.get_or_create(&[("reason", reason.name())]).set(events.cast_signed());
            }
        });
        let rest = if counted.is_ok() { (started.elapsed() * REST).clamp(EVERY, LONGEST_REST) } else { EVERY };
        report(&mut problem, "parked events cannot be counted", counted);
        tokio::time::sleep(rest).await;
    }
}

async fn index(ops: Ops) {
    let mut problem = Latest::default();
    loop {
        // A stream may keep its events for longer than the index lasts, so each day starts from the oldest again.
        let mut indexer = Indexer::default();
        let started = Instant::now();
        while started.elapsed() < DAY {
            tokio::time::sleep(EVERY).await;
            let indexed = catch_up(&ops, &mut indexer).await;
            report(&mut problem, "stored events cannot be indexed, so finding one by its id is slower", indexed);
        }
    }
}

async fn catch_up(ops: &Ops, indexer: &mut Indexer) -> Result<(), BusError> {
    let mut routed = metrics::get().routed.get();
    let mut last_event = Instant::now();
    for source in ops.indexed_sources().await? {
        let mut started = Instant::now();
        while indexer.step(ops, &source).await? {
            if metrics::get().routed.get() > routed {
                (routed, last_event) = (metrics::get().routed.get(), Instant::now());
            }
            if last_event.elapsed() < QUIET {
                tokio::time::sleep((started.elapsed() * REST).min(LONGEST_REST)).await;
            }
            started = Instant::now();
        }
    }
    Ok(())
}
