//! Keeping the routes in step with their file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use crate::config::fault::Faults;
use crate::config::nats::NatsSettings;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::config::stripe::StripeSettings;
use crate::dispatch::{self, Dispatcher};
use crate::ops::Ops;
use crate::ops::action_report::ActionReport;
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::Filter;
use crate::ownership::SESSION_LIFETIME;
use crate::routing::Table;
use crate::telemetry::metrics;
use crate::text::{count, some_of};

pub struct LiveRoutes {
    file: PathBuf,
    reloader: Reloader,
}

impl LiveRoutes {
    pub fn open(target: Target, nats: &NatsSettings, stripe: &StripeSettings) -> anyhow::Result<(Self, Table)> {
        let file = target.path().to_owned();
        let (reloader, changes) = Reloader::open(target)?;
        let table = read_table(&file, changes, nats, stripe)?;
        tracing::info!(file = %file.display(), routes = table.routes.len(), "routes loaded");
        metrics::get().reloaded("routes", true);
        Ok((Self { file, reloader }, table))
    }

    pub async fn run(mut self, ops: Ops, dispatcher: Arc<Dispatcher>, queries: Handle) {
        let mut _counting = None;
        loop {
            let changes = self.reloader.changed().await;
            let file = self.file.clone();
            let target = dispatcher.clone();
            // A large file takes a second to read, compare and drop, which requests must not wait for.
            let reload = tokio::task::spawn_blocking(move || {
                let table = Arc::new(read_table(&file, changes?, &target.bus.settings, &target.stripe.settings)?);
                let differences = table.changes_from(&target.routes.load_full());
                drop(target.routes.swap(table.clone()));
                Ok::<_, Faults>((table.routes.len(), differences))
            });
            let Ok(result) = reload.await else { return };
            metrics::get().reloaded("routes", result.is_ok());
            match result {
                Ok((routes, differences)) => {
                    let changes = if differences.is_empty() { "none".into() } else { some_of(&differences, 20) };
                    tracing::info!(file = %self.file.display(), routes, changes, "routes reloaded");
                    if !differences.is_empty() {
                        _counting = Some(AbortOnDropHandle::new(queries.spawn(count_routable(ops.clone()))));
                    }
                }
                Err(faults) => faults.log("routes not reloaded: keeping the last good ones"),
            }
        }
    }
}

fn read_table(
    file: &Path,
    mut changes: Vec<Change>,
    nats: &NatsSettings,
    stripe: &StripeSettings,
) -> Result<Table, Faults> {
    let content = changes.pop().and_then(|change| change.content).unwrap_or_else(|| Err("the file is missing".into()));
    let table = Table::parse(file, &content)?;
    dispatch::check_settings(&table, nats)
        .and_then(|()| dispatch::check_hand_over(&table, stripe))
        .map_err(|cause| Faults::whole_file(file, cause))?;
    for (line, advice) in table.advice().into_iter().take(20) {
        tracing::warn!(file = %file.display(), line, "{advice}");
    }
    if table.has_timed_waits() && nats.park_for <= SESSION_LIFETIME {
        tracing::warn!(
            "set PARK_FOR above 25h: a payment can wait that long for its Checkout Session, and would expire first"
        );
    }
    Ok(table)
}

/// New routes release nothing by themselves, since the site may have handled those events some other way.
async fn count_routable(ops: Ops) {
    let mut report = ActionReport::new(true);
    match ops.replayer(&Filter::default(), &mut report, NO_PROGRESS).parked().await {
        Ok(()) if report.replayed == 0 => {}
        Ok(()) => tracing::warn!(
            routable = report.replayed,
            "{} now {} a route: run `stripe-router replay --parked` to send them",
            count(report.replayed, "parked event"),
            if report.replayed == 1 { "has" } else { "have" }
        ),
        Err(cause) => {
            tracing::warn!(cause = %cause.root_cause(), "cannot count the parked events that now have a route")
        }
    }
}
