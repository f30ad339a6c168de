//! Replays as tasks of their own, which run to their end whether or not the browser stays.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use super::params::Params;
use crate::ops::Ops;
use crate::ops::replay::{Order, Tally};

/// This many replays are remembered, and any more that still run.
const KEPT: usize = 64;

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
