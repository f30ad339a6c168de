//! One task for each destination: a worker where this process holds the lease, and otherwise one that keeps its gauges.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::assign::Local;
use super::attach::Attacher;
use super::context::Context;
use super::control_snapshot::ControlSnapshot;
use super::folder::{Folder, Version};
use super::leaseholder::{Grant, Term};
use super::monitor::{watch_broken, watch_elsewhere};
use super::report::Reporter;
use super::scheduler::Scheduler;
use super::worker::Worker;
use crate::bus::Bus;
use crate::bus::delivery::leases::Meaning;
use crate::bus::nats::names;
use crate::telemetry::metrics;

pub struct Supervisor {
    bus: Arc<Bus>,
    snapshot: watch::Receiver<ControlSnapshot>,
    attacher: Arc<Attacher>,
    /// Each with when it was loaded.
    files: BTreeMap<String, (Version, Instant)>,
    running: BTreeMap<String, Running>,
    conflicts: BTreeMap<String, String>,
}

/// It stays until its task has ended, so that no two deliver side by side.
struct Running {
    version: Version,
    /// None while another process holds the lease.
    owner: Option<Owner>,
    stop: CancellationToken,
}

struct Owner {
    term: Term,
    reporter: Arc<Reporter>,
    /// None for a broken file.
    scheduler: Option<Arc<Scheduler>>,
}

impl Supervisor {
    pub fn new(bus: Arc<Bus>, snapshot: watch::Receiver<ControlSnapshot>) -> Self {
        let attacher = Arc::new(Attacher::new());
        Self { bus, snapshot, attacher, files: BTreeMap::new(), running: BTreeMap::new(), conflicts: BTreeMap::new() }
    }

    /// `loaded` is when the folder was read.
    pub fn load(&mut self, folder: &Folder, loaded: Instant) {
        let wanted = folder.versions();
        let namespace = &self.bus.settings.namespace;
        let claims = wanted.iter().flat_map(|(name, version)| match version {
            Version::Good(one) => {
                one.subjects.iter().map(|subject| names::consumer(namespace, name, subject)).collect()
            }
            Version::Broken(_) => vec![names::consumer_prefix(namespace, name)],
        });
        self.attacher.claims.store(Arc::new(claims.collect()));
        for (name, _) in self.files.extract_if(.., |name, _| !wanted.contains_key(name.as_str())) {
            tracing::info!(destination = name, "destination removed: delivery stops, and its position is kept");
            metrics::get().forget_destination(&name);
        }
        for (name, version) in wanted {
            let old = self.files.get(name);
            if old.is_some_and(|(old, _)| old.is_same(&version)) {
                continue;
            }
            if let Version::Good(destination) = &version {
                let change = if old.is_some() { "changed" } else { "added" };
                let subject = destination.subjects.join(" ");
                tracing::info!(destination = name, subject, origin = destination.origin, "destination {change}");
                for warning in &destination.warnings {
                    tracing::warn!(file = warning.file, line = warning.line, "{}", warning.message);
                }
            }
            self.files.insert(name.to_owned(), (version, loaded));
        }
    }

    /// For a process that stops.
    pub fn unload(&mut self) {
        self.files.clear();
    }

    pub fn local(&self) -> Local {
        let meaning = |version: &Version| match version {
            Version::Good(destination) => destination.meaning.clone(),
            Version::Broken(_) => Meaning::default(),
        };
        let is_quick =
            |owner: &Owner| owner.scheduler.as_ref().is_none_or(|one| !one.with_policy(|policy| policy.is_slow()));
        let owners = self.running.iter().filter_map(|(name, running)| Some((name, running, running.owner.as_ref()?)));
        Local {
            offers: self.files.iter().map(|(name, (version, _))| (name.clone(), meaning(version))).collect(),
            running: owners
                .map(|(name, running, owner)| (name.clone(), running.stop.is_cancelled() || is_quick(owner)))
                .collect(),
        }
    }

    /// Returns whether it was a worker.
    pub fn on_end(&mut self, name: &str) -> bool {
        self.running.remove(name).is_some_and(|running| running.owner.is_some())
    }

    /// Starts, edits and stops tasks. Each gives its destination's name when it ends.
    pub fn reconcile(&mut self, grant: &Grant, tasks: &mut JoinSet<String>) {
        for (name, cause) in grant.conflicts.iter().filter(|(name, cause)| self.conflicts.get(*name) != Some(cause)) {
            tracing::error!(destination = name, cause, "destination is in conflict");
        }
        self.conflicts.clone_from(&grant.conflicts);
        for (name, running) in &mut self.running {
            let term = grant.owned.contains(name).then_some(&grant.term);
            let is_kept = self.files.get(name).is_some_and(|(version, _)| running.becomes(version, term));
            if !is_kept {
                running.stop.cancel();
            }
            running.owner.iter().for_each(|owner| owner.reporter.set_conflict(grant.conflicts.get(name)));
        }
        for (name, (version, loaded)) in &self.files {
            if !self.running.contains_key(name) {
                let running = self.start(name, version, *loaded, grant, tasks);
                self.running.insert(name.clone(), running);
            }
        }
    }

    fn start(
        &self,
        name: &str,
        version: &Version,
        loaded: Instant,
        grant: &Grant,
        tasks: &mut JoinSet<String>,
    ) -> Running {
        let bus = self.bus.clone();
        let snapshot = self.snapshot.clone();
        let stop = CancellationToken::new();
        let mut running = Running { version: version.clone(), owner: None, stop: stop.clone() };
        let name = name.to_owned();
        if !grant.owned.contains(&name) {
            tasks.spawn(async move {
                stop.run_until_cancelled(watch_elsewhere(&bus, &name, snapshot)).await;
                name
            });
            return running;
        }
        let reporter = Arc::new(Reporter::new(bus.clone(), snapshot.clone(), &name));
        reporter.set_conflict(grant.conflicts.get(&name));
        let owner =
            running.owner.insert(Owner { term: grant.term.clone(), reporter: reporter.clone(), scheduler: None });
        match version.clone() {
            Version::Good(destination) => {
                reporter.describe(&destination.meaning);
                let worker = Worker::new(Context::new(bus, destination, snapshot, reporter, grant.term.clone(), stop));
                owner.scheduler = Some(worker.scheduler.clone());
                let attacher = self.attacher.clone();
                tasks.spawn(async move {
                    worker.run(attacher, loaded).await;
                    name
                });
            }
            Version::Broken(fault) => {
                tasks.spawn(async move {
                    stop.run_until_cancelled(watch_broken(&bus, &reporter, snapshot, &fault)).await;
                    name
                });
            }
        }
        running
    }
}

impl Running {
    /// Takes on an edit, if it can go on with that and with this lease.
    fn becomes(&mut self, version: &Version, term: Option<&Term>) -> bool {
        let Some(owner) = &self.owner else { return term.is_none() };
        match (&self.version, version, &owner.scheduler) {
            _ if term != Some(&owner.term) => false,
            (old, new, _) if old.is_same(new) => true,
            (Version::Good(old), Version::Good(new), Some(scheduler))
                if old.subjects == new.subjects
                    && old.hold.is_some() == new.hold.is_some()
                    && old.by == new.by
                    && old.endpoint.token().is_some() == new.endpoint.token().is_some()
                    && old.endpoint.takes_live() == new.endpoint.takes_live()
                    && old.start == new.start =>
            {
                scheduler.context.destination.store(new.clone());
                owner.reporter.describe(&new.meaning);
                scheduler.step();
                self.version = version.clone();
                true
            }
            _ => false,
        }
    }
}
