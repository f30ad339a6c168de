//! Who may call the destination now.
//!
//! JetStream hands out retries before new events, so failing events would crowd out good ones. Retries therefore
//! get half the slots at most, and those that find no place go back to JetStream for later. Each lane has a gate
//! that shuts when the destination stops answering, and then lets only a probe through now and then. They are
//! two because events that make a handler hang must not shut out the others.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::request::{Failure, FailureKind};
use super::retry::jitter;
use crate::clock::Time;

const FIRST_PROBE: Duration = Duration::from_millis(250);
const SLOWEST_PROBE: Duration = Duration::from_secs(4);
const SHORTEST_DEFERRAL: Duration = Duration::from_millis(20);
const LONGEST_DEFERRAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    First,
    Retry,
}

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
    /// A moving average.
    retry_time: Duration,
    /// When the retries sent back so far will have had their turn.
    queue_end: Instant,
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

impl Lanes {
    pub fn new(concurrency: usize) -> Self {
        let half = (concurrency / 2).max(1);
        let state = State {
            gates: Default::default(),
            unreachable: false,
            retry_time: Duration::ZERO,
            queue_end: Instant::now(),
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
        if place.is_some() || state.unreachable {
            return Ok(place);
        }
        let now = Instant::now();
        let pace = state.gates[Lane::Retry as usize]
            .shut
            .as_ref()
            .map_or(state.retry_time / self.retry_width, |shut| shut.pause);
        let turn = state.queue_end.max(now + SHORTEST_DEFERRAL) + pace;
        if turn > now + LONGEST_DEFERRAL {
            return Err(jitter(LONGEST_DEFERRAL));
        }
        state.queue_end = turn;
        Err(turn - now)
    }

    /// Waits for the gate and a slot. The slot is held until the result is dropped.
    pub async fn enter(&self, lane: Lane) -> impl Sized + '_ {
        let share = match lane {
            Lane::Retry => self.retry_slots.acquire().await.ok(),
            Lane::First => None,
        };
        loop {
            let opened = self.opened.notified();
            let Some(next_probe) = self.state().gates[lane as usize].holds_until() else { break };
            let _ = tokio::time::timeout_at(next_probe, opened).await;
        }
        (share, self.slots.acquire().await.ok())
    }

    /// Since when and why, if the lane's gate is shut.
    pub fn shut(&self, lane: Lane) -> Option<(Time, String)> {
        self.state().gates[lane as usize].shut.as_ref().map(|shut| (shut.since, shut.cause.clone()))
    }

    /// Takes note of an attempt. Returns whether the destination seems down, rather than this event faulty.
    pub fn note(&self, lane: Lane, took: Duration, failure: Option<&Failure>) -> bool {
        let mut state = self.state();
        if lane == Lane::Retry {
            state.retry_time = (state.retry_time * 7 + took) / 8;
        }
        let Some(Failure { kind, cause, .. }) = failure.filter(|failure| failure.kind != FailureKind::Answered) else {
            if state.gates.iter().any(|gate| gate.shut.is_some()) {
                state.queue_end = Instant::now();
                self.opened.notify_waiters();
            }
            (state.gates, state.unreachable) = (Default::default(), false);
            return false;
        };
        if *kind == FailureKind::Withheld {
            return false;
        }
        let unreachable = *kind == FailureKind::Unreachable;
        for (_, gate) in state.gates.iter_mut().enumerate().filter(|(index, _)| unreachable || *index == lane as usize)
        {
            gate.unanswered += 1;
            if gate.unanswered >= self.patience {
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

impl Gate {
    /// None lets the caller through, as a probe if the gate is shut.
    fn holds_until(&mut self) -> Option<Instant> {
        let shut = self.shut.as_mut()?;
        if Instant::now() < shut.next_probe {
            return Some(shut.next_probe);
        }
        shut.pause = (2 * shut.pause).min(SLOWEST_PROBE);
        shut.next_probe = Instant::now() + jitter(shut.pause);
        None
    }
}
