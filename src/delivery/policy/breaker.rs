//! A circuit breaker.

use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use super::retry::jitter;

const FIRST_PROBE: Duration = Duration::from_millis(250);
pub const SLOWEST_PROBE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq, SmartDefault)]
pub enum Breaker {
    /// Attempts go through. The last `failures` of them got no answer.
    #[default]
    Closed { failures: usize },
    /// Nothing goes through until the next probe.
    Open { interval: Duration, probe_at: Instant },
    /// One probe is under way.
    HalfOpen { interval: Duration },
    /// Nothing goes through, and no probe is needed, until a listener connects.
    ForcedOpen,
}

impl Breaker {
    pub fn is_closed(self) -> bool {
        matches!(self, Self::Closed { .. })
    }

    pub fn allows(self, now: Instant) -> bool {
        self.is_closed() || self.probe_at().is_some_and(|at| at <= now)
    }

    pub fn probe_at(self) -> Option<Instant> {
        if let Self::Open { probe_at, .. } = self { Some(probe_at) } else { None }
    }

    pub fn on_start(&mut self) {
        if let Self::Open { interval, .. } = *self {
            *self = Self::HalfOpen { interval };
        }
    }

    /// The attempt showed nothing, so another may probe at once.
    pub fn on_cancel(&mut self, now: Instant) {
        if let Self::HalfOpen { interval } = *self {
            *self = Self::Open { interval, probe_at: now };
        }
    }

    pub fn probe_by(&mut self, latest: Instant) {
        if let Self::Open { probe_at, .. } = self {
            *probe_at = latest.min(*probe_at);
        }
    }

    /// Opens at `threshold` failures in a row. Probes are then at most `slowest` apart.
    pub fn on_failure(&mut self, threshold: usize, slowest: Duration, now: Instant) {
        let open = |interval| Self::Open { interval, probe_at: now + jitter(interval) };
        *self = match *self {
            Self::Closed { failures } if failures + 1 < threshold => Self::Closed { failures: failures + 1 },
            Self::Closed { .. } => open(FIRST_PROBE),
            Self::HalfOpen { interval } => open((2 * interval).min(slowest)),
            unchanged => unchanged,
        };
    }
}
