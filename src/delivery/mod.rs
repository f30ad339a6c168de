//! From the bus to each destination, with retries and dead letters.
//!
//! `policy` decides, and has no I/O. For each destination a `worker` reads messages into the `scheduler`, which runs
//! that policy, and each `attempt` ends in a word to JetStream.

mod attach;
mod attempt;
mod context;
pub mod destination;
mod expand;
mod fields;
pub mod folder;
mod monitor;
mod policy;
#[cfg(test)]
mod properties;
mod receipts;
mod redact;
mod report;
mod request;
mod scheduler;
mod supervisor;
mod survey;
mod worker;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::bus::Bus;
use crate::config::keyring::Keyring;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::telemetry::metrics;
use folder::Folder;
use supervisor::Supervisor;
use survey::Surveyor;

/// Keeps the workers in step with the files in `DESTINATIONS_DIR`, or with `DESTINATIONS_YAML`.
pub struct Delivery {
    reloader: Reloader,
    folder: Folder,
}

impl Delivery {
    /// Fails only if the folder cannot be read, or the variable is no map. A broken file is logged, and disturbs no other.
    pub fn open(target: Target, keyring: Arc<Keyring>) -> anyhow::Result<Self> {
        let folder = Folder::new(&target, keyring)?;
        let (reloader, files) = Reloader::open(target)?;
        let mut delivery = Self { reloader, folder };
        delivery.load(files);
        Ok(delivery)
    }

    fn load(&mut self, changes: Vec<Change>) {
        for (faults, has_last_good) in self.folder.apply(changes) {
            faults.log(if has_last_good {
                "destination not reloaded: keeping its last good version"
            } else {
                "destination is off: its file is invalid"
            });
        }
        self.reloader.also_watch(self.folder.referenced());
        metrics::get().reloaded("destinations", self.folder.is_valid());
    }

    /// Returns once `stop` is cancelled and the attempts in flight have ended.
    pub async fn run(mut self, bus: Arc<Bus>, stop: CancellationToken) {
        let (mut surveyor, mut loaded) = (Surveyor::new(bus.clone()), tokio::time::Instant::now());
        stop.run_until_cancelled(surveyor.poll()).await;
        let mut supervisor = Supervisor::new(bus, surveyor.latest.subscribe(), stop.clone());
        let _surveying = AbortOnDropHandle::new(tokio::spawn(surveyor.run()));
        loop {
            supervisor.reconcile(&self.folder, loaded);
            match stop.run_until_cancelled(self.reloader.changed()).await {
                Some(Ok(changes)) => self.load(changes),
                Some(Err(faults)) => {
                    faults.log("destinations not reloaded: keeping the last good ones");
                    metrics::get().reloaded("destinations", false);
                }
                None => return supervisor.finish().await,
            }
            loaded = tokio::time::Instant::now();
        }
    }
}
