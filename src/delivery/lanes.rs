//! Who may call the destination now.
//!
//! JetStream hands out retries before new events, so failing events would crowd out good ones. Retries therefore
//! get half the slots at most, and those that find no place go back to JetStream for later. Each lane has a gate
//! that shuts when the destination stops answering, and then lets only a probe through now and then. They are
//! two because events that make a handler hang must not shut out the others.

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
    opened: Notify,
}

struct State {
    gates: [Gate; 2],
    unreachable: bool,
    /// First attempts that wait at their gate. The newest probes, as the least like those that shut it.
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
struct Gate {
    unanswered: usize,
    shut: Option<Shut>,
}

struct Shut {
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
            gates: Default::default(),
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
            opened: Notify::new(),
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
        let pace = state.gates[Lane::Retry as usize].shut.as_ref().map_or(usual, |shut| shut.pause);
        let turn = state.queue_end.max(now + SHORTEST_DEFERRAL) + pace.max(DEFERRAL_GAP);
        if turn > now + LONG_DEFERRAL {
            state.overflow_end = (state.overflow_end + DEFERRAL_GAP).max(now + LONG_DEFERRAL);
            return Err(state.overflow_end - now);
        }
        state.queue_end = turn;
        Err(turn - now)
    }

    /// Waits for the gate and a slot. The slot is held until the result is dropped.
    pub async fn enter(&self, lane: Lane, record: &Record) -> impl Sized + use<'_> {
        let share = match lane {
            Lane::Retry => self.retry_slots.acquire().await.ok(),
            Lane::First => None,
        };
        let waiting = Waiting(self, (record.time, record.seq));
        loop {
            let opened = self.opened.notified();
            let Some(next_probe) = self.state().holds_until(lane, waiting.1) else { break };
            let _ = tokio::time::timeout_at(next_probe, opened).await;
        }
        drop(waiting);
        (share, self.slot().await)
    }

    /// A slot, whatever the gates say.
    pub async fn slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire().await.ok()
    }

    /// Whether the destination takes first attempts and answers none of them.
    pub fn is_clogged(&self) -> bool {
        let state = self.state();
        state.gates[Lane::First as usize].unanswered >= self.patience && !state.unreachable
    }

    /// Since when and why, if the lane's gate is shut.
    pub fn shut(&self, lane: Lane) -> Option<(Time, String)> {
        self.state().gates[lane as usize].shut.as_ref().map(|shut| (shut.since, shut.cause.clone()))
    }

    /// Takes note of an attempt. Returns whether the destination seems down, rather than this event faulty.
    pub fn note(&self, lane: Lane, record: &Record, took: Duration, failure: Option<&Failure>) -> bool {
        let (mut state, arrival) = (self.state(), Some((record.time, record.seq)));
        if lane == Lane::Retry {
            state.retry_time = (state.retry_time * 7 + took) / 8;
        }
        let Some(Failure { kind, cause, .. }) = failure.filter(|failure| failure.kind != FailureKind::Answered) else {
            if state.gates.iter().any(|gate| gate.shut.is_some()) {
                state.queue_end = Instant::now();
                self.opened.notify_waiters();
            }
            (state.gates, state.unreachable) = (Default::default(), false);
            state.answered = state.answered.max(arrival);
            return false;
        };
        if *kind == FailureKind::Withheld {
            return false;
        }
        let unreachable = *kind == FailureKind::Unreachable;
        let excused = lane == Lane::First && !unreachable && arrival < state.answered;
        for (_, gate) in state.gates.iter_mut().enumerate().filter(|(index, _)| unreachable || *index == lane as usize)
        {
            gate.unanswered += 1;
            if gate.unanswered >= self.patience && !excused {
                let shut = || Shut {
                    since: Time::now(),
                    cause: String::new(),
                    next_probe: Instant::now() + FIRST_PROBE,
                    pause: FIRST_PROBE,
                };
                gate.shut.get_or_insert_with(shut).cause.clone_from(cause);
            }
        }
        let shut = state.gates[lane as usize].shut.is_some();
        state.unreachable = unreachable && shut;
        unreachable || shut
    }
}

impl State {
    /// None lets the caller through, as a probe if the gate is shut.
    fn holds_until(&mut self, lane: Lane, arrival: Arrival) -> Option<Instant> {
        let shut = self.gates[lane as usize].shut.as_mut()?;
        if lane == Lane::First {
            self.waiting.insert(arrival);
            if self.waiting.last() != Some(&arrival) {
                return Some(shut.next_probe.max(Instant::now() + FIRST_PROBE));
            }
        }
        if Instant::now() < shut.next_probe {
            return Some(shut.next_probe);
        }
        shut.pause = (2 * shut.pause).min(SLOWEST_PROBE);
        shut.next_probe = Instant::now() + jitter(shut.pause);
        None
    }
}
