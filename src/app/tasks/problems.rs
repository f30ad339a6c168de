//! The tasks that look for problems, tell of them, and send the heartbeat. No webhook waits for them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::runner::{Next, Run, Runner, rest_after};
use crate::clock::shortened;
use crate::config::alerts::AlertSettings;
use crate::ops::Ops;
use crate::ops::alerts::{Heartbeat, Receiver, Sender};
use crate::ops::problems::{Kind, Problems};
use crate::telemetry::metrics;
use crate::telemetry::throttle::Latest;

const LOOK_EVERY: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(30);
/// A server that has failed its health check may never answer.
const PATIENCE_WHILE_UNHEALTHY: Duration = Duration::from_secs(3);
const BEAT_EVERY: Duration = Duration::from_secs(60);
const BEAT_RETRY: Duration = Duration::from_secs(5);
const UNTIL_HEALTHY: Duration = Duration::from_millis(250);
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

    pub(super) fn start(self, run: &mut Runner<'_>, queries: &Handle) {
        let (found, listed) = watch::channel(Arc::<Problems>::default());
        show(&Problems::default());
        let mut off_thread = Runner { ops: run.ops, tasks: run.tasks, thread: queries.clone() };
        off_thread.every_with(
            (found, LOOK_EVERY),
            Duration::ZERO,
            "problems cannot be listed",
            |ops, (found, rest)| look(ops, found, rest).boxed(),
        );
        for receiver in self.receivers {
            let sender = Sender::new(run.ops.monitor.clone(), receiver, self.settings.clone());
            run.tasks.spawn(tell(sender, listed.clone()));
        }
        // It is sent from the webhooks' thread, so that it stops if that hangs. A process that only delivers sends none,
        // since it would hide the death of every router.
        if let Some(heartbeat) = self.heartbeat.filter(|_| run.ops.dispatcher.is_some()) {
            let beats = Beats { heartbeat, failures: 0, logged: Latest::default() };
            run.every_with(beats, UNTIL_HEALTHY, "heartbeat not sent", |ops, beats| beat(ops, beats).boxed());
        }
    }
}

/// It rests first, since a router that has just started knows too little.
async fn look(ops: &Ops, found: &watch::Sender<Arc<Problems>>, rest: &mut Duration) -> Run {
    tokio::time::sleep(shortened(*rest)).await;
    let started = Instant::now();
    let patience = if ops.bus.health.status().is_ok() { PATIENCE } else { PATIENCE_WHILE_UNHEALTHY };
    let problems = Arc::new(ops.monitor.problems(patience).await);
    *rest = if problems.is_whole { rest_after(started.elapsed()).max(LOOK_EVERY) } else { LOOK_EVERY };
    show(&problems);
    found.send_replace(problems.clone());
    if let Ok(Err(cause)) = tokio::time::timeout(patience, ops.monitor.leave_note(&problems)).await {
        tracing::debug!(%cause, "cannot store the note of problems");
    }
    Ok(Next::Usual)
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

struct Beats {
    heartbeat: Heartbeat,
    failures: u32,
    logged: Latest,
}

async fn beat(ops: &Ops, Beats { heartbeat, failures, logged }: &mut Beats) -> Run {
    if ops.bus.health.status().is_err() || ops.bus.accounts.is_locked_out() {
        return Ok(Next::Usual);
    }
    let started = Instant::now();
    let cause = heartbeat.send().await.err();
    *failures = if cause.is_some() { *failures + 1 } else { 0 };
    match &cause {
        Some(cause) if logged.is_new(cause) => tracing::warn!(cause, "heartbeat not sent"),
        Some(_) => {}
        None => drop(logged.clear()),
    }
    ops.monitor.note_receiver(Heartbeat::SETTING, cause.filter(|_| *failures >= BEATS_TRIED));
    Ok(Next::After(match (1..BEATS_TRIED).contains(failures) {
        true => shortened(BEAT_RETRY),
        false => shortened(BEAT_EVERY).saturating_sub(started.elapsed()),
    }))
}
