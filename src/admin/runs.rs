//! Replays and discards as tasks of their own, which run to their end whether or not the browser stays.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::ui::params::Params;
use crate::ops::Ops;
use crate::ops::action_report::{ActionReport, Fingerprint};
use crate::ops::bulk_action::{BulkAction, Changed};

/// This many runs are remembered, and any more that still run.
const KEPT: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Replay,
    Discard,
}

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

impl Verb {
    pub fn at(path: &str) -> Self {
        if path == Self::Discard.path() { Self::Discard } else { Self::Replay }
    }

    pub fn path(self) -> &'static str {
        if self == Self::Discard { "/discard" } else { "/replay" }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Discard { "Discard" } else { "Replay" }
    }

    pub fn done(self) -> &'static str {
        if self == Self::Discard { "discarded" } else { "replayed" }
    }
}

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
        tokio::spawn(carry_out(ops, bulk, counted, verb, params.in_state(params.text("state")).link(""), sender));
        let run = Run { verb, params, stage };
        all.push_back(run.clone());
        run
    }
}

async fn carry_out(
    ops: Ops,
    bulk: BulkAction,
    counted: Fingerprint,
    verb: Verb,
    query: String,
    sender: watch::Sender<Stage>,
) {
    let filter = query.trim_start_matches('?');
    let what = verb.name().to_lowercase();
    tracing::info!(filter, "console {what} started");
    let progress = |step, events| drop(sender.send_replace(Stage::Running(step, events)));
    sender.send_replace(match bulk.run_as_counted(&ops, counted, &progress).await {
        Ok(report) => {
            match verb {
                Verb::Replay => {
                    tracing::info!(filter, replayed = report.replayed, left = report.left, "console replay finished")
                }
                Verb::Discard => tracing::info!(filter, discarded = report.replayed, "console discard finished"),
            }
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
    });
}
