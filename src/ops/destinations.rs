//! The destinations' states, and pausing one.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;

use crate::bus::delivery::controls::POLL;
use crate::bus::delivery::leases::BEAT;
use crate::bus::records::state::Status;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::config::scan::Target;
use crate::delivery::folder;
use crate::text::some_of;

/// A worker stores its status at least every two minutes.
const STALE: Duration = Duration::from_secs(150);
/// A running process's heartbeat changes within this time.
const HEARD_WITHIN: Duration = BEAT.saturating_mul(4);

/// A destination's state in one word.
pub fn state(status: &Status) -> &'static str {
    state_at(status, Time::now())
}

/// A destination's problems follow from this word, so the two never disagree.
pub(super) fn state_at(status: &Status, now: Time) -> &'static str {
    match () {
        () if now.after(status.updated) > STALE => "stale",
        () if status.off.is_some() => "off",
        () if status.conflict.is_some() => "conflict",
        () if status.paused.is_some() => "paused",
        () if status.last_failure > status.last_success || !status.failing.is_empty() => "failing",
        () if status.unrecorded.is_some() => "failing",
        () if status.lateness(now).is_some() => "behind",
        () if status.last_success.is_none() => "untried",
        () => "ok",
    }
}

pub fn is_trouble(state: &str) -> bool {
    !matches!(state, "ok" | "untried")
}

#[derive(Clone)]
pub struct Destinations {
    pub bus: Arc<Bus>,
    /// This process's `DESTINATIONS_DIR` or `DESTINATIONS_YAML`.
    pub files: Option<Target>,
}

impl Destinations {
    /// By name, without those that were removed.
    pub async fn statuses(&self) -> Result<Vec<Status>, BusError> {
        let (statuses, controls) = tokio::try_join!(self.bus.state.statuses(), self.bus.state.controls())?;
        let with_pause = |status: Status| Status {
            paused: controls.get(&status.destination).and_then(|control| control.paused),
            ..status
        };
        Ok(statuses.into_iter().filter(|status| !status.removed).map(with_pause).collect())
    }

    /// Fails with the names that there are.
    pub async fn status(&self, name: &str) -> anyhow::Result<Status> {
        if let Some(status) = self.bus.state.status(name).await?.filter(|status| !status.removed) {
            let paused = self.bus.state.controls().await?.get(name).and_then(|control| control.paused);
            return Ok(Status { paused, ..status });
        }
        let others = self.statuses().await?;
        anyhow::bail!(match some_of(others.iter().map(|status| &status.destination), 10) {
            names if names.is_empty() => format!("there is no destination {name}: no process has delivered to any yet"),
            names => format!("there is no destination {name}, only {names}"),
        })
    }

    /// Returns whether that changed anything, once every running process has had the time to see it.
    pub async fn set_paused(&self, name: &str, paused: bool) -> anyhow::Result<bool> {
        let state = &self.bus.state;
        let is_paused = state.controls().await?.get(name).is_some_and(|control| control.paused.is_some());
        if !is_paused && !self.has_file(name) {
            self.status(name).await?;
        }
        state.set_clock().await?;
        let now = state.now();
        let before =
            state.change_control(name, |control| if paused { control.pause(now) } else { control.resume(now) });
        let changed = before.await?.paused.is_some() != paused;
        if changed && paused {
            tokio::time::sleep(POLL * 3 / 2).await;
        }
        Ok(changed)
    }

    /// Whether a letter queued for the destination will be read. Its status cannot tell: the file may have been
    /// removed while no process ran.
    pub(super) async fn is_served(&self, name: &str) -> Result<bool, BusError> {
        let state = &self.bus.state;
        if self.has_file(name) {
            return Ok(true);
        }
        let (_, leases) = state.leases().await?;
        let Some(lease) = leases.get(name) else { return Ok(false) };
        let (_, before) = state.members().await?;
        let deadline = tokio::time::Instant::now() + HEARD_WITHIN;
        while lease.processes().any(|id| before.contains_key(id)) && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(BEAT / 10).await;
            let (_, members) = state.members().await?;
            if lease.processes().any(|id| members.get(id) > before.get(id)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) async fn ensure_served(&self, name: &str) -> anyhow::Result<()> {
        ensure!(
            self.is_served(name).await?,
            "no running process has the destination {name}, and DESTINATIONS_DIR here has no file for it"
        );
        Ok(())
    }

    fn has_file(&self, name: &str) -> bool {
        self.files.as_ref().is_some_and(|target| folder::has_file(target, name))
    }
}
