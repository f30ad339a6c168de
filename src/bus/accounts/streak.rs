//! A run of one account's refusals with one error, and whether it is over.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bus::records::activity::HOUR;
use crate::clock::{DAY, Time};

/// Within this time of a streak's start, refusals and accepted events may mix only because requests overtake each other.
const SETTLE: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Streak {
    pub since: Time,
    last: Time,
    pub requests: u64,
    /// Of the last one.
    pub cause: String,
    /// When a refusal last followed an accepted event, as when only one of two endpoints has the wrong secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    relapse: Option<Time>,
}

impl Streak {
    pub fn new(time: Time, cause: String) -> Self {
        Self { since: time, last: time, requests: 1, cause, relapse: None }
    }

    /// `accepted` is when the account's last event was accepted, before the `later` refusals.
    pub fn extend(&mut self, later: &Self, accepted: Option<Time>) {
        let had_recovered = accepted > Some(self.last);
        if later.since.after(self.last) > if had_recovered { HOUR } else { DAY } {
            return self.clone_from(later);
        }
        let is_relapse = had_recovered && later.last.after(self.since) > SETTLE;
        self.relapse = self.relapse.max(later.relapse).max(is_relapse.then_some(later.last));
        self.since = self.since.min(later.since);
        self.last = self.last.max(later.last);
        self.requests += later.requests;
        self.cause.clone_from(&later.cause);
    }

    /// It ends with an accepted event, unless those have lately come between its refusals.
    pub fn goes_on(&self, accepted: Option<Time>, now: Time) -> bool {
        !self.is_old(now) && (accepted <= Some(self.last) || self.relapse.is_some_and(|time| now.after(time) < HOUR))
    }

    pub fn is_old(&self, now: Time) -> bool {
        now.after(self.last) > DAY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_accepted_event_ends_a_streak_unless_refusals_keep_coming_between_them() {
        let at = Time::from_secs;
        let refused = |secs| Streak::new(at(secs), String::new());
        let mut streak = refused(100);
        streak.extend(&refused(500), Some(at(50)));
        assert!(streak.goes_on(Some(at(50)), at(80_000)) && !streak.goes_on(Some(at(50)), at(90_000)));
        assert!(!streak.goes_on(Some(at(501)), at(502)));
        streak.extend(&refused(600), Some(at(501)));
        assert!(streak.goes_on(Some(at(700)), at(4000)) && !streak.goes_on(Some(at(700)), at(4300)));
        assert_eq!((streak.since, streak.requests), (at(100), 3));
        streak.extend(&refused(9000), Some(at(700)));
        assert_eq!((streak.since, streak.requests), (at(9000), 1));
    }
}
