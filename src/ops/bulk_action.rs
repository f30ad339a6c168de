//! A replay, resend or discard: counted first, then carried out on what was counted.

use super::action_report::{ActionReport, Fingerprint};
use super::progress::Progress;
use super::query::{Filter, State};
use super::{Ops, activity};
use crate::bus::BusError;
use crate::clock::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Parked,
    Dead,
    /// Stored events, for one destination.
    Routed,
    /// The event that the filter names, though it may have been delivered.
    Again,
    /// The routed event that the filter names, to where today's routes put it.
    Reroute,
    /// The same for the events of dead letters.
    RerouteDead,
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
        let mut report = ActionReport::new(dry_run);
        let mut replayer = ops.replayer(&self.filter, &mut report, progress);
        let result = match self.target {
            Target::Parked => replayer.parked().await,
            Target::Dead => replayer.dead().await,
            Target::Routed => replayer.resend().await,
            Target::Again => replayer.again().await,
            Target::Reroute => replayer.reroute().await,
            Target::RerouteDead => replayer.reroute_dead().await,
            Target::Discard(state) => ops.remover.discard(state, &self.filter, &mut report, progress).await,
        };
        // Only the overview's chart depends on this.
        let _ = activity::record(&ops.bus.state).await;
        let is_repeatable = !dry_run && !matches!(self.target, Target::Routed | Target::Again);
        result.map_err(|error| match is_repeatable && error.is::<BusError>() {
            true => error.context(format!("it stopped after {} events; running it again is safe", report.replayed)),
            false => error,
        })?;
        if !matches!(self.target, Target::Discard(_)) {
            report.note_paused(&ops.destinations.statuses().await?);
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
