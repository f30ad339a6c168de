//! Who may call the destination now.
//!
//! JetStream hands out retries before new events, so failing events would crowd out good ones. Retries therefore
//! get half the slots at most, and those that find no place go back to JetStream for later. Each lane has a circuit breaker
//! that opens when the destination stops answering, and then lets only a probe through now and then. They are
//! two because events that make a handler hang must not block the others.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::request::{Failure, FailureKind};
use super::retry::jitter;
use crate::bus::Record;
use crate::clock::Time;

const FIRST_PROBE: Duration = Duration::from_millis(250);
const SLOWEST_PROBE: Duration = Duration::from_secs(4);
const SHORTEST_DEFERRAL: Duration = Duration::from_millis(20);
/// Retries that cannot expect a place within this time come back after it, to ask again.
const LONG_DEFERRAL: Duration = Duration::from_secs(10);
/// Retries that were sent back return at least this far apart. Any closer, and JetStream would hand out nothing else.
const DEFERRAL_GAP: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    First,
    Retry,
}

/// Orders messages by arrival, across streams.
type Arrival = (Time, u64);

pub struct Lanes {
    slots: Semaphore,
    retry_slots: Semaphore,
    /// For retries that are running or next in line.
    retry_places: Semaphore,
    retry_width: u32,
    patience: usize,
    state: Mutex<State>,
    recovered: Notify,
}

struct State {
    breakers: [Breaker; 2],
    unreachable: bool,
    /// First attempts that wait at their breaker. The newest probes, as the least like those that opened it.
    waiting: BTreeSet<Arrival>,
    /// The newest message that was answered. Silence on an older one is taken to be that message's doing.
    answered: Option<Arrival>,
    /// A moving average.
    retry_time: Duration,
    /// When the retries sent back so far will have had their turn.
    queue_end: Instant,
    /// The same, for those beyond [`LONG_DEFERRAL`].
    overflow_end: Instant,
    last_placed: Instant,
}

#[derive(Default)]
struct Breaker {
    unanswered: usize,
    open: Option<Open>,
}

struct Open {
    since: Time,
    cause: String,
    next_probe: Instant,
    pause: Duration,
}

struct Waiting<'a>(&'a Lanes, Arrival);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.state().waiting.remove(&self.1);
    }
}

impl Lanes {
    pub fn new(concurrency: usize) -> Self {
        let half = (concurrency / 2).max(1);
        let state = State {
            breakers: Default::default(),
            unreachable: false,
            waiting: BTreeSet::new(),
            answered: None,
            retry_time: Duration::ZERO,
            queue_end: Instant::now(),
            overflow_end: Instant::now(),
            last_placed: Instant::now(),
        };
        Self {
            slots: Semaphore::new(concurrency),
            retry_slots: Semaphore::new(half),
            retry_places: Semaphore::new(2 * half),
            retry_width: half as u32,
            patience: concurrency.max(8),
            state: Mutex::new(state),
            recovered: Notify::new(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A place in the retry lane, or how long to stay away. While nothing can connect, no retry is in a good
    /// event's way, so each stays, without a place.
    pub fn place_for_retry(&self) -> Result<Option<SemaphorePermit<'_>>, Duration> {
        let mut state = self.state();
        let place = self.retry_places.try_acquire().ok();
        let now = Instant::now();
        if place.is_some() || state.unreachable {
            state.last_placed = now;
            return Ok(place);
        }
        // The average knows nothing of retries that are still hanging.
        let usual = state.retry_time.max(now - state.last_placed) / self.retry_width;
        let pace = state.breakers[Lane::Retry as usize].open.as_ref().map_or(usual, |open| open.pause);
        let turn = state.queue_end.max(now + SHORTEST_DEFERRAL) + pace.max(DEFERRAL_GAP);
        if turn > now + LONG_DEFERRAL {
            state.overflow_end = (state.overflow_end + DEFERRAL_GAP).max(now + LONG_DEFERRAL);
            return Err(state.overflow_end - now);
        }
        state.queue_end = turn;
        Err(turn - now)
    }

    /// Waits for the breaker and a slot. The slot is held until the result is dropped.
    pub async fn enter(&self, lane: Lane, record: &Record) -> impl Sized + use<'_> {
        let share = match lane {
            Lane::Retry => self.retry_slots.acquire().await.ok(),
            Lane::First => None,
        };
        let waiting = Waiting(self, (record.time, record.seq));
        loop {
            let recovered = self.recovered.notified();
            let Some(next_probe) = self.state().holds_until(lane, waiting.1) else { break };
            let _ = tokio::time::timeout_at(next_probe, recovered).await;
        }
        drop(waiting);
        (share, self.slot().await)
    }

    /// A slot, whatever the breakers say.
    pub async fn slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire().await.ok()
    }

    /// Whether the destination takes first attempts and answers none of them.
    pub fn is_clogged(&self) -> bool {
        let state = self.state();
        state.breakers[Lane::First as usize].unanswered >= self.patience && !state.unreachable
    }

    /// Since when and why, if the lane's breaker is open.
    pub fn open(&self, lane: Lane) -> Option<(Time, String)> {
        self.state().breakers[lane as usize].open.as_ref().map(|open| (open.since, open.cause.clone()))
    }

    /// Takes note of an attempt. Returns whether the destination seems down, rather than this event faulty.
    pub fn note(&self, lane: Lane, record: &Record, took: Duration, failure: Option<&Failure>) -> bool {
        let (mut state, arrival) = (self.state(), Some((record.time, record.seq)));
        if lane == Lane::Retry {
            state.retry_time = (state.retry_time * 7 + took) / 8;
        }
        let Some(Failure { kind, cause, .. }) = failure.filter(|failure| failure.kind != FailureKind::Answered) else {
            if state.breakers.iter().any(|breaker| breaker.open.is_some()) {
                state.queue_end = Instant::now();
                self.recovered.notify_waiters();
            }
            (state.breakers, state.unreachable) = (Default::default(), false);
            state.answered = state.answered.max(arrival);
            return false;
        };
        if *kind == FailureKind::Withheld {
            return false;
        }
        let unreachable = *kind == FailureKind::Unreachable;
        let excused = lane == Lane::First && !unreachable && arrival < state.answered;
        for (_, breaker) in
            state.breakers.iter_mut().enumerate().filter(|(index, _)| unreachable || *index == lane as usize)
        {
            breaker.unanswered += 1;
            if breaker.unanswered >= self.patience && !excused {
                let open = || Open {
                    since: Time::now(),
                    cause: String::new(),
                    next_probe: Instant::now() + FIRST_PROBE,
                    pause: FIRST_PROBE,
                };
                breaker.open.get_or_insert_with(open).cause.clone_from(cause);
            }
        }
        let open = state.breakers[lane as usize].open.is_some();
        state.unreachable = unreachable && open;
        unreachable || open
    }
}

impl State {
    /// None lets the caller through, as a probe if the breaker is open.
    fn holds_until(&mut self, lane: Lane, arrival: Arrival) -> Option<Instant> {
        let open = self.breakers[lane as usize].open.as_mut()?;
        if lane == Lane::First {
            self.waiting.insert(arrival);
            if self.waiting.last() != Some(&arrival) {
                return Some(open.next_probe.max(Instant::now() + FIRST_PROBE));
            }
        }
        if Instant::now() < open.next_probe {
            return Some(open.next_probe);
        }
        open.pause = (2 * open.pause).min(SLOWEST_PROBE);
        open.next_probe = Instant::now() + jitter(open.pause);
        None
    }
}
