//! The periodic tasks. To add one, write its function and give it a line here.

mod accounts;
pub mod health;
mod problems;
mod records;
mod runner;

use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::ops::Ops;
pub use problems::Alerts;
use runner::Runner;

const SECOND: Duration = Duration::from_secs(1);

/// Those that read many events run on the thread of `queries`, so that no webhook waits for them.
pub fn start(ops: &Ops, alerts: Option<Alerts>, tasks: &mut JoinSet<()>, queries: &Handle) {
    let mut run = Runner { ops, tasks, thread: Handle::current() };
    if let Some(alerts) = alerts {
        alerts.start(&mut run, queries);
    }
    run.every(SECOND / 2, "the stored accounts are not up to date", |ops, state| accounts::sync(ops, state).boxed());
    run.every(Duration::ZERO, "health cannot be checked", |ops, ()| health::watch(ops).boxed());
    run.every(SECOND, "the connection cannot be checked", |ops, ()| health::reconnect(ops).boxed());
    run.every(2 * SECOND, "the stores cannot be counted", |ops, ()| health::count_stores(ops).boxed());
    run.every(5 * SECOND, "the overview's hourly counts cannot be stored", |ops, ()| {
        records::count_activity(ops).boxed()
    });
    if ops.dispatcher.is_none() {
        return;
    }
    run.every(SECOND, "the uptime cannot be stored", |ops, failure| health::keep_uptime(ops, failure).boxed());
    run.every(SECOND, "what each account holds cannot be counted, so no quota holds", |ops, ()| {
        accounts::read_usage(ops).boxed()
    });
    run.every(SECOND, "the accounts' activity cannot be stored", |ops, ()| accounts::save_last_seen(ops).boxed());
    run.every(2 * SECOND, "delivered events cannot be evicted, so they take up room", |ops, ()| {
        records::make_room(ops).boxed()
    });
    run.every(5 * SECOND, "which subjects have had live events cannot be recorded", |ops, ()| {
        records::keep_live_marks(ops).boxed()
    });
    run.every(3 * SECOND, "failing look-ups cannot be counted", |ops, ()| accounts::count_lookups(ops).boxed());

    run.thread = queries.clone();
    run.every(5 * SECOND, "stored events cannot be entered in the ledger", |ops, state| {
        records::scan(ops, state).boxed()
    });
    run.every(5 * SECOND, "parked events cannot be counted", |ops, ()| records::count_parked(ops).boxed());
    run.every(5 * SECOND, "stored events cannot be indexed, so finding one by its id is slower", |ops, state| {
        records::index(ops, state).boxed()
    });
}
