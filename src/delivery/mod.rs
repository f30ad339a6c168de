//! From the bus to each destination, with retries and dead letters.

mod attach;
mod attempt;
mod claims;
pub mod destination;
mod expand;
pub mod folder;
mod lanes;
mod marks;
mod monitor;
mod overtake;
#[cfg(test)]
mod properties;
mod request;
mod retry;
mod worker;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::bus::{Bus, names};
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::telemetry::metrics;
use claims::Claims;
use destination::Destination;
use folder::Folder;
use worker::Worker;

/// Keeps one worker running for each file in `DESTINATIONS_DIR`.
pub struct Delivery {
    reloader: Reloader,
    folder: Folder,
}

struct Supervisor {
    bus: Arc<Bus>,
    stop: CancellationToken,
    tasks: TaskTracker,
    claims: Arc<ArcSwap<Claims>>,
    workers: HashMap<String, Arc<Worker>>,
}

impl Delivery {
    /// Fails only if the folder cannot be read. A broken file is logged, and disturbs no other.
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let (reloader, files) = Reloader::open(Target::Folder(path, folder::is_destination_file))?;
        let mut delivery = Self { reloader, folder: Folder::default() };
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
        metrics::get().reloaded("destinations", self.folder.is_valid());
    }

    /// Returns once `stop` is cancelled and the attempts in flight have ended.
    pub async fn run(mut self, bus: Arc<Bus>, stop: CancellationToken) {
        let mut supervisor = Supervisor {
            bus,
            stop: stop.clone(),
            tasks: TaskTracker::new(),
            claims: Arc::default(),
            workers: HashMap::new(),
        };
        supervisor.reconcile(&self.folder);
        while let Some(changes) = stop.run_until_cancelled(self.reloader.changed()).await {
            match changes {
                Ok(changes) => {
                    self.load(changes);
                    supervisor.reconcile(&self.folder);
                }
                Err(faults) => {
                    faults.log("destinations not reloaded: keeping the last good ones");
                    metrics::get().reloaded("destinations", false);
                }
            }
        }
        supervisor.tasks.close();
        supervisor.tasks.wait().await;
    }
}

impl Supervisor {
    fn reconcile(&mut self, folder: &Folder) {
        let namespace = &self.bus.settings.namespace;
        let wanted: HashMap<&str, &Arc<Destination>> =
            folder.destinations().map(|found| (found.name.as_str(), found)).collect();
        let consumers = wanted.values().map(|found| names::consumer(namespace, &found.name, &found.subject));
        let unreadable = folder.names_without_version().map(|name| names::consumer_prefix(namespace, &name));
        self.claims.store(Arc::new(Claims(consumers.chain(unreadable).collect())));

        for (name, worker) in self.workers.extract_if(|name, _| !wanted.contains_key(name.as_str())) {
            tracing::info!(destination = name, "destination removed: delivery stops, and its position is kept");
            worker.stop.cancel();
            self.tasks.spawn(async move { worker.mark_removed().await });
        }
        for (name, destination) in wanted {
            let old = self.workers.get(name);
            if old.is_some_and(|old| old.destination.fingerprint == destination.fingerprint) {
                continue;
            }
            let change = if old.inspect(|old| old.stop.cancel()).is_some() { "changed" } else { "added" };
            tracing::info!(
                destination = name,
                subject = destination.subject,
                origin = destination.origin,
                "destination {change}"
            );
            let worker = Worker::new(
                self.bus.clone(),
                destination.clone(),
                self.claims.clone(),
                self.stop.child_token(),
                self.tasks.clone(),
            );
            self.tasks.spawn(worker.clone().run());
            self.workers.insert(name.to_owned(), worker);
        }
    }
}
