//! One destination's worker: it reads the routed events and the replayed letters into the scheduler.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::attach::Attacher;
use super::attempt::Message;
use super::context::{Context, Feed};
use super::monitor::Monitor;
use super::policy::Kind;
use super::policy::retry::jitter;
use super::scheduler::Scheduler;
use crate::bus::pull::{Next, Puller};
use crate::bus::state::Position;
use crate::bus::{BusError, names};
use crate::telemetry::throttle::Latest;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(8);
/// How long a pull request stays open. One can be lost unnoticed, so it is short while events flow.
const BUSY_PULL: Duration = Duration::from_secs(2);
const IDLE_PULL_MILLIS: std::ops::Range<u64> = 10_000..20_000;
/// A consumer that can be found but not read turns its destination off after this many tries in a row.
const MAX_FAILED_READS: u32 = 3;

pub struct Worker {
    context: Arc<Context>,
    scheduler: Arc<Scheduler>,
    stop: CancellationToken,
    /// Events near the stream's age limit are read even during a pause, to be kept as dead letters.
    expiring: watch::Sender<bool>,
    failed_reads: AtomicU32,
    /// The logged cause of its being off.
    problem: Mutex<Latest>,
}

impl Worker {
    pub fn new(context: Context, stop: CancellationToken) -> Self {
        let context = Arc::new(context);
        Self {
            scheduler: Scheduler::new(context.clone(), stop.clone()),
            context,
            stop,
            expiring: watch::Sender::new(false),
            failed_reads: AtomicU32::new(0),
            problem: Mutex::default(),
        }
    }

    /// Returns once `stop` is cancelled and the attempts in flight have ended. `loaded` is when the file was.
    pub async fn run(self, attacher: Arc<Attacher>, loaded: Instant) {
        let keep_time = self.stop.run_until_cancelled(self.scheduler.keep_time());
        tokio::join!(self.read_routed(&attacher, loaded), self.read_replayed(), keep_time);
        self.scheduler.shut_down().await;
        let _ = tokio::time::timeout(FIRST_RETRY, self.context.receipts.store_all(&self.context.bus.state)).await;
    }

    async fn read_routed(&self, attacher: &Attacher, loaded: Instant) {
        let (mut survey, mut wait) = (self.context.survey.clone(), FIRST_RETRY);
        survey.mark_unchanged();
        while let Some(attached) = self.stop.run_until_cancelled(Box::pin(attacher.attach(&self.context, loaded))).await
        {
            let result = match attached {
                Ok((feed, position)) => self.read_attached(Arc::new(feed), position).await,
                Err(error) => Err(error),
            };
            wait = match result {
                Ok(()) => FIRST_RETRY,
                Err(error) => {
                    self.turn_off(&error);
                    self.stop.run_until_cancelled(self.context.reporter.store()).await;
                    (wait * 5 / 4).min(SLOWEST_RETRY)
                }
            };
            self.stop.run_until_cancelled(tokio::time::timeout(jitter(wait), survey.changed())).await;
        }
    }

    /// Ends when the consumer is lost. It fails only if reading keeps failing.
    async fn read_attached(&self, feed: Arc<Feed>, position: Position) -> Result<(), BusError> {
        if self.failed_reads.load(Relaxed) < MAX_FAILED_READS {
            self.turn_on();
        }
        let monitor = Monitor::new(&self.context, &feed, position);
        let (cause, was_reading) = tokio::select! {
            ended = self.read(&feed) => match ended {
                Ok(()) => return Ok(()),
                Err(error) => (error, true),
            },
            Err(error) = monitor.run(|| self.scheduler.was_busy(), &self.expiring) => (error, false),
        };
        tracing::debug!(destination = self.context.destination.name, %cause, "lost the consumer");
        let counts = was_reading && !matches!(cause, BusError::Disconnected(_));
        match counts && self.failed_reads.fetch_add(1, Relaxed) + 1 >= MAX_FAILED_READS {
            true => Err(BusError::Other(format!("its consumer cannot be read: {cause}"))),
            false => Ok(()),
        }
    }

    fn problem(&self) -> MutexGuard<'_, Latest> {
        self.problem.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn turn_on(&self) {
        if self.problem().clear() {
            tracing::info!(destination = self.context.destination.name, "destination is on");
        }
        self.context.reporter.set_off(None);
    }

    fn turn_off(&self, error: &BusError) {
        let cause = error.to_string();
        // The health check reports a lost connection, once for all destinations.
        if !matches!(error, BusError::Disconnected(_)) && self.problem().is_new(&cause) {
            tracing::error!(destination = self.context.destination.name, cause, "destination is off");
        }
        self.context.reporter.set_off(Some(cause));
    }

    /// The consumer for replayed letters is made, and read, only when there is one.
    async fn read_replayed(&self) {
        let (mut survey, mut checked) = (self.context.survey.clone(), None);
        let mut problem = Latest::default();
        loop {
            let news = survey.wait_for(|survey| survey.queued.is_some() && survey.queued != checked);
            let Some(Ok(queued)) =
                self.stop.run_until_cancelled(news).await.map(|news| news.map(|survey| survey.queued.clone()))
            else {
                return;
            };
            match Box::pin(self.read_queue()).await {
                Ok(()) => checked = queued,
                Err(cause) => {
                    if !cause.is_outage() && problem.is_new(&cause.to_string()) {
                        tracing::error!(destination = self.context.destination.name, %cause, "cannot read replayed letters");
                    }
                    self.stop.run_until_cancelled(tokio::time::sleep(2 * FIRST_RETRY)).await;
                }
            }
        }
    }

    async fn read_queue(&self) -> Result<(), BusError> {
        let (bus, name) = (&self.context.bus, &self.context.destination.name);
        if bus.letters.oldest_queued(name).await?.is_none() {
            return Ok(());
        }
        let (stream, filter) = (bus.letters.redo_stream(), bus.letters.redo_filter(name));
        let consumer = names::redo_consumer(&bus.settings.namespace, name);
        bus.consumers.ensure(&self.context.durable(stream, &consumer, &filter), None).await?;
        self.read(&Arc::new(Feed { stream: stream.into(), consumer, stream_created: None })).await
    }

    /// Ends at `stop`, or when no replayed letter is left. No request stays open during a pause.
    async fn read(&self, feed: &Arc<Feed>) -> Result<(), BusError> {
        let (consumers, mut survey) = (&self.context.bus.consumers, self.context.survey.clone());
        while self.stop.run_until_cancelled(self.until_reading_is(true, feed)).await.is_some() {
            let connections = consumers.connections();
            let mut puller = consumers.puller(&feed.stream, &feed.consumer).await?;
            let ended = tokio::select! {
                ended = self.pull(&mut puller, feed) => Some(ended),
                () = self.stop.cancelled() => None,
                () = self.until_reading_is(false, feed) => None,
                Ok(_) = survey.wait_for(|survey| survey.connections > connections) => {
                    Some(Err(BusError::Disconnected("the connection was made again".into())))
                }
            };
            puller.close().await;
            if let Some(ended) = ended {
                return ended;
            }
        }
        Ok(())
    }

    async fn until_reading_is(&self, wanted: bool, feed: &Feed) {
        let (mut survey, mut expiring) = (self.context.survey.clone(), self.expiring.subscribe());
        while wanted != (!self.context.is_paused() || !feed.is_replayed() && *expiring.borrow()) {
            tokio::select! {
                Ok(()) = survey.changed() => {}
                _ = expiring.changed() => {}
            }
        }
    }

    async fn pull(&self, puller: &mut Puller, feed: &Arc<Feed>) -> Result<(), BusError> {
        let Context { bus, destination, .. } = &*self.context;
        let kind = if feed.is_replayed() { Kind::Replayed } else { Kind::New };
        let (batch, mut expires) = (destination.concurrency + 1, BUSY_PULL);
        loop {
            if !puller.is_waiting() {
                self.scheduler.room(kind).await;
            }
            let next = puller.next_within(batch, expires).await?;
            if !feed.is_replayed() && self.failed_reads.swap(0, Relaxed) >= MAX_FAILED_READS {
                self.turn_on();
            }
            match next {
                Next::Message(pulled) => {
                    self.scheduler.push(Message { feed: feed.clone(), pulled });
                    expires = BUSY_PULL;
                }
                _ if feed.is_replayed() && bus.letters.oldest_queued(&destination.name).await?.is_none() => {
                    return Ok(());
                }
                _ => expires = Duration::from_millis(fastrand::u64(IDLE_PULL_MILLIS)),
            }
        }
    }
}
