//! The tasks for what is stored: the ledger's scan and the sweep, making room, the index, and the counts.

use std::time::{Duration, Instant};

use super::runner::{Next, Run, rest_after};
use crate::bus::BusError;
use crate::clock::DAY;
use crate::dispatch::entries;
use crate::ops::query::State;
use crate::ops::query::index::Indexer;
use crate::ops::recover::Recovery;
use crate::ops::{Ops, activity};
use crate::routing::Reason;
use crate::telemetry::metrics;

const MAKE_ROOM_EVERY: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_millis(100);
/// Events have stopped arriving once there has been none for this long.
const QUIET: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Scanning {
    is_migrated: bool,
    /// When all bodies were last swept, and on which connection. A new one may be to a server that was killed.
    swept: Option<(Instant, u64)>,
}

pub async fn scan(ops: &Ops, state: &mut Scanning) -> Run {
    let Ok(recovery) = ops.recovery() else { return Ok(Next::Usual) };
    // A request that was lost with its connection would hold events back until it timed out.
    let result = tokio::select! {
        result = pass(ops, &recovery, state) => result,
        () = ops.bus.nats.disconnected() => Err(BusError::Timeout),
    };
    if result.as_ref().is_err_and(BusError::is_outage) {
        return Ok(Next::After(RETRY));
    }
    // A scan that NATS refuses must not keep webhooks out for good.
    recovery.dispatcher.set_caught_up(true);
    metrics::get().import_failing.set(result.is_err().into());
    result.map(|()| Next::Usual)
}

async fn pass(ops: &Ops, recovery: &Recovery, state: &mut Scanning) -> Result<(), BusError> {
    let bus = &ops.bus;
    if !state.is_migrated {
        entries::migrate(bus).await?;
        state.is_migrated = true;
    }
    if bus.settings.has_ledger() {
        bus.ledger.ensure().await?;
        let Some(info) = bus.ledger.info().await? else { return Ok(()) };
        if bus.health.status().is_err() {
            // The health check may not have found the routes' streams yet. Any other failure is for it to report.
            let table = recovery.dispatcher.routes.load_full();
            let covered = bus.streams.cover(&Vec::from_iter(table.subjects())).await;
            covered.map(drop).or_else(|error| if error.is_outage() { Err(error) } else { Ok(()) })?;
        }
        // Routed messages come first: format 1 could leave an event both routed and parked.
        recovery.import_routed(&info).await?;
        recovery.dispatcher.set_caught_up(true);
        recovery.sweep_parked(&info).await?;
    }
    recovery.dispatcher.set_caught_up(true);
    if bus.settings.is_plain() {
        return Ok(());
    }
    let erasures = ops.remover.finish_erasures().await;
    let connection = bus.nats.connection();
    if state.swept.is_none_or(|(when, on)| when.elapsed() > SWEEP_EVERY || on != connection) {
        ops.remover.sweep(&[State::Parked, State::Dead]).await?;
        state.swept = Some((Instant::now(), connection));
    }
    erasures
}

pub async fn keep_live_marks(ops: &Ops) -> Run {
    let bus = &ops.bus;
    if bus.health.status().is_err() {
        return Ok(Next::After(RETRY));
    }
    if !bus.settings.is_plain() {
        for stream in bus.streams.in_use() {
            bus.modes.mark_earlier(&stream).await?;
        }
        bus.modes.renew_marks().await?;
    }
    Ok(Next::After(DAY))
}

pub async fn make_room(ops: &Ops) -> Run {
    let eviction = &ops.bus.streams.eviction;
    let started = Instant::now();
    match eviction.make_room(ops.bus.usage.capacity.storage_per_replica(false)).await? {
        0 => tokio::time::sleep(started.elapsed()).await,
        bytes => tracing::info!(bytes, "evicted delivered events to make room"),
    }
    let _ = tokio::time::timeout(MAKE_ROOM_EVERY, eviction.due()).await;
    Ok(Next::After(Duration::ZERO))
}

pub async fn count_activity(ops: &Ops) -> Run {
    activity::record(&ops.bus.state).await.map(|()| Next::Usual)
}

pub async fn count_parked(ops: &Ops) -> Run {
    let groups = ops.parked_counts.count().await?;
    for reason in Reason::ALL {
        let events = groups.count(|group| group.attention && group.reason == reason);
        metrics::get().parked_attention.get_or_create(&[("reason", reason.name())]).set(events.cast_signed());
    }
    Ok(Next::Rested)
}

pub async fn index(ops: &Ops, state: &mut Option<(Indexer, Instant)>) -> Run {
    // A stream may keep its events for longer than the index lasts, so each day starts from the oldest again.
    state.take_if(|(_, begun)| begun.elapsed() > DAY);
    let (indexer, _) = state.get_or_insert_with(|| (Indexer::default(), Instant::now()));
    let mut routed = metrics::get().routed.get();
    let mut last_event = Instant::now();
    for source in ops.query.indexed_sources().await? {
        let mut started = Instant::now();
        while indexer.step(&ops.query, &source).await? {
            if metrics::get().routed.get() > routed {
                routed = metrics::get().routed.get();
                last_event = Instant::now();
            }
            if last_event.elapsed() < QUIET {
                tokio::time::sleep(rest_after(started.elapsed())).await;
            }
            started = Instant::now();
        }
    }
    Ok(Next::Usual)
}
