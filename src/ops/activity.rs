//! Adding this process's counts to the deployment's, for the overview.

use std::sync::LazyLock;

use tokio::sync::Mutex;

use crate::bus::BusError;
use crate::bus::records::activity::{Activity, Counts, Sample};
use crate::bus::records::state::State;
use crate::clock::{DAY, Time};
use crate::ingress::Refusal;
use crate::telemetry::metrics;

/// Beside these, each refusal is counted under its own name.
pub const ROUTED: &str = "routed";
pub const DROPPED: &str = "dropped";
pub const DEAD: &str = "dead";

/// There is one for the process, as there is one set of metrics.
static RECORDER: LazyLock<Mutex<Recorder>> = LazyLock::new(Mutex::default);
static ID: LazyLock<String> = LazyLock::new(|| format!("{:016x}", fastrand::u64(..)));

#[derive(Default)]
struct Recorder {
    serial: u64,
    sampled: Counts,
    unstored: Vec<Sample>,
}

fn totals() -> impl Iterator<Item = (&'static str, u64)> {
    let metrics = metrics::get();
    let refused = |name| (name, metrics.webhooks.get(&[("outcome", name)]).map_or(0, |counter| counter.get()));
    let others = [(ROUTED, metrics.routed.get()), (DROPPED, metrics.dropped.get()), (DEAD, metrics.given_up.get())];
    Refusal::ALL.map(Refusal::name).map(refused).into_iter().chain(others)
}

impl Recorder {
    fn sample(&mut self) {
        let mut counts = Counts::new();
        let time = Time::now();
        for (what, total) in totals() {
            let new = total - self.sampled.insert(what.to_owned(), total).unwrap_or(0);
            counts.extend((new > 0).then(|| (what.to_owned(), new)));
        }
        if !counts.is_empty() {
            self.serial += 1;
            self.unstored.push(Sample { serial: self.serial, time, counts });
        }
        self.unstored.retain(|sample| time.after(sample.time) < DAY);
    }
}

/// What cannot be stored now is kept for the next call. With nothing new it makes no request.
pub async fn record(state: &State) -> Result<(), BusError> {
    let mut recorder = RECORDER.lock().await;
    recorder.sample();
    if !recorder.unstored.is_empty() {
        state.add_activity(&ID, &recorder.unstored).await?;
        recorder.unstored.clear();
    }
    Ok(())
}

/// The deployment's counts. A process that cannot store its own can still show the others'.
pub async fn read(state: &State) -> Result<Activity, BusError> {
    let _ = record(state).await;
    state.activity().await
}
