//! When to try again.

use std::time::Duration;

/// While a destination is down its breaker sets the pace, so events come back this often, ready for its return.
const WHILE_DOWN: Duration = Duration::from_secs(8);

#[derive(Clone, Copy)]
pub struct Retry {
    pub first: Duration,
    pub max: Duration,
    pub give_up_after: Duration,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            first: Duration::from_secs(1),
            max: Duration::from_secs(600),
            give_up_after: Duration::from_secs(3 * 86_400),
        }
    }
}

impl Retry {
    /// The wait after the `failures`th failure. `asked` is the answer's `Retry-After`.
    pub fn delay(&self, failures: u32, asked: Option<Duration>, down: bool) -> Duration {
        let ceiling = if down { self.max.min(WHILE_DOWN.max(self.first)) } else { self.max };
        let doubled = self.first.saturating_mul(1 << failures.saturating_sub(1).min(31)).min(ceiling);
        jitter(doubled).max(asked.unwrap_or_default()).min(self.max)
    }
}

/// Between three quarters of `span` and all of it.
pub fn jitter(span: Duration) -> Duration {
    span.mul_f64(1.0 - fastrand::f64() / 4.0)
}
