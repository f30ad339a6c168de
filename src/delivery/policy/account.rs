//! One account's queues, and what its attempts have shown of its handler.

use std::time::Duration;

use tokio::time::Instant;

use super::queue::Queue;

/// A handler that answered this lately is up, so the events that it fails are themselves the cause.
const RECENTLY: Duration = Duration::from_secs(2);
/// An attempt that fails sooner than this has kept its slot from nobody.
const SLOW: Duration = Duration::from_secs(1);
/// Failures are counted across the waits between retries.
const REMEMBER_FAILURE: Duration = Duration::from_mins(15);

/// Each kind has a queue and a breaker, so that events that always fail do not hold up new ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    New,
    /// Put back earlier: after a failure, or untried.
    Returned,
    /// A dead letter or a resend.
    Replayed,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::New, Self::Returned, Self::Replayed];
}

/// What an attempt showed of the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The handler answered, even if with a 500.
    Answered,
    /// A time-out, a dropped connection, or a proxy's word that the handler is down. The event may be the cause.
    Unanswered,
    /// DNS, TCP or TLS failed, which no event can cause.
    Unreachable,
    NotSent,
}

pub struct Failure {
    pub signal: Signal,
    pub cause: String,
    at: Instant,
    took: Duration,
}

pub struct Account<T> {
    pub name: String,
    pub queues: [Queue<T>; 3],
    /// Attempts answered in a row.
    pub answers: usize,
    /// Set while the latest attempt is one that got no answer.
    pub failure: Option<Failure>,
    answered: Option<Instant>,
}

impl<T> Account<T> {
    pub fn new(name: &str, paused: bool, now: Instant) -> Self {
        let queues = Kind::ALL.map(|_| Queue::new(paused, now));
        Self { name: name.to_owned(), queues, answers: 0, failure: None, answered: None }
    }

    pub fn queue(&self, kind: Kind) -> &Queue<T> {
        &self.queues[kind as usize]
    }

    pub fn in_flight(&self) -> usize {
        self.queues.iter().map(|queue| queue.in_flight).sum()
    }

    pub fn is_unreachable(&self) -> bool {
        self.failure.as_ref().is_some_and(|failure| failure.signal == Signal::Unreachable)
    }

    /// Whether its latest attempt held a slot for long, and got no answer.
    pub fn hangs(&self) -> bool {
        self.failure.as_ref().is_some_and(|failure| failure.took >= SLOW)
    }

    /// Whether nothing about it is worth remembering.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.queues.iter().all(|queue| queue.is_idle(now))
            && self.failure.as_ref().is_none_or(|failure| now - failure.at > REMEMBER_FAILURE)
    }

    pub fn record(&mut self, kind: Kind, signal: Signal, cause: &str, threshold: usize, took: Duration, now: Instant) {
        let breaker = &mut self.queues[kind as usize].breaker;
        match signal {
            Signal::NotSent => return breaker.on_cancel(now),
            Signal::Answered => {
                self.queues.iter_mut().for_each(|queue| queue.breaker.on_answer());
                (self.answers, self.failure, self.answered) = (self.answers + 1, None, Some(now));
                return;
            }
            Signal::Unanswered if self.answered.is_some_and(|at| now - at < RECENTLY) => {
                breaker.on_failure(usize::MAX, now);
            }
            Signal::Unanswered => breaker.on_failure(threshold, now),
            Signal::Unreachable => self.queues.iter_mut().for_each(|queue| queue.breaker.on_failure(threshold, now)),
        }
        (self.answers, self.failure) = (0, Some(Failure { signal, cause: cause.to_owned(), at: now, took }));
    }
}
