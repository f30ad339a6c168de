//! The clock of `FOLLOW_WAIT`: for how long webhooks could be stored without a break, in NATS's own time.
//!
//! Routers write a heartbeat to one record while they are healthy, and NATS stamps each write. So no router's clock
//! matters, and an outage shows as a gap between two stamps.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;

/// Heartbeats come once a second.
const MAX_GAP: Duration = Duration::from_millis(2500);
/// A Checkout Session stays open for up to 24 hours, and shows its tag only when it ends.
pub const SESSION_LIFETIME: Duration = Duration::from_secs(25 * 3600);

#[derive(Clone, Copy, Debug)]
pub struct Uptime {
    pub since: Time,
    pub until: Time,
    /// The routers ask Stripe about the default account. A command that is run without their settings must not guess in their place.
    pub lookups: bool,
}

/// The stored record. It continues the span that its writer read, if there is no break.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    continues: Option<(Time, Time)>,
    #[serde(default)]
    lookups: bool,
}

impl Heartbeat {
    /// `interrupted` says that the writer has just started, or has failed to store something since its last heartbeat.
    pub fn after(previous: Option<Uptime>, interrupted: bool, lookups: bool) -> Self {
        Self { continues: previous.filter(|_| !interrupted).map(|uptime| (uptime.since, uptime.until)), lookups }
    }

    /// `stored` is NATS's stamp on this record.
    pub fn uptime(self, stored: Time) -> Uptime {
        let unbroken = self.continues.filter(|(_, previous)| stored <= previous.plus(MAX_GAP));
        Uptime { since: unbroken.map_or(stored, |(since, _)| since), until: stored, lookups: self.lookups }
    }
}

/// How much of its wait is left to an event that was parked at `parked`. Zero once the wait is over.
pub fn remaining(uptime: Option<Uptime>, parked: Option<Time>, wait: Duration, session_is_open: bool) -> Duration {
    let hold = if session_is_open { SESSION_LIFETIME } else { Duration::ZERO };
    match uptime.zip(parked) {
        _ if wait.is_zero() && hold.is_zero() => Duration::ZERO,
        Some((uptime, parked)) => parked.max(uptime.since).plus(wait).max(parked.plus(hold)).after(uptime.until),
        None => wait.max(MAX_GAP),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn beats(seconds: impl IntoIterator<Item = i64>) -> Option<Uptime> {
        seconds
            .into_iter()
            .fold(None, |last, at| Some(Heartbeat::after(last, false, false).uptime(Time::from_secs(at))))
    }

    #[test]
    fn the_wait_starts_anew_after_a_gap_between_heartbeats() {
        let left = |uptime| remaining(uptime, Some(Time::from_secs(10)), MINUTE, false).as_secs();
        assert_eq!(left(beats(0..=69)), 1);
        assert_eq!(left(beats(0..=70)), 0);
        assert_eq!(left(beats((0..=60).chain(65..=100))), 25);
        assert_eq!(left(None), 60);
    }

    #[test]
    fn a_payment_whose_session_is_open_waits_25_hours() {
        let left = |until| {
            let uptime = Uptime { since: Time::from_secs(0), until: Time::from_secs(until), lookups: false };
            remaining(Some(uptime), Some(Time::from_secs(0)), MINUTE, true).as_secs()
        };
        assert_eq!((left(24 * 3600), left(25 * 3600)), (3600, 0));
    }
}
