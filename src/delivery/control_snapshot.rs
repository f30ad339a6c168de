//! What all workers need to know of NATS, asked once for all of them, so that an idle destination asks nothing.

use std::sync::Arc;
use std::time::Duration;

use smart_default::SmartDefault;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::bus::delivery::controls::{Control, Controls, POLL};
use crate::bus::{Bus, BusError};

const SET_CLOCK_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq, SmartDefault)]
pub struct ControlSnapshot {
    /// An error only until they have been read once. Nothing is sent before that, as it may be paused.
    #[default(Err("starting".into()))]
    pub controls: Result<Controls, String>,
    /// Grows with each new connection, which loses the open pull requests.
    pub connections: u64,
    /// Set while letters are queued for any destination, and different after each new one.
    pub queued: Option<(String, u64)>,
}

impl ControlSnapshot {
    pub fn control(&self, destination: &str) -> Option<&Control> {
        self.controls.as_ref().ok()?.get(destination)
    }

    pub fn is_paused(&self, destination: &str) -> bool {
        self.controls.is_err() || self.control(destination).is_some_and(|control| control.paused.is_some())
    }
}

/// The first round always changes `latest`. What cannot be read keeps its last value.
pub async fn keep_fresh(bus: Arc<Bus>, latest: watch::Sender<ControlSnapshot>) {
    let mut set_clock_at = Instant::now();
    loop {
        let mut snapshot = latest.borrow().clone();
        snapshot.connections = bus.nats.connection();
        if bus.nats.connected().is_ok() && Instant::now() >= set_clock_at {
            let set = bus.state.set_clock().await;
            let set = set.inspect_err(|cause| tracing::debug!(%cause, "cannot read the server's clock"));
            set_clock_at = Instant::now() + if set.is_ok() { SET_CLOCK_EVERY } else { SET_CLOCK_EVERY / 6 };
        }
        let (controls, queued) = tokio::join!(bus.state.renewed_controls(), bus.letters.redo_info());
        match controls {
            Ok(controls) => snapshot.controls = Ok(controls),
            // Delivery works without the state store where NATS does not permit one.
            Err(BusError::Denied(_)) => snapshot.controls = Ok(snapshot.controls.unwrap_or_default()),
            Err(cause) => snapshot.controls = snapshot.controls.map_err(|_| cause.to_string()),
        }
        if let Ok(info) = queued {
            snapshot.queued =
                info.filter(|info| info.state.messages > 0).map(|info| (info.created, info.state.last_seq));
        }
        latest.send_if_modified(|latest| std::mem::replace(latest, snapshot.clone()) != snapshot);
        tokio::time::sleep(if bus.nats.connected().is_ok() { POLL } else { POLL / 10 }).await;
    }
}
