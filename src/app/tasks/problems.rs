//! The background tasks that look for problems, tell of them, and send the heartbeat. None is on a webhook's path.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::clock::shortened;
use crate::config::alerts::AlertSettings;
use crate::ops::Ops;
use crate::ops::alerts::{Heartbeat, Receiver, Sender};
use crate::ops::problems::{Kind, Problems};
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

const LOOK_EVERY: Duration = Duration::from_secs(10);
/// In a large deployment, looking rests this many times as long as it has worked.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(30);
/// A server that has failed its health check may never answer.
const PATIENCE_WHILE_UNHEALTHY: Duration = Duration::from_secs(3);
const BEAT_EVERY: Duration = Duration::from_secs(60);
const BEAT_RETRY: Duration = Duration::from_secs(5);
/// One lost heartbeat is no problem.
const BEATS_TRIED: u32 = 3;

pub struct Alerts {
    settings: AlertSettings,
    receivers: Vec<Receiver>,
    heartbeat: Option<Heartbeat>,
}

impl Alerts {
    pub fn prepare(settings: &AlertSettings) -> anyhow::Result<Self> {
        Ok(Self {
            receivers: Receiver::all(settings)?,
            heartbeat: Heartbeat::new(settings)?,
            settings: settings.clone(),
        })
    }

    pub fn start(self, ops: &Ops, background: &mut JoinSet<()>, queries: &Handle) {
        let (found, listed) = watch::channel(Arc::<Problems>::default());
        show(&Problems::default());
        background.spawn_on(look(ops.clone(), found), queries);
        for receiver in self.receivers {
            background.spawn(tell(Sender::new(ops.monitor.clone(), receiver, self.settings.clone()), listed.clone()));
        }
        // A process that only delivers must not hide the death of every router.
        if let Some(heartbeat) = self.heartbeat.filter(|_| ops.dispatcher.is_some()) {
            background.spawn(beat(ops.clone(), heartbeat));
        }
    }
}

async fn look(ops: Ops, found: watch::Sender<Arc<Problems>>) {
    let mut rest = shortened(LOOK_EVERY);
    loop {
        tokio::time::sleep(rest).await;
        let started = Instant::now();
        let patience = if ops.bus.health.status().is_ok() { PATIENCE } else { PATIENCE_WHILE_UNHEALTHY };
        let problems = Arc::new(ops.monitor.problems(patience).await);
        let worked = if problems.is_whole { started.elapsed() } else { Duration::ZERO };
        rest = shortened((worked * REST).clamp(LOOK_EVERY, LONGEST_REST));
        show(&problems);
        found.send_replace(problems.clone());
        if let Ok(Err(cause)) = tokio::time::timeout(patience, ops.monitor.leave_note(&problems)).await {
            tracing::debug!(%cause, "cannot store the note of problems");
        }
    }
}

fn show(problems: &Problems) {
    for kind in Kind::ALL {
        let gauge = metrics::get().problems.get_or_create_owned(&[("kind", kind.name())]);
        let listed = problems.of_kind(*kind).count() as i64;
        // What could not be read keeps its last value.
        let is_known = problems.is_whole || matches!(kind, Kind::NatsDown | Kind::StateUnreadable);
        gauge.set(if is_known { listed } else { listed.max(gauge.get()) });
    }
}

async fn tell(mut sender: Sender, mut listed: watch::Receiver<Arc<Problems>>) {
    while listed.changed().await.is_ok() {
        let problems = listed.borrow_and_update().clone();
        sender.tell(&problems).await;
    }
}

async fn beat(ops: Ops, heartbeat: Heartbeat) {
    let mut failures = 0;
    let mut logged = Latest::default();
    loop {
        if ops.bus.health.status().is_err() || ops.bus.accounts.is_locked_out() {
            tokio::time::sleep(Duration::from_millis(250)).await;
            continue;
        }
        let next = tokio::time::Instant::now() + shortened(BEAT_EVERY);
        let cause = heartbeat.send().await.err();
        failures = if cause.is_some() { failures + 1 } else { 0 };
        match &cause {
            Some(cause) if logged.is_new(cause) => tracing::warn!(cause, "heartbeat not sent"),
            Some(_) => {}
            None => drop(logged.clear()),
        }
        ops.monitor.note_receiver(Heartbeat::SETTING, cause.filter(|_| failures >= BEATS_TRIED));
        match (1..BEATS_TRIED).contains(&failures) {
            true => tokio::time::sleep(shortened(BEAT_RETRY)).await,
            false => tokio::time::sleep_until(next).await,
        }
    }
}
