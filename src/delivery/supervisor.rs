//! One task for each destination: a worker where this process holds the lease, and otherwise one that keeps its gauges.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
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
use super::worker;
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
}

/// It stays until its task has ended, so that no two deliver side by side.
struct Running {
    version: Version,
    /// None while another process holds the lease.
    term: Option<Term>,
    reporter: Arc<Reporter>,
    /// Only a worker has one.
    scheduler: Option<Arc<Scheduler>>,
    stop: CancellationToken,
}

impl Supervisor {
    pub fn new(bus: Arc<Bus>, snapshot: watch::Receiver<ControlSnapshot>) -> Self {
        Self { bus, snapshot, attacher: Arc::default(), files: BTreeMap::new(), running: BTreeMap::new() }
    }

    pub fn load(&mut self, folder: &Folder) {
        let loaded = Instant::now();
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
        let offers = self.files.iter().map(|(name, (version, _))| (name.clone(), meaning(version))).collect();
        let owned = self.running.iter().filter(|(_, running)| running.term.is_some());
        Local { offers, running: owned.map(|(name, running)| (name.clone(), running.could_stop_quickly())).collect() }
    }

    /// Returns whether it was a worker.
    pub fn on_end(&mut self, name: &str) -> bool {
        self.running.remove(name).is_some_and(|running| running.term.is_some())
    }

    /// Starts, edits and stops tasks. Each gives its destination's name when it ends.
    pub fn reconcile(&mut self, grant: &Grant, tasks: &mut JoinSet<String>) {
        let term = |name: &str| grant.owned.contains(name).then_some(&grant.term);
        for (name, (version, loaded)) in &self.files {
            if !self.running.contains_key(name) {
                let reporter = Arc::new(Reporter::new(self.bus.clone(), self.snapshot.clone(), name));
                let stop = CancellationToken::new();
                let mut running =
                    Running { version: version.clone(), term: term(name).cloned(), reporter, scheduler: None, stop };
                let task = running.task(self.attacher.clone(), *loaded);
                self.running.insert(name.clone(), running);
                let name = name.clone();
                tasks.spawn(task.map(|()| name));
            }
        }
        for (name, running) in &mut self.running {
            if !self.files.get(name).is_some_and(|(version, _)| running.becomes(version, term(name))) {
                running.stop.cancel();
            }
            running.reporter.status().conflict = grant.conflicts.get(name).cloned();
        }
    }
}

impl Running {
    fn task(&mut self, attacher: Arc<Attacher>, loaded: Instant) -> BoxFuture<'static, ()> {
        let reporter = self.reporter.clone();
        let stop = self.stop.clone();
        let watch = match (self.term.clone(), self.version.clone()) {
            (Some(term), Version::Good(destination)) => {
                reporter.describe(&destination.meaning);
                let scheduler = self.scheduler.insert(Scheduler::new(Context::new(destination, reporter, term, stop)));
                return worker::run(scheduler.clone(), attacher, loaded).boxed();
            }
            (Some(_), Version::Broken(fault)) => watch_broken(reporter, fault).boxed(),
            (None, _) => watch_elsewhere(reporter).boxed(),
        };
        stop.run_until_cancelled_owned(watch).map(drop).boxed()
    }

    fn could_stop_quickly(&self) -> bool {
        self.stop.is_cancelled()
            || self.scheduler.as_ref().is_none_or(|one| !one.with_policy(|policy| policy.is_slow()))
    }

    /// Takes on an edit, if it can go on with that and with this lease.
    fn becomes(&mut self, version: &Version, term: Option<&Term>) -> bool {
        match (&self.version, version, &self.scheduler) {
            _ if term != self.term.as_ref() => false,
            (old, new, _) if term.is_none() || old.is_same(new) => true,
            (Version::Good(old), Version::Good(new), Some(scheduler))
                if old.subjects == new.subjects
                    && old.hold.is_some() == new.hold.is_some()
                    && old.by == new.by
                    && old.endpoint.token().is_some() == new.endpoint.token().is_some()
                    && old.endpoint.takes_live() == new.endpoint.takes_live()
                    && old.start == new.start =>
            {
                scheduler.context.destination.store(new.clone());
                self.reporter.describe(&new.meaning);
                scheduler.step();
                self.version = version.clone();
                true
            }
            _ => false,
        }
    }
}
