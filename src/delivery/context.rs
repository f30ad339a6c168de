//! What the parts of one destination's worker share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::destination::Destination;
use super::receipts::Receipts;
use super::report::Reporter;
use super::survey::Survey;
use crate::bus::consumer::Durable;
use crate::bus::{Bus, StreamInfo};
use crate::telemetry::throttle::Throttle;

/// A message becomes a dead letter this long before its stream's age limit, or a quarter of that limit if less.
const AGE_MARGIN: Duration = Duration::from_secs(3600);

pub struct Context {
    pub bus: Arc<Bus>,
    pub destination: Arc<Destination>,
    pub survey: watch::Receiver<Survey>,
    pub reporter: Arc<Reporter>,
    pub receipts: Receipts,
    pub failure_log: Throttle,
    /// Set while attempts cannot be recorded, so that JetStream's own count stands in for them.
    pub attempt_store_failing: AtomicBool,
    /// The creation time and the age limit of the stream that holds the subject, as last seen.
    stream: ArcSwap<(String, Option<Duration>)>,
}

/// A consumer that the worker reads.
pub struct Feed {
    pub stream: String,
    pub consumer: String,
    /// None for the queue of replayed letters.
    pub stream_created: Option<String>,
}

impl Feed {
    pub fn is_replayed(&self) -> bool {
        self.stream_created.is_none()
    }
}

impl Context {
    pub fn new(
        bus: Arc<Bus>,
        destination: Arc<Destination>,
        survey: watch::Receiver<Survey>,
        reporter: Arc<Reporter>,
    ) -> Self {
        let (failure_log, attempt_store_failing) = (Throttle::new(), AtomicBool::new(false));
        let (receipts, stream) = (Receipts::default(), ArcSwap::default());
        Self { bus, destination, survey, reporter, receipts, failure_log, attempt_store_failing, stream }
    }

    pub fn is_paused(&self) -> bool {
        self.survey.borrow().is_paused(&self.destination.name)
    }

    /// Takes note of the stream that holds the subject.
    pub fn saw(&self, stream: &StreamInfo) {
        self.stream.store(Arc::new((stream.created.clone(), stream.max_age())));
    }

    /// The age at which a routed event becomes a dead letter.
    pub fn max_age(&self) -> Option<Duration> {
        self.stream.load().1.map(|limit| limit - (limit / 4).min(AGE_MARGIN))
    }

    /// Whether the feed's stream was deleted and made again, so that its sequences now mean other messages.
    pub fn is_replaced(&self, feed: &Feed) -> bool {
        feed.stream_created.as_ref().is_some_and(|created| *created != self.stream.load().0)
    }

    pub fn durable<'a>(&'a self, stream: &'a str, name: &'a str, filter: &'a str) -> Durable<'a> {
        // A killed process's messages come back after this long.
        let ack_wait = self.destination.timeout + Duration::from_secs(10);
        Durable { stream, name, description: &self.destination.name, filter, ack_wait }
    }
}
