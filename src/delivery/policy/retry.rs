//! When to try a failed event again.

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
        Self { first: Duration::from_secs(1), max: Duration::from_mins(10), give_up_after: Duration::from_hours(72) }
    }
}

impl Retry {
    /// The wait after the `failures`th failure, or None to give up. `asked` is the answer's `Retry-After`, and
    /// `left` the time until the event's deadline.
    pub fn wait(&self, failures: u32, asked: Option<Duration>, down: bool, left: Duration) -> Option<Duration> {
        let ceiling = if down { self.max.min(WHILE_DOWN.max(self.first)) } else { self.max };
        let doubled = self.first.saturating_mul(1 << failures.saturating_sub(1).min(31)).min(ceiling);
        let asked = asked.unwrap_or_default().min(self.max);
        // The last attempt is brought forward to the deadline, but never into a wait that the handler asked for.
        (!left.is_zero() && asked <= left).then(|| jitter(doubled).max(asked).min(left))
    }
}

/// Between three quarters of `span` and all of it.
pub fn jitter(span: Duration) -> Duration {
    span.mul_f64(1.0 - fastrand::f64() / 4.0)
}
