//! Slowing down whoever guesses a token.
//!
//! While wrong tokens keep coming, every token waits for its answer. If only wrong ones waited, a guesser could take
//! silence for a no, and go on at once. The right token is never refused, never loses its connection to guessers,
//! and waits only the first time that a connection sends it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::connections::Connection;

/// Each wrong token adds this to the wait, once the allowance for slips is used up.
const STEP: Duration = Duration::from_millis(100);
const ALLOWANCE: u32 = 3;
const MAX_STEPS: u32 = 10;
/// One wrong token is forgotten in this time.
const FORGET: Duration = Duration::from_secs(2);

/// When all wrong tokens so far will have been forgotten.
pub struct Slowdown(Mutex<Option<Instant>>);

impl Slowdown {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Returns `is_right`, after the wait.
    pub async fn check(&self, is_right: bool, connection: Option<&Connection>) -> bool {
        let had_token = connection.is_some_and(|connection| connection.has_token.swap(is_right, Relaxed));
        let wait = if had_token && is_right { Duration::ZERO } else { self.wait(Instant::now()) };
        if !is_right {
            self.note_wrong(Instant::now());
        }
        // Waiting guessers can fill the listener, which then closes every connection that is not working.
        let _working = connection.filter(|_| is_right).map(Connection::work);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        is_right
    }

    fn wait(&self, now: Instant) -> Duration {
        let clear_at = self.0.lock().unwrap_or(now);
        let remembered = (clear_at - now).div_duration_f32(FORGET).ceil() as u32;
        STEP * remembered.saturating_sub(ALLOWANCE)
    }

    fn note_wrong(&self, now: Instant) {
        let mut clear_at = self.0.lock();
        *clear_at = Some((clear_at.unwrap_or(now).max(now) + FORGET).min(now + FORGET * (ALLOWANCE + MAX_STEPS)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_cost_nothing_guessing_costs_a_second_each_and_both_are_forgotten() {
        let slowdown = Slowdown::new();
        let now = Instant::now();
        (0..3).for_each(|_| slowdown.note_wrong(now));
        assert_eq!(slowdown.wait(now), Duration::ZERO);
        (0..1000).for_each(|_| slowdown.note_wrong(now));
        assert_eq!(slowdown.wait(now), Duration::from_secs(1));
        assert_eq!(slowdown.wait(now + Duration::from_secs(20)), Duration::ZERO);
    }
}
