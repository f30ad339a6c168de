//! Starting, replacing and stopping one task for each destination.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::attach::Attacher;
use super::context::Context;
use super::folder::{Folder, Version};
use super::monitor::watch_broken;
use super::report::Reporter;
use super::survey::Survey;
use super::worker::Worker;
use crate::bus::{Bus, names};
use crate::telemetry::metrics;

pub struct Supervisor {
    bus: Arc<Bus>,
    survey: watch::Receiver<Survey>,
    attacher: Arc<Attacher>,
    stop: CancellationToken,
    tasks: TaskTracker,
    running: HashMap<String, Running>,
}

struct Running {
    version: Version,
    reporter: Arc<Reporter>,
    stop: CancellationToken,
}

impl Supervisor {
    pub fn new(bus: Arc<Bus>, survey: watch::Receiver<Survey>, stop: CancellationToken) -> Self {
        Self {
            bus,
            survey,
            attacher: Arc::new(Attacher::new()),
            stop,
            tasks: TaskTracker::new(),
            running: HashMap::new(),
        }
    }

    /// `loaded` is when the folder was read.
    pub fn reconcile(&mut self, folder: &Folder, loaded: Instant) {
        let (wanted, namespace) = (folder.versions(), &self.bus.settings.namespace);
        let claims = wanted.iter().map(|(name, version)| match version {
            Version::Good(destination) => names::consumer(namespace, name, &destination.subject),
            Version::Broken(_) => names::consumer_prefix(namespace, name),
        });
        self.attacher.claims.store(Arc::new(claims.collect()));

        for (name, old) in self.running.extract_if(|name, _| !wanted.contains_key(name.as_str())) {
            tracing::info!(destination = name, "destination removed: delivery stops, and its position is kept");
            old.stop.cancel();
            metrics::get().forget_destination(&name);
            self.tasks.spawn(async move { old.reporter.mark_removed().await });
        }
        for (name, version) in wanted {
            let old = self.running.get(name);
            if !old.is_some_and(|old| old.version.is_same(&version)) {
                let change = if old.inspect(|old| old.stop.cancel()).is_some() { "changed" } else { "added" };
                let running = self.start(name, version, change, loaded);
                self.running.insert(name.to_owned(), running);
            }
        }
    }

    fn start(&self, name: &str, version: Version, change: &str, loaded: Instant) -> Running {
        let (bus, survey, stop) = (self.bus.clone(), self.survey.clone(), self.stop.child_token());
        let (subject, origin) = match &version {
            Version::Good(destination) => (destination.subject.as_str(), destination.origin.as_str()),
            Version::Broken(_) => ("", ""),
        };
        let reporter = Arc::new(Reporter::new(bus.clone(), survey.clone(), name, subject, origin));
        let running = Running { version: version.clone(), reporter: reporter.clone(), stop: stop.clone() };
        match version.clone() {
            Version::Good(destination) => {
                tracing::info!(destination = name, subject, origin, "destination {change}");
                for warning in &destination.warnings {
                    tracing::warn!(file = warning.file, line = warning.line, "{}", warning.message);
                }
                let worker = Worker::new(Context::new(bus, destination, survey, reporter), stop);
                self.tasks.spawn(worker.run(self.attacher.clone(), loaded));
            }
            Version::Broken(fault) => {
                self.tasks.spawn(async move {
                    stop.run_until_cancelled(watch_broken(&bus, &reporter, survey, &fault)).await
                });
            }
        }
        running
    }

    pub async fn finish(self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}
