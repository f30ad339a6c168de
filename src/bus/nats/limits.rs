//! What the NATS account allows, and creating a stream within that.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::error::{BusError, code, unless_denied};
use super::stream_info::{StreamInfo, nanos};
use crate::clock::rough;

/// What the streams share where each must have a size, and the account does not say how much it has.
const ASSUMED_STORAGE: u64 = 10 << 30;
const SMALLEST_STREAM: u64 = 1 << 18;

/// How large a new stream may grow.
#[derive(Clone, Copy)]
pub struct Size {
    /// What the operator has set.
    pub given: Option<u64>,
    /// A limit that the stream has even where NATS asks for none.
    pub default: Option<u64>,
    /// Its part of the account's storage, in percent, where NATS requires a limit. The parts add up to less than 100.
    pub share: u64,
}

/// The account's use and limits, for streams with our number of replicas. A limit below zero is none.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Allowance {
    streams: u64,
    consumers: u64,
    storage: u64,
    limits: Limits,
    /// Hosted accounts have limits for each number of replicas, under names such as `R3`.
    tiers: BTreeMap<String, Allowance>,
    #[serde(skip)]
    is_tier: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_storage: i64,
    max_streams: i64,
    max_consumers: i64,
    storage_max_stream_bytes: i64,
    max_bytes_required: bool,
}

fn limit(value: i64) -> Option<u64> {
    u64::try_from(value).ok().filter(|value| *value > 0)
}

impl Allowance {
    /// How many more streams may be created. None for any number.
    pub fn streams_left(&self) -> Option<u64> {
        limit(self.limits.max_streams).map(|max| max.saturating_sub(self.streams))
    }

    pub fn consumers_left(&self) -> Option<u64> {
        limit(self.limits.max_consumers).map(|max| max.saturating_sub(self.consumers))
    }

    /// The bytes in use on disk, and their limit.
    pub(in crate::bus) fn storage(&self) -> (u64, Option<u64>) {
        (self.storage, limit(self.limits.max_storage))
    }

    /// The limit to give a new stream, if any.
    fn bytes_for(&self, size: Size, replicas: u64) -> Option<u64> {
        // Without tiers, each replica counts against the account's storage.
        let storage =
            limit(self.limits.max_storage).map(|storage| if self.is_tier { storage } else { storage / replicas });
        let share = self.limits.max_bytes_required.then(|| storage.unwrap_or(ASSUMED_STORAGE) / 100 * size.share);
        let default = size.default.map(|default| default.min(storage.map_or(u64::MAX, |storage| storage / 4)));
        size.given.or(share.into_iter().chain(default).min()).map(|bytes| self.capped(bytes))
    }

    fn capped(&self, bytes: u64) -> u64 {
        bytes.min(limit(self.limits.storage_max_stream_bytes).unwrap_or(u64::MAX))
    }
}

impl Api {
    pub async fn allowance(&self, replicas: u64) -> Result<Allowance, BusError> {
        let mut account: Allowance = self.call("INFO", &Value::Null).await?;
        Ok(account.tiers.remove(&format!("R{replicas}")).map_or(account, |tier| Allowance { is_tier: true, ..tier }))
    }

    /// Creates the stream with the nearest size and de-duplication window that NATS allows.
    pub async fn create_within_limits(&self, mut config: Value, size: Size) -> Result<StreamInfo, BusError> {
        let name = config["name"].as_str().unwrap_or_default().to_owned();
        let replicas = config["num_replicas"].as_u64().unwrap_or(1);
        let allowance = unless_denied(self.allowance(replicas).await)?;
        let wanted = allowance.bytes_for(size, replicas);
        // A default should leave most of a small server to the other streams, and a server tells its size only by
        // refusing more. So four times the default is asked for first.
        let probes = size.given.is_none() && size.default.is_some() && limit(allowance.limits.max_storage).is_none();
        let mut asked = wanted.map(|bytes| if probes { allowance.capped(4 * bytes) } else { bytes });
        let mut kept = wanted;
        let mut info = loop {
            config["max_bytes"] = json!(asked.map_or(-1, u64::cast_signed));
            let error = match self.create_stream(&name, &config).await {
                Ok(info) => break info,
                Err(error) => error,
            };
            let smaller = asked.filter(|bytes| *bytes > SMALLEST_STREAM && size.given.is_none()).map(|bytes| bytes / 2);
            match (longest_window(&error), smaller) {
                (Some(window), _) if config["duplicate_window"] != nanos(window) => {
                    let window_text = rough(window);
                    tracing::warn!(stream = name, "NATS limits its de-duplication (duplicate_window) to {window_text}");
                    config["duplicate_window"] = nanos(window);
                }
                (_, Some(bytes)) if is_over_capacity(&error) => (asked, kept) = (Some(bytes), Some(bytes / 4)),
                _ => return Err(error),
            }
        };
        // Another size means that another router has created it.
        if info.limit("max_bytes") == asked {
            info = self.update_stream(&info, &json!({"max_bytes": kept})).await?;
        }
        if size.given.is_some() && kept != size.given {
            tracing::warn!(stream = name, max_bytes = kept, "NATS allows no stream of the size that is set");
        } else if size.given.is_none() && allowance.limits.max_bytes_required {
            tracing::info!(stream = name, max_bytes = kept, "NATS requires a size limit, so the stream has one");
        }
        Ok(info)
    }
}

/// The server's limit, if that is why it refused. Only the refusal's text tells it.
fn longest_window(error: &BusError) -> Option<Duration> {
    let BusError::Api { description, .. } = error else { return None };
    let (_, limit) = description.split_once("server limit of ").filter(|_| description.contains("duplicate"))?;
    humantime::parse_duration(limit).ok()
}

/// A cluster reports lack of room as finding no peers for the stream.
fn is_over_capacity(error: &BusError) -> bool {
    error.is(&[code::STORAGE_EXCEEDED, code::INSUFFICIENT_RESOURCES, code::STREAM_TOO_LARGE])
        || error.to_string().contains("insufficient storage")
}
