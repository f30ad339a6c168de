//! Replays and discards as tasks of their own, which run to their end whether or not the browser stays.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::ui::Params;
use crate::ops::Ops;
use crate::ops::action_report::{ActionReport, Fingerprint};
use crate::ops::bulk_action::{BulkAction, Changed};

/// This many runs are remembered, and any more that still run.
const KEPT: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verb {
    pub path: &'static str,
    pub name: &'static str,
    pub done: &'static str,
}

pub const REPLAY: Verb = Verb { path: "/replay", name: "Replay", done: "replayed" };
pub const DISCARD: Verb = Verb { path: "/discard", name: "Discard", done: "discarded" };

pub enum Stage {
    Running(&'static str, u64),
    Done(ActionReport),
    /// It would no longer act on what was counted, so it did nothing.
    Changed,
    Failed(String),
}

#[derive(Clone)]
pub struct Run {
    pub verb: Verb,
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
    pub fn get(&self, ticket: &str) -> Option<Run> {
        self.0.lock().iter().find(|run| run.params.text("ticket") == ticket).cloned()
    }

    /// Starts the action, unless its ticket has started one already.
    pub fn start(&self, ops: Ops, bulk: BulkAction, counted: Fingerprint, verb: Verb, params: Params) -> Run {
        let mut all = self.0.lock();
        if let Some(run) = all.iter().find(|run| run.params.text("ticket") == params.text("ticket")) {
            return run.clone();
        }
        if all.len() >= KEPT
            && let Some(oldest) = all.iter().position(|run| !run.stage.borrow().is_running())
        {
            all.remove(oldest);
        }
        let (sender, stage) = watch::channel(Stage::Running("starting", 0));
        let run = Run { verb, params, stage };
        all.push_back(run.clone());
        let task = run.clone();
        tokio::spawn(async move { sender.send_replace(task.carry_out(&ops, &bulk, counted, &sender).await) });
        run
    }
}

impl Run {
    async fn carry_out(&self, ops: &Ops, bulk: &BulkAction, counted: Fingerprint, to: &watch::Sender<Stage>) -> Stage {
        let query = self.params.in_state(self.params.text("state")).link("");
        let filter = query.trim_start_matches('?');
        let what = self.verb.name.to_lowercase();
        tracing::info!(filter, "console {what} started");
        let progress = |step, events| drop(to.send_replace(Stage::Running(step, events)));
        match bulk.run_as_counted(ops, counted, &progress).await {
            Ok(report) if self.verb == DISCARD => {
                tracing::info!(filter, discarded = report.replayed, "console discard finished");
                Stage::Done(report)
            }
            Ok(report) => {
                tracing::info!(filter, replayed = report.replayed, left = report.left, "console replay finished");
                Stage::Done(report)
            }
            Err(error) if error.is::<Changed>() => {
                tracing::info!(filter, "console {what} did nothing, as its events had changed");
                Stage::Changed
            }
            Err(error) => {
                let cause = format!("{error:#}");
                tracing::error!(filter, cause, "console {what} failed");
                Stage::Failed(cause)
            }
        }
    }
}
