//! The deployment's problems as checks, and how far asking Stripe has come where it has none.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::check::{Check, State};
use crate::bus::{Bus, BusError};
use crate::config::stripe::StripeSettings;
use crate::ops::Ops;
use crate::ops::problems::{Asking, Kind, Problem, Problems, Severity, View};
use crate::routing::Table;
use crate::stripe::account_id::{AccountId, name_in};

const PATIENCE: Duration = Duration::from_secs(120);
const AT_ONCE: usize = 16;

pub async fn check_problems(ops: &Ops, table: Option<&Table>, settings: &StripeSettings) -> (Vec<Check>, Vec<Problem>) {
    let bus = &ops.bus;
    // A running process keeps this count up to date. If it fails here, the list says so.
    let _ = ops.parked_counts.count().await;
    let asking = asking(bus, settings).await.ok();
    let health = bus.nats.connected().map_err(|cause| cause.to_string());
    let problems = ops.monitor.problems_from(View { health, table, asking: asking.clone(), patience: PATIENCE }).await;
    let mut checks: Vec<Check> = problems.all.iter().map(check).collect();
    if bus.nats.connected().is_err() {
        // The check `nats` has said so, with more to go on.
        checks = vec![State::Skipped.of("problems", "NATS cannot be reached")];
    } else if checks.is_empty() {
        checks.push(State::Ok.of("problems", "there is none"));
    }
    checks.extend(asking.iter().filter(|_| problems.is_whole).flat_map(|asking| progress(asking, &problems)));
    (checks, problems.all)
}

async fn asking(bus: &Bus, settings: &StripeSettings) -> Result<Asking, BusError> {
    let accounts = bus.accounts.all();
    let ids = accounts.values().filter(|account| account.is_reconciled(settings)).map(|account| account.id.clone());
    let read = async |id: AccountId| bus.state.reconciled(&id).await.map(|record| (id, record));
    let reconciled: BTreeMap<_, _> = stream::iter(ids).map(read).buffer_unordered(AT_ONCE).try_collect().await?;
    let looks_up = settings.lookups.unwrap_or_else(|| accounts.values().any(|account| account.is_looked_up(settings)));
    Ok(Asking { settings: settings.clone(), looks_up, reconciled })
}

fn check(problem: &Problem) -> Check {
    let Problem { kind, title, cause, since, remedy, .. } = problem;
    let state = if kind.severity() == Severity::Fault { State::Fault } else { State::Warning };
    let message = format!("{title}, since {since}: {cause}. {remedy} See docs/runbook.md#{}", kind.anchor());
    state.of(kind.name(), message)
}

fn progress(asking: &Asking, problems: &Problems) -> Vec<Check> {
    let is_fine = asking.looks_up && problems.of_kind(Kind::LookupsFailing).next().is_none();
    let mut checks = Vec::from_iter(is_fine.then(|| State::Ok.of("lookups", "none is failing")));
    for (id, record) in &asking.reconciled {
        let name = format!("reconciling {}", name_in(id));
        checks.extend(record.active().next().is_none().then(|| State::Skipped.of(&name, "no router has begun yet")));
        for (list, progress) in record.active() {
            let mut troubles =
                problems.of_kind(Kind::ReconcilingFailing).chain(problems.of_kind(Kind::ReconcilingBehind));
            if !troubles.any(|problem| problem.account.as_deref() == Some(id.as_str()) && problem.subject == *list) {
                let message = format!("{list}: checked up to {}; {} recovered", progress.checked, progress.recovered);
                checks.push(State::Ok.of(&name, message));
            }
        }
    }
    checks
}
