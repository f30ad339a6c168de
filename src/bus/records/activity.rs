//! What all processes together have routed, refused and given up on, by the hour.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::State;
use crate::bus::nats::error::BusError;
use crate::clock::{DAY, Time};

const KEY: &str = "activity";
const MAX_WRITERS: usize = 256;
pub const HOUR: Duration = Duration::from_secs(3600);

/// By what happened, such as `routed`.
pub type Counts = BTreeMap<String, u64>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// By the start of the hour.
    pub hours: BTreeMap<Time, Counts>,
    /// When each thing last happened.
    pub latest: BTreeMap<String, Time>,
    /// Each process with the serial of its last sample, the most recent last. A write whose answer was lost is
    /// repeated, and must not count twice.
    writers: Vec<(String, u64)>,
}

/// What one process counted since its last sample.
pub struct Sample {
    pub serial: u64,
    pub time: Time,
    pub counts: Counts,
}

pub fn hour_of(time: Time) -> Time {
    Time::from_secs(time.secs() - time.secs() % HOUR.as_secs().cast_signed())
}

impl Activity {
    /// The day's count of `what` and its last time, if that was `within` so long.
    pub fn recent(&self, what: &str, within: Duration, now: Time) -> Option<(u64, Time)> {
        let last = *self.latest.get(what).filter(|last| now.after(**last) < within)?;
        Some((self.hours.values().filter_map(|counts| counts.get(what)).sum(), last))
    }

    fn add(&mut self, writer: &str, samples: &[Sample], now: Time) {
        let known = self.writers.iter().position(|(name, _)| name == writer);
        let mut serial = known.map_or(0, |known| self.writers.remove(known).1);
        for sample in samples {
            if sample.serial <= serial {
                continue;
            }
            serial = sample.serial;
            for (what, count) in &sample.counts {
                *self.hours.entry(hour_of(sample.time)).or_default().entry(what.clone()).or_default() += count;
                let latest = self.latest.entry(what.clone()).or_default();
                *latest = sample.time.max(*latest);
            }
        }
        self.writers.push((writer.to_owned(), serial));
        self.writers.drain(..self.writers.len().saturating_sub(MAX_WRITERS));
        self.hours.retain(|hour, _| now.after(*hour) < DAY + HOUR);
    }
}

impl State {
    pub async fn activity(&self) -> Result<Activity, BusError> {
        self.store.value(KEY).await
    }

    pub async fn add_activity(&self, writer: &str, samples: &[Sample]) -> Result<(), BusError> {
        let add = |activity: &mut Activity| {
            activity.add(writer, samples, Time::now());
            true
        };
        self.store.update(KEY, add).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(serial: u64, secs: i64) -> Sample {
        Sample { serial, time: Time::from_secs(secs), counts: [("routed".to_owned(), 5)].into() }
    }

    fn routed(activity: &Activity) -> Vec<(i64, u64)> {
        activity.hours.iter().map(|(hour, counts)| (hour.secs(), counts["routed"])).collect()
    }

    #[test]
    fn a_sample_counts_once_in_its_own_hour_and_for_a_day() {
        let mut activity = Activity::default();
        let now = Time::from_secs(4000);
        activity.add("a", &[sample(1, 3599)], now);
        activity.add("a", &[sample(1, 3599), sample(2, 3600)], now);
        activity.add("b", &[sample(1, 3700)], now);
        assert_eq!(routed(&activity), [(0, 5), (3600, 10)]);
        activity.add("b", &[], now.plus(DAY));
        assert_eq!(routed(&activity), [(3600, 10)]);
    }
}
