//! What operators have told the workers. It is one record, so that a process watches all of it with one request.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bus::nats::error::BusError;
use crate::bus::records::state::State;
use crate::clock::{DAY, Time};

/// How often a delivering process reads the record.
pub const POLL: Duration = Duration::from_secs(1);
const KEY: &str = "controls";
const MAX_PAST_PAUSES: usize = 16;

/// By destination.
pub type Controls = BTreeMap<String, Control>;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Control {
    /// Since when.
    pub paused: Option<Time>,
    /// The start and end of each earlier pause, oldest first.
    past_pauses: Vec<(Time, Time)>,
}

impl Control {
    pub fn pause(&mut self, now: Time) {
        self.paused.get_or_insert(now);
    }

    pub fn resume(&mut self, now: Time) {
        self.past_pauses.extend(self.paused.take().map(|since| (since, now)));
        if self.past_pauses.len() > MAX_PAST_PAUSES {
            // The oldest is joined to the next, so that no paused time is forgotten.
            let (start, end) = self.past_pauses.remove(0);
            self.past_pauses[0].0 = self.past_pauses[0].0.minus(end.after(start));
        }
    }

    /// How much of the time from `from` to `now` it was paused.
    pub fn paused_for(&self, from: Time, now: Time) -> Duration {
        let pauses = self.past_pauses.iter().copied().chain(self.paused.map(|since| (since, now)));
        pauses.map(|(start, end)| end.after(start.max(from))).sum()
    }
}

impl State {
    pub async fn controls(&self) -> Result<Controls, BusError> {
        self.store.value(KEY).await
    }

    /// Also keeps the record from expiring, which would end a pause.
    pub async fn renewed_controls(&self) -> Result<Controls, BusError> {
        let Some(record) = self.store.get(KEY).await? else { return Ok(Controls::new()) };
        let controls = serde_json::from_slice(&record.body)?;
        if self.now().after(record.time) > DAY {
            let _ = self.store.swap_json(KEY, record.seq, &controls).await;
        }
        Ok(controls)
    }

    /// Returns the destination's control as it was before.
    pub async fn change_control(&self, destination: &str, change: impl Fn(&mut Control)) -> Result<Control, BusError> {
        let mut before = Control::default();
        let change = |controls: &mut Controls| {
            let control = controls.entry(destination.to_owned()).or_default();
            before = control.clone();
            change(control);
            *control != before
        };
        self.store.update(KEY, change).await?;
        Ok(before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paused_time_adds_up_over_any_number_of_pauses() {
        let mut control = Control::default();
        let at = Time::from_secs;
        for start in (1..=100).map(|n| 100 * n) {
            control.pause(at(start));
            control.pause(at(start + 5));
            control.resume(at(start + 10));
            control.resume(at(start + 20));
        }
        control.pause(at(20_000));
        assert_eq!(control.paused_for(at(0), at(20_007)).as_secs(), 1007);
        assert_eq!(control.paused_for(at(10_004), at(20_007)).as_secs(), 13);
        assert_eq!(control.past_pauses.len(), MAX_PAST_PAUSES);
    }
}
