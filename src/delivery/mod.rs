//! From the bus to each destination, with retries and dead letters.
//!
//! One process at a time holds a destination's lease, and runs its `worker`. That reads messages into the `scheduler`,
//! which runs the `policy`: the part that decides, and has no I/O. Each `attempt` ends in a delivery record.

pub mod address;
mod assign;
mod attach;
mod attempt;
pub mod checkout;
mod context;
mod control_snapshot;
mod dead_letter;
pub mod destination;
pub mod endpoint;
mod expand;
mod feed;
mod fields;
pub mod folder;
pub mod http;
mod intake;
mod leaseholder;
pub mod listen;
mod monitor;
mod parcel;
mod policy;
#[cfg(test)]
mod properties;
mod reader;
mod redact;
mod report;
mod request;
mod scheduler;
mod supervisor;
mod tags;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::bus::Bus;
use crate::bus::delivery::leases::BEAT;
use crate::bus::delivery::migration::Migration;
use crate::config::keyring::Keyring;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::telemetry::metrics;
use folder::Folder;
use leaseholder::{Grant, Leaseholder};
use supervisor::Supervisor;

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
        self.reloader.also_watch(&self.folder.referenced);
        metrics::get().reloaded("destinations", self.folder.is_valid());
    }

    /// Returns once `stop` is cancelled and the attempts in flight have ended. `announced` is dropped once other
    /// processes can know of this one's destinations.
    pub async fn run(mut self, bus: Arc<Bus>, stop: CancellationToken, announced: oneshot::Sender<()>) {
        let (latest, mut snapshot) = watch::channel(Default::default());
        let supervisor = Mutex::new(Supervisor::new(bus.clone(), snapshot.clone()));
        let shared = Shared { supervisor, reloaded: Notify::new(), changed: Notify::new() };
        shared.supervisor.lock().load(&self.folder);
        let Some(migrations) = stop.run_until_cancelled(begin_migrations(&bus)).await else { return };
        let _migrating = AbortOnDropHandle::new(tokio::spawn(finish_migrations(bus.clone(), migrations)));
        let _refreshing = AbortOnDropHandle::new(tokio::spawn(control_snapshot::keep_fresh(bus.clone(), latest)));
        stop.run_until_cancelled(snapshot.changed()).await;
        let mut leaseholder = Leaseholder::default();
        let grant = leaseholder.grant.subscribe();
        tokio::select! {
            _ = async { tokio::join!(self.reload(&shared, &stop), supervise(&shared, grant, &stop)) } => {}
            () = hold_leases(&bus, &mut leaseholder, &shared, &stop, announced) => {}
        }
        let _ = timeout(BEAT, leaseholder.leave(&bus.state)).await;
    }

    async fn reload(&mut self, shared: &Shared, stop: &CancellationToken) {
        while let Some(reloaded) = stop.run_until_cancelled(self.reloader.changed()).await {
            match reloaded {
                Ok(changes) => {
                    self.load(changes);
                    shared.supervisor.lock().load(&self.folder);
                    shared.reloaded.notify_one();
                    shared.changed.notify_one();
                }
                Err(faults) => {
                    faults.log("destinations not reloaded: keeping the last good ones");
                    metrics::get().reloaded("destinations", false);
                }
            }
        }
    }
}

/// Returns once `stop` is cancelled and every task has ended.
async fn supervise(shared: &Shared, mut grant: watch::Receiver<Grant>, stop: &CancellationToken) {
    let mut tasks = JoinSet::new();
    let mut is_stopping = false;
    while !(is_stopping && tasks.is_empty()) {
        shared.supervisor.lock().reconcile(&grant.borrow_and_update().clone(), &mut tasks);
        tokio::select! {
            biased;
            () = stop.cancelled(), if !is_stopping => {
                is_stopping = true;
                shared.supervisor.lock().unload();
            }
            () = shared.reloaded.notified() => {}
            Ok(()) = grant.changed() => {}
            Some(first) = tasks.join_next() => {
                for name in std::iter::once(first).chain(std::iter::from_fn(|| tasks.try_join_next())).flatten() {
                    if shared.supervisor.lock().on_end(&name) {
                        shared.changed.notify_one();
                    }
                }
            }
        }
    }
}

struct Shared {
    supervisor: Mutex<Supervisor>,
    reloaded: Notify,
    /// What the process has or runs has changed, so the leases should.
    changed: Notify,
}

async fn hold_leases(
    bus: &Arc<Bus>,
    leaseholder: &mut Leaseholder,
    shared: &Shared,
    stop: &CancellationToken,
    announced: oneshot::Sender<()>,
) {
    let mut announced = Some(announced);
    loop {
        let removed = leaseholder.renew(&bus.state, || shared.supervisor.lock().local()).await;
        announced.take();
        for name in removed.into_iter().filter(|_| !stop.is_cancelled()) {
            tokio::spawn(report::mark_removed(bus.clone(), name));
        }
        sleep(BEAT / 20).await;
        let rest = if bus.nats.connected().is_ok() { BEAT - BEAT / 20 } else { BEAT / 20 };
        let _ = timeout(rest, shared.changed.notified()).await;
    }
}

/// Where NATS refuses to store the records, delivery goes on without them.
async fn begin_migrations(bus: &Bus) -> Vec<Migration> {
    loop {
        match bus.migrator.begin().await {
            Ok(migrations) => return migrations,
            Err(cause) if cause.is_outage() => sleep(Duration::from_millis(100)).await,
            Err(cause) => {
                tracing::error!(%cause, "cannot look for earlier deliveries that need records: the next start tries again");
                return Vec::new();
            }
        }
    }
}

async fn finish_migrations(bus: Arc<Bus>, migrations: Vec<Migration>) {
    for mut migration in migrations {
        while let Err(cause) = bus.migrator.finish(&mut migration).await {
            tracing::warn!(%cause, "cannot make the records of earlier deliveries just now");
            sleep(Duration::from_secs(30)).await;
        }
    }
}
