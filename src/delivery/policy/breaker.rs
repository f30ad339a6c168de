//! A circuit breaker.

use std::time::Duration;

use tokio::time::Instant;

use super::retry::jitter;

const FIRST_PROBE: Duration = Duration::from_millis(250);
const SLOWEST_PROBE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breaker {
    /// Attempts go through. The last `failures` of them got no answer.
    Closed { failures: usize },
    /// Nothing goes through until the next probe.
    Open { since: Instant, interval: Duration, probe_at: Instant },
    /// One probe is under way.
    HalfOpen { since: Instant, interval: Duration },
    /// Only the operator ends this state.
    Paused,
}

impl Breaker {
    pub fn new(paused: bool) -> Self {
        if paused { Self::Paused } else { Self::Closed { failures: 0 } }
    }

    pub fn allows(self, now: Instant) -> bool {
        matches!(self, Self::Closed { .. }) || self.probe_at().is_some_and(|at| at <= now)
    }

    pub fn probe_at(self) -> Option<Instant> {
        if let Self::Open { probe_at, .. } = self { Some(probe_at) } else { None }
    }

    /// When it opened, if it is open or half-open.
    pub fn down_since(self) -> Option<Instant> {
        if let Self::Open { since, .. } | Self::HalfOpen { since, .. } = self { Some(since) } else { None }
    }

    pub fn on_start(&mut self) {
        if let Self::Open { since, interval, .. } = *self {
            *self = Self::HalfOpen { since, interval };
        }
    }

    pub fn on_answer(&mut self) {
        *self = Self::new(*self == Self::Paused);
    }

    /// The attempt was not made after all, so another may probe at once.
    pub fn on_cancel(&mut self, now: Instant) {
        if let Self::HalfOpen { since, interval } = *self {
            *self = Self::Open { since, interval, probe_at: now };
        }
    }

    /// Opens at `threshold` failures in a row.
    pub fn on_failure(&mut self, threshold: usize, now: Instant) {
        let open = |since, interval| Self::Open { since, interval, probe_at: now + jitter(interval) };
        *self = match *self {
            Self::Closed { failures } if failures + 1 < threshold => Self::Closed { failures: failures + 1 },
            Self::Closed { .. } => open(now, FIRST_PROBE),
            Self::HalfOpen { since, interval } => open(since, (2 * interval).min(SLOWEST_PROBE)),
            unchanged => unchanged,
        };
    }
}
