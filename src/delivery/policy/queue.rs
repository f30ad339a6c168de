//! The events of one account and kind that wait in memory, and when those that do not fit should come back.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::breaker::Breaker;

const QUICK: Duration = Duration::from_millis(10);
const SHORTEST_DELAY: Duration = Duration::from_millis(20);
/// An event that cannot expect its turn within this time comes back after it, to ask again.
const HORIZON: Duration = Duration::from_secs(5);
/// JetStream hands out postponed events before new ones. Any closer than this, and it would hand out nothing else.
const RETURN_GAP: Duration = Duration::from_millis(2);
/// JetStream looks through all pending messages whenever one is due, so those beyond the horizon fall due together.
const RETURN_BATCH: Duration = Duration::from_millis(500);

pub struct Waiting<T> {
    pub item: T,
    pub seq: u64,
    pub arrived: Instant,
    /// How long it had been stored when it arrived.
    pub age: Duration,
    /// Whether the stream's age limit applies to it.
    pub expires: bool,
}

impl<T> Waiting<T> {
    pub fn age(&self, now: Instant) -> Duration {
        self.age + (now - self.arrived)
    }
}

pub struct Queue<T> {
    pub waiting: VecDeque<Waiting<T>>,
    pub breaker: Breaker,
    pub in_flight: usize,
    /// When an event last started, or arrived to find the queue empty.
    pub moved: Instant,
    /// A moving average.
    attempt_time: Duration,
    /// When the last event that was postponed to its expected turn comes back.
    near_end: Instant,
    /// The same for those beyond [`HORIZON`].
    far_end: Instant,
    created: Instant,
}

impl<T> Queue<T> {
    pub fn new(paused: bool, now: Instant) -> Self {
        Self {
            waiting: VecDeque::new(),
            breaker: Breaker::new(paused),
            in_flight: 0,
            moved: now,
            attempt_time: Duration::ZERO,
            near_end: now,
            far_end: now,
            created: now,
        }
    }

    pub fn push(&mut self, event: Waiting<T>) {
        if self.waiting.is_empty() {
            self.moved = event.arrived;
        }
        self.waiting.push_back(event);
    }

    /// A probe is the newest event, as the least like those that opened the breaker. If it is answered, the next
    /// newest follow.
    pub fn start(&mut self, now: Instant) -> Option<Waiting<T>> {
        if self.breaker.down_since().is_some() {
            self.waiting.make_contiguous().sort_by_key(|event| Reverse(event.seq));
        }
        let event = self.waiting.pop_front()?;
        self.breaker.on_start();
        (self.in_flight, self.moved) = (self.in_flight + 1, now);
        Some(event)
    }

    pub fn finish(&mut self, took: Duration) {
        self.in_flight -= 1;
        self.attempt_time = (self.attempt_time * 3 + took) / 4;
    }

    pub fn take_oldest(&mut self) -> Option<Waiting<T>> {
        let (oldest, _) = self.waiting.iter().enumerate().min_by_key(|(_, event)| event.seq)?;
        self.waiting.remove(oldest)
    }

    /// The time from one start to the next. The average knows nothing of attempts that still hang.
    pub fn pace(&self, now: Instant) -> Duration {
        (self.attempt_time / self.in_flight.max(1) as u32).max(now - self.moved)
    }

    /// Whether its handler answers so quickly that only its turn keeps it waiting.
    pub fn is_quick(&self, now: Instant) -> bool {
        self.attempt_time < QUICK && now - self.moved < 5 * QUICK && self.breaker.down_since().is_none()
    }

    /// How long one more event should stay away. Beyond the horizon, `stalled` queues share one rate of return.
    pub fn postpone(&mut self, stalled: usize, now: Instant) -> Duration {
        let pace = self.pace(now).max(RETURN_GAP);
        let turn = self.near_end.max(now + SHORTEST_DELAY) + pace;
        if turn <= now + HORIZON {
            self.near_end = turn;
            return turn - now;
        }
        self.far_end = (self.far_end + pace.min(RETURN_GAP * stalled.max(1) as u32)).max(now + HORIZON);
        let batches = (self.far_end - self.created).div_duration_f64(RETURN_BATCH).ceil();
        self.created + RETURN_BATCH.mul_f64(batches) - now
    }

    pub fn is_stalled(&self, now: Instant) -> bool {
        self.far_end > now
    }

    pub fn is_idle(&self, now: Instant) -> bool {
        self.waiting.is_empty() && self.in_flight == 0 && self.near_end.max(self.far_end) <= now
    }
}
