//! One destination's worker: it pulls as many messages as it has room for, and no more.

use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::claims::Claims;
use super::destination::Destination;
use super::lanes::Lanes;
use super::marks::Marks;
use crate::bus::consumer::Durable;
use crate::bus::pull::{Next, Puller};
use crate::bus::state::Status;
use crate::bus::{Bus, BusError, StreamInfo, names};
use crate::clock::Time;
use crate::telemetry::metrics::{self, DestinationMetrics};
use crate::telemetry::throttle::{Latest, Throttle};

const PAUSE: Duration = Duration::from_millis(500);

pub struct Worker {
    pub bus: Arc<Bus>,
    pub destination: Arc<Destination>,
    pub claims: Arc<ArcSwap<Claims>>,
    pub stop: CancellationToken,
    pub started: Time,
    pub lanes: Lanes,
    pub metrics: DestinationMetrics,
    pub failure_log: Throttle,
    /// Set while attempts cannot be recorded, so that JetStream's own count stands in for them.
    pub attempt_store_failing: AtomicBool,
    /// When the stream that holds the subject was created, as last seen.
    pub stream_created: ArcSwap<String>,
    /// That stream's age limit, as last seen.
    pub max_age: ArcSwap<Option<Duration>>,
    tasks: TaskTracker,
    status: Mutex<Status>,
}

/// A consumer that the worker reads.
#[derive(Default)]
pub struct Feed {
    pub stream: String,
    pub stream_created: String,
    pub consumer: String,
    /// The consumer's first sequence.
    pub start: u64,
    pub marks: Marks,
    /// Cancelled once the worker no longer reads it.
    pub lost: CancellationToken,
    /// It holds replayed letters, not routed events.
    pub redo: bool,
}

impl Worker {
    pub fn new(
        bus: Arc<Bus>,
        destination: Arc<Destination>,
        claims: Arc<ArcSwap<Claims>>,
        stop: CancellationToken,
        tasks: TaskTracker,
    ) -> Arc<Self> {
        let Destination { name, subject, origin, .. } = &*destination;
        let status =
            Status { destination: name.clone(), subject: subject.clone(), origin: origin.clone(), ..Status::default() };
        Arc::new(Self {
            started: Time::now(),
            lanes: Lanes::new(destination.concurrency),
            metrics: metrics::get().destination(name),
            failure_log: Throttle::new(),
            attempt_store_failing: AtomicBool::new(false),
            stream_created: ArcSwap::default(),
            max_age: ArcSwap::default(),
            status: Mutex::new(status),
            bus,
            destination,
            claims,
            stop,
            tasks,
        })
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.read_routed(), self.read_replayed(), self.stop.run_until_cancelled(self.report()));
    }

    async fn read_routed(self: &Arc<Self>) {
        let name = self.destination.name.as_str();
        let mut problem = Latest::default();
        let room = self.room();
        while let Some(attached) = self.stop.run_until_cancelled(self.attach()).await {
            match attached {
                Ok((feed, position)) => {
                    if problem.clear() {
                        tracing::info!(destination = name, "destination is on");
                    }
                    self.metrics.up.set(1);
                    self.status().off = None;
                    let feed = Arc::new(feed);
                    let (worker, overtaken_feed) = (self.clone(), feed.clone());
                    self.tasks.spawn(async move { worker.overtake(&overtaken_feed).await });
                    let ended = tokio::select! {
                        ended = self.read(&feed, &room) => ended,
                        Err(error) = self.monitor(&feed, position) => Err(error),
                    };
                    feed.lost.cancel();
                    if let Err(cause) = ended {
                        tracing::debug!(destination = name, %cause, "lost the consumer");
                    }
                }
                Err(error) => {
                    let cause = error.to_string();
                    // The health check reports a lost connection, once for all destinations.
                    if !matches!(error, BusError::Disconnected(_)) && problem.is_new(&cause) {
                        tracing::error!(destination = name, cause, "destination is off");
                    }
                    self.metrics.up.set(0);
                    self.status().off = Some(cause);
                }
            }
            self.stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await;
        }
    }

    /// The consumer for replayed letters is made only when there is one.
    async fn read_replayed(self: &Arc<Self>) {
        let Bus { consumers, letters, .. } = &*self.bus;
        let (name, consumer) = (self.destination.name.as_str(), self.redo_consumer());
        let filter = letters.redo_filter(name);
        let feed = Arc::new(Feed { stream: letters.redo_stream().into(), consumer, redo: true, ..Feed::default() });
        let durable = Durable {
            stream: &feed.stream,
            name: &feed.consumer,
            description: name,
            filter: &filter,
            ack_wait: self.ack_wait(),
        };
        let open = || async {
            tokio::time::sleep(2 * PAUSE).await;
            if letters.oldest_queued(name).await?.is_none() {
                return Ok(false);
            }
            consumers.ensure(&durable, None).await.map(|_| true)
        };
        let room = self.room();
        while let Some(opened) = self.stop.run_until_cancelled(open()).await {
            let ended = if let Ok(true) = opened { self.read(&feed, &room).await } else { opened.map(drop) };
            if let Err(cause) = ended {
                tracing::debug!(destination = name, %cause, "cannot read replayed letters");
            }
        }
    }

    /// Takes note of the stream that holds the subject.
    pub fn saw(&self, stream: &StreamInfo) {
        self.stream_created.store(Arc::new(stream.created.clone()));
        self.max_age.store(Arc::new(stream.max_age()));
    }

    /// Whether the feed's stream was deleted and made again, so that its sequences now mean other messages.
    pub fn is_replaced(&self, feed: &Feed) -> bool {
        !feed.redo && **self.stream_created.load() != feed.stream_created
    }

    pub fn redo_consumer(&self) -> String {
        names::redo_consumer(&self.bus.settings.namespace, &self.destination.name)
    }

    /// A killed process's messages come back after this long. A live one keeps saying that it has them.
    pub fn ack_wait(&self) -> Duration {
        self.destination.timeout + Duration::from_secs(10)
    }

    /// As many messages wait in memory as are being sent.
    fn room(&self) -> Arc<Semaphore> {
        Arc::new(Semaphore::new(2 * self.destination.concurrency + 2))
    }

    async fn read(self: &Arc<Self>, feed: &Arc<Feed>, room: &Arc<Semaphore>) -> Result<(), BusError> {
        let mut puller = self.bus.consumers.puller(&feed.stream, &feed.consumer).await?;
        let ended = self.stop.run_until_cancelled(self.pull(&mut puller, feed, room)).await;
        puller.close().await;
        ended.transpose().map(drop)
    }

    async fn pull(
        self: &Arc<Self>,
        puller: &mut Puller,
        feed: &Arc<Feed>,
        room: &Arc<Semaphore>,
    ) -> Result<Infallible, BusError> {
        let batch = self.destination.concurrency.div_ceil(2) as u32;
        loop {
            if !puller.is_waiting() {
                drop(room.acquire_many(batch).await);
            }
            if let Next::Message(pulled) = puller.next(room.available_permits().max(1)).await? {
                let place = room.clone().acquire_owned().await;
                let (worker, feed) = (self.clone(), feed.clone());
                self.tasks.spawn(async move {
                    worker.handle(&feed, *pulled).await;
                    drop(place);
                });
            }
        }
    }
}
