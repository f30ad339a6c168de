//! Running a task again and again, and logging a failure once for as long as it lasts.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::bus::BusError;
use crate::ops::Ops;
use crate::telemetry::throttle::Latest;

/// A task that reads much rests this many times as long as it has worked.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);

/// When a task is to run again.
pub enum Next {
    /// After its usual interval.
    Usual,
    /// The same, or later if it has worked for long.
    Rested,
    After(Duration),
}

pub type Run = Result<Next, BusError>;
/// `S` is what the task keeps from one run to the next.
pub type Work<S> = for<'a> fn(&'a Ops, &'a mut S) -> BoxFuture<'a, Run>;

pub struct Runner<'a> {
    pub ops: &'a Ops,
    pub tasks: &'a mut JoinSet<()>,
    pub thread: Handle,
}

pub fn rest_after(worked: Duration) -> Duration {
    (worked * REST).min(LONGEST_REST)
}

impl Runner<'_> {
    /// The first run starts at once. `failure` is what the log says. An outage is left to the health check to report.
    pub fn every<S: Default + Send + 'static>(&mut self, interval: Duration, failure: &'static str, work: Work<S>) {
        self.every_with(S::default(), interval, failure, work);
    }

    /// The same, for a task that is given its first state.
    pub fn every_with<S: Send + 'static>(
        &mut self,
        mut state: S,
        interval: Duration,
        failure: &'static str,
        work: Work<S>,
    ) {
        let ops = self.ops.clone();
        let task = async move {
            let mut last_failure = Latest::default();
            loop {
                let started = Instant::now();
                let result = work(&ops, &mut state).await;
                match &result {
                    Ok(_) => drop(last_failure.clear()),
                    Err(cause) if !cause.is_outage() && last_failure.is_new(&cause.to_string()) => {
                        tracing::error!(%cause, "{failure}")
                    }
                    Err(_) => {}
                }
                let wait = match result {
                    Ok(Next::Usual) | Err(_) => interval,
                    Ok(Next::Rested) => rest_after(started.elapsed()).max(interval),
                    Ok(Next::After(wait)) => wait,
                };
                tokio::time::sleep(wait).await;
            }
        };
        self.tasks.spawn_on(task, &self.thread);
    }
}
