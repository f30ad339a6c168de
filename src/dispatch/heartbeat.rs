//! Writing the heartbeats from which every router reads the same `FOLLOW_WAIT`.

use std::sync::atomic::Ordering::Relaxed;

use super::Dispatcher;
use super::objects::read_uptime;
use crate::bus::BusError;
use crate::bus::records::owners::UPTIME;
use crate::ownership::Heartbeat;
use crate::stripe::account_id::AccountId;

impl Dispatcher {
    /// To be called once a second. It writes only while webhooks can be stored and some wait has an end.
    pub async fn write_heartbeat(&self) -> Result<(), BusError> {
        self.until_caught_up().await;
        let is_needed = self.routes.load().has_timed_waits() || self.has_lookups();
        if !is_needed || self.bus.health.status().is_err() {
            return Ok(());
        }
        let (version, previous) = read_uptime(&self.bus).await?.unzip();
        let interrupted = self.interrupted.swap(false, Relaxed);
        let heartbeat = Heartbeat::after(previous, interrupted, self.looks_up(&AccountId::DEFAULT));
        let written = self.bus.owners.swap(UPTIME, version.unwrap_or_default(), &heartbeat).await;
        // Another router's heartbeat serves as well, except to tell of a break here.
        self.interrupted.fetch_or(interrupted && !matches!(written, Ok(Some(_))), Relaxed);
        written.map(drop)
    }
}
