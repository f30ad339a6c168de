//! Replays as tasks of their own, which run to their end whether or not the browser stays.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use super::page::Shown;
use super::params::{Params, invalid};
use crate::ops::filter::Filter;
use crate::ops::replay::Tally;
use crate::ops::{Ops, Progress};

/// This many replays are remembered, and any more that still run.
const KEPT: usize = 64;

pub enum Target {
    Parked,
    Dead,
    /// An event that is sent again though it may have been delivered.
    Again(String),
}

pub struct Order {
    pub target: Target,
    pub filter: Filter,
}

pub enum Stage {
    Running(&'static str, u64),
    Done(Tally),
    Failed(String),
}

#[derive(Clone)]
pub struct Run {
    pub params: Params,
    pub stage: watch::Receiver<Stage>,
}

#[derive(Default)]
pub struct Runs(Mutex<VecDeque<Run>>);

impl Order {
    pub fn read(params: &Params) -> Shown<Self> {
        let filter = params.filter()?;
        let target = match (params.state.as_str(), &filter.id) {
            ("parked", _) => Target::Parked,
            ("dead", _) => Target::Dead,
            ("", Some(id)) => Target::Again(id.clone()),
            _ => return Err(invalid("state", "expected parked or dead, or else an event's id")),
        };
        Ok(Self { target, filter })
    }

    pub async fn run(&self, ops: &Ops, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<Tally> {
        match &self.target {
            Target::Parked => ops.replay_parked(&self.filter, dry_run, progress).await,
            Target::Dead => ops.replay_dead(&self.filter, dry_run, progress).await,
            Target::Again(id) => ops.replay_id(id, &self.filter, dry_run, progress).await,
        }
    }
}

impl Stage {
    pub fn is_running(&self) -> bool {
        matches!(self, Self::Running(..))
    }
}

impl Runs {
    fn all(&self) -> MutexGuard<'_, VecDeque<Run>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, ticket: &str) -> Option<Run> {
        self.all().iter().find(|run| run.params.ticket == ticket).cloned()
    }

    /// Starts the replay, unless its ticket has started one already.
    pub fn start(&self, ops: Ops, order: Order, params: Params) -> Run {
        let mut all = self.all();
        if let Some(run) = all.iter().find(|run| run.params.ticket == params.ticket) {
            return run.clone();
        }
        if all.len() >= KEPT
            && let Some(oldest) = all.iter().position(|run| !run.stage.borrow().is_running())
        {
            all.remove(oldest);
        }
        let (report, stage) = watch::channel(Stage::Running("starting", 0));
        tokio::spawn(carry_out(ops, order, Params { ticket: String::new(), ..params.clone() }.link(""), report));
        let run = Run { params, stage };
        all.push_back(run.clone());
        run
    }
}

async fn carry_out(ops: Ops, order: Order, query: String, report: watch::Sender<Stage>) {
    let filter = query.trim_start_matches('?');
    tracing::info!(filter, "console replay started");
    let progress = |step, events| drop(report.send_replace(Stage::Running(step, events)));
    report.send_replace(match order.run(&ops, false, &progress).await {
        Ok(tally) => {
            tracing::info!(filter, replayed = tally.replayed, left = tally.left, "console replay finished");
            Stage::Done(tally)
        }
        Err(error) => {
            let cause = format!("{error:#}");
            tracing::error!(filter, cause, "console replay failed");
            Stage::Failed(cause)
        }
    });
}
