//! How long an account usually goes without an event, and when a silence is far longer than that.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bus::records::activity::HOUR;
use crate::clock::{DAY, Time};

/// A gap counts for one to two of these, so that the usual includes a few weekends.
const PERIOD: Duration = Duration::from_hours(14 * 24);
/// With fewer gaps than these, or less than a day of them, nothing is usual yet.
const ENOUGH_GAPS: u32 = 10;
const FAR_LONGER: u32 = 3;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rhythm {
    first: Time,
    gaps: u32,
    /// When the present period began.
    period: Time,
    /// The longest gap of the last period and of the present one, in seconds.
    longest: [u64; 2],
}

pub struct Silence {
    /// When it became unusual.
    pub since: Time,
    pub length: Duration,
    pub usual: Duration,
}

impl Rhythm {
    pub fn new(first: Time) -> Self {
        Self { first, gaps: 0, period: first, longest: [0; 2] }
    }

    /// No event came between these two.
    pub fn add_gap(&mut self, from: Time, to: Time) {
        if to.after(self.period) > PERIOD {
            self.period = to;
            self.longest = [self.longest[1], 0];
        }
        self.gaps = self.gaps.saturating_add(1);
        self.longest[1] = self.longest[1].max(to.after(from).as_secs());
    }

    /// `last` is the time of the last event. A silence that has gone on for a whole period is the new usual.
    pub fn silence(&self, last: Time, now: Time) -> Option<Silence> {
        let usual = Duration::from_secs(self.longest[0].max(self.longest[1]));
        let since = last.plus(usual.saturating_mul(FAR_LONGER).max(HOUR));
        let is_known = self.gaps >= ENOUGH_GAPS && last.after(self.first) >= DAY;
        (is_known && now > since && now.after(since) < PERIOD).then(|| Silence {
            since,
            length: now.after(last),
            usual,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silence_counts_once_it_is_far_longer_than_any_gap_of_the_last_weeks() {
        let at = |hours: i64| Time::from_secs(hours * 3600);
        let mut rhythm = Rhythm::new(at(0));
        let is_silent = |rhythm: &Rhythm, last, now| rhythm.silence(at(last), at(now)).is_some();
        (0..20).for_each(|hour| rhythm.add_gap(at(hour), at(hour + 1)));
        assert!(!is_silent(&rhythm, 20, 100), "less than a day is known");
        (20..30).for_each(|hour| rhythm.add_gap(at(hour), at(hour + 1)));
        assert!(!is_silent(&rhythm, 30, 33) && is_silent(&rhythm, 30, 34) && !is_silent(&rhythm, 30, 400));
        rhythm.add_gap(at(30), at(90));
        assert!(!is_silent(&rhythm, 90, 260) && is_silent(&rhythm, 90, 280), "a weekend is usual now");
        (90..700).for_each(|hour| rhythm.add_gap(at(hour), at(hour + 1)));
        assert!(is_silent(&rhythm, 700, 704), "and is forgotten");
    }
}
