//! A replay, resend or discard: counted first, then carried out on what was counted.

use super::action_report::{ActionReport, Fingerprint};
use super::progress::Progress;
use super::query::filter::Filter;
use super::query::item::State;
use super::{Ops, activity};
use crate::clock::Time;

pub enum Target {
    Parked,
    Dead,
    /// Stored events, for one destination.
    Routed,
    /// An event that is sent again though it may have been delivered.
    Again(String),
    /// Routed events that are to go where today's routes put them: dead letters, or else the one that the filter names.
    Reroute {
        dead: bool,
    },
    /// Parked events or dead letters that are to be deleted.
    Discard(State),
}

pub struct BulkAction {
    pub target: Target,
    pub filter: Filter,
}

#[derive(Debug, thiserror::Error)]
#[error("nothing was done, because the events or their routes have changed since they were counted: count them again")]
pub struct Changed;

impl BulkAction {
    /// Leaves out what arrives after the count, so that it is not acted on unseen.
    pub fn end_at(&mut self, counted: Time) {
        self.filter.until = Some(self.filter.until.map_or(counted, |until| until.min(counted)));
    }

    pub async fn run(&self, ops: &Ops, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<ActionReport> {
        let result = match &self.target {
            Target::Parked => ops.replayer.replay_parked(&self.filter, dry_run, progress).await,
            Target::Dead => ops.replayer.replay_dead(&self.filter, dry_run, progress).await,
            Target::Routed => ops.replayer.resend(&self.filter, dry_run, progress).await,
            Target::Again(id) => ops.replayer.replay_id(id, &self.filter, dry_run, progress).await,
            Target::Reroute { dead: true } => ops.replayer.reroute_dead(&self.filter, dry_run, progress).await,
            Target::Reroute { dead: false } => ops.replayer.reroute_id(&self.filter, dry_run, progress).await,
            Target::Discard(state) => ops.remover.discard(*state, &self.filter, dry_run, progress).await,
        };
        // Only the overview's chart depends on this.
        let _ = activity::record(&ops.bus.state).await;
        let mut report = result?;
        if !matches!(self.target, Target::Discard(_)) {
            ops.replayer.note_paused(&mut report).await?;
        }
        Ok(report)
    }

    /// Fails with [`Changed`] unless it would still act on just the events of the count that gave `counted`.
    pub async fn run_as_counted(
        &self,
        ops: &Ops,
        counted: Fingerprint,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let now = self.run(ops, true, &|_, events| progress("counting again", events)).await?;
        anyhow::ensure!(now.fingerprint == counted, Changed);
        self.run(ops, false, progress).await
    }
}
