//! What the parts of one destination's worker share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::control_snapshot::ControlSnapshot;
use super::destination::Destination;
use super::leaseholder::Term;
use super::listen::roster::Roster;
use super::report::Reporter;
use crate::bus::nats::consumer::Durable;
use crate::bus::{Bus, BusError, StreamInfo};

/// A message becomes a dead letter this long before its stream's age limit, or a quarter of that limit if less.
const AGE_MARGIN: Duration = Duration::from_secs(3600);
/// A worker holds messages for as long as it needs, and the next one recalls them. This is only the last resort.
pub const ACK_WAIT: Duration = Duration::from_hours(1);
const DURING_OUTAGE: Duration = Duration::from_millis(500);

pub struct Context {
    pub bus: Arc<Bus>,
    /// An edit that leaves its subjects and its queues as they were takes effect here.
    pub destination: ArcSwap<Destination>,
    pub snapshot: watch::Receiver<ControlSnapshot>,
    pub reporter: Arc<Reporter>,
    pub term: Term,
    pub stop: CancellationToken,
    pub roster: Mutex<Roster>,
    /// Of the streams that hold its subjects, as last seen.
    age_limits: Mutex<BTreeMap<String, Option<Duration>>>,
}

impl Context {
    pub fn new(destination: Arc<Destination>, reporter: Arc<Reporter>, term: Term, stop: CancellationToken) -> Self {
        let bus = reporter.bus.clone();
        let snapshot = reporter.snapshot.clone();
        let destination = ArcSwap::new(destination);
        Self {
            bus,
            destination,
            snapshot,
            reporter,
            term,
            stop,
            roster: Mutex::default(),
            age_limits: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.reporter.name
    }

    pub fn is_paused(&self) -> bool {
        self.snapshot.borrow().is_paused(self.name())
    }

    pub fn may_send(&self) -> bool {
        self.term.is_valid() && !self.is_paused() && !self.stop.is_cancelled()
    }

    /// Takes note of a stream that holds one of its subjects.
    pub fn saw(&self, stream: &StreamInfo) {
        self.age_limits.lock().insert(stream.name().into(), stream.max_age());
    }

    /// The age at which a routed event becomes a dead letter.
    pub fn max_age(&self) -> Option<Duration> {
        self.age_limits.lock().values().flatten().min().map(|limit| *limit - (*limit / 4).min(AGE_MARGIN))
    }

    pub fn durable<'a>(&'a self, stream: &'a str, name: &'a str, filter: &'a str) -> Durable<'a> {
        Durable { stream, name, description: self.name(), filter, ack_wait: ACK_WAIT }
    }

    /// Tries again for as long as NATS cannot answer, unless the worker stops.
    pub async fn patiently<T, F: Future<Output = Result<T, BusError>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T, BusError> {
        loop {
            match request().await {
                Err(error) if error.is_outage() && !self.stop.is_cancelled() => tokio::time::sleep(DURING_OUTAGE).await,
                result => return result,
            }
        }
    }
}

/// Delivery goes on where NATS keeps no records for it. Only an outage is a reason to wait.
pub fn unless_refused<T: Default>(result: Result<T, BusError>) -> Result<T, BusError> {
    result.or_else(|error| if error.is_outage() { Err(error) } else { Ok(T::default()) })
}
