//! How much the NATS account stores on disk, and how much it can.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::bus::nats::error::{BusError, code, unless_denied};
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::config::nats::NatsSettings;

/// More than any server has.
const MOST: u64 = 1 << 56;
const MEASURE_EVERY: Duration = Duration::from_secs(600);
/// While accounts are being refused, someone may be raising the limit.
const MEASURE_AGAIN: Duration = Duration::from_secs(5);

pub struct Capacity {
    settings: NatsSettings,
    state: Arc<Store>,
    /// The server's limit as it was last measured, and when that was.
    server_limit: Mutex<Option<(Instant, Option<u64>)>>,
}

impl Capacity {
    pub(in crate::bus) fn new(settings: NatsSettings, state: Arc<Store>) -> Self {
        Self { settings, state, server_limit: Mutex::default() }
    }

    /// [`Self::storage`] in the bytes of one copy, as streams count them.
    pub async fn storage_per_replica(&self, is_urgent: bool) -> Result<Option<(u64, u64)>, BusError> {
        let replicas = self.settings.replicas.unwrap_or(1) as u64;
        Ok(self.storage(is_urgent).await?.map(|(used, limit)| (used / replicas, limit / replicas)))
    }

    /// The bytes in use, and their limit: the NATS account's, or else the server's. None if neither is known.
    pub async fn storage(&self, is_urgent: bool) -> Result<Option<(u64, u64)>, BusError> {
        let allowance = self.state.api.allowance(self.settings.replicas.unwrap_or(1) as u64).await;
        let Some((used, limit)) = unless_denied(allowance.map(|allowance| Some(allowance.storage())))? else {
            return Ok(None);
        };
        let own_disk = || self.settings.with_nats.as_ref()?.disk().map(|disk| disk.limit(used));
        if let Some(limit) = limit.or_else(own_disk) {
            return Ok(Some((used, limit)));
        }
        let mut server = self.server_limit.lock().await;
        let age = if is_urgent { MEASURE_AGAIN } else { MEASURE_EVERY };
        if server.is_none_or(|(measured, _)| measured.elapsed() > age) && self.state.info().await?.is_some() {
            *server = Some((Instant::now(), unless_denied(self.measure_server_limit().await)?));
        }
        Ok(server.and_then(|(_, limit)| limit).map(|limit| (used, limit)))
    }

    /// The server's `max_file_store`, less what other NATS accounts have reserved. NATS tells it only by refusing to
    /// reserve more, and a cluster does not tell it at all.
    async fn measure_server_limit(&self) -> Result<Option<u64>, BusError> {
        let mut fits = 0;
        let mut too_much = MOST;
        if self.could_reserve(too_much).await? != Some(false) {
            return Ok(None);
        }
        while too_much - fits > (too_much / 256).max(4096) {
            let middle = fits.midpoint(too_much);
            match self.could_reserve(middle).await? {
                Some(true) => fits = middle,
                Some(false) => too_much = middle,
                None => return Ok(None),
            }
        }
        // In a cluster this waits for every stream whose server is down.
        let streams = self.state.api.list("STREAM.LIST", json!({}), "streams").await?;
        let streams: Vec<StreamInfo> = serde_json::from_value(streams.into())?;
        let on_disk = streams.iter().filter(|info| info.config["storage"] == "file");
        Ok(Some(fits + on_disk.filter_map(|info| info.limit("max_bytes")).sum::<u64>()))
    }

    /// Asks for a stream that cannot be made, since its subject is the state stream's. NATS checks the size first, so
    /// the refusal gives the answer and nothing is reserved.
    async fn could_reserve(&self, bytes: u64) -> Result<Option<bool>, BusError> {
        let name = format!("{}-size-check", self.settings.namespace);
        let config = json!({"name": name, "subjects": [self.state.subject("size-check")], "max_bytes": bytes});
        match self.state.api.call::<Value>(&format!("STREAM.CREATE.{name}"), &config).await {
            Err(error) if error.is(&[code::SUBJECTS_OVERLAP]) => Ok(Some(true)),
            Err(error) if error.is(&[code::STORAGE_EXCEEDED]) => Ok(Some(false)),
            Err(error) if error.is_outage() => Err(error),
            Err(_) => Ok(None),
            // Someone has just deleted the state stream.
            Ok(_) => self.state.api.call::<Value>(&format!("STREAM.DELETE.{name}"), &Value::Null).await.map(|_| None),
        }
    }
}
