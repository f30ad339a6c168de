//! A stream as JetStream describes it, and creating or changing one.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::error::{BusError, code, optional};
use super::names;
use crate::clock::{Time, rough};

/// Stripe retries for three days.
const RETRY_SPAN: Duration = Duration::from_secs(72 * 3600);
/// Stripe states no limit, and events of over 50 KB are known.
const LARGE_EVENT: u64 = 256 << 10;
/// A server reports a stream gone before it has removed its folder. One made again at once can lose its own
/// folder that way, and then refuses every message.
const AFTER_DELETION: Duration = Duration::from_secs(1);

#[derive(Clone, Deserialize)]
pub struct StreamInfo {
    /// Kept whole, so that an update sends back what we do not know.
    pub(in crate::bus) config: Value,
    #[serde(default)]
    pub created: String,
    #[serde(default)]
    pub state: StreamState,
    #[serde(default)]
    cluster: Value,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct StreamState {
    pub messages: u64,
    pub bytes: u64,
    pub first_seq: u64,
    first_ts: String,
    pub last_seq: u64,
}

pub(in crate::bus) fn nanos(span: Duration) -> Value {
    json!(span.as_nanos() as u64)
}

impl StreamInfo {
    pub fn name(&self) -> &str {
        self.config["name"].as_str().unwrap_or_default()
    }

    pub fn subjects(&self) -> impl Iterator<Item = &str> {
        self.config["subjects"].as_array().into_iter().flatten().filter_map(Value::as_str)
    }

    pub fn covers(&self, subject: &str) -> bool {
        self.subjects().any(|pattern| names::covers(pattern, subject))
    }

    /// None for no limit.
    pub fn limit(&self, field: &str) -> Option<u64> {
        self.config[field].as_u64().filter(|limit| *limit > 0)
    }

    pub fn max_age(&self) -> Option<Duration> {
        self.limit("max_age").map(Duration::from_nanos)
    }

    pub fn duplicate_window(&self) -> Duration {
        Duration::from_nanos(self.limit("duplicate_window").unwrap_or(0))
    }

    pub fn is_replicated(&self) -> bool {
        self.limit("num_replicas").is_some_and(|replicas| replicas > 1)
    }

    /// Whether messages stay once they are acknowledged.
    pub fn keeps_delivered(&self) -> bool {
        self.config["retention"] == "limits"
    }

    /// After this long without a reader, NATS deletes a consumer of this stream.
    pub fn consumer_lifetime(&self) -> Option<Duration> {
        self.config["consumer_limits"]["inactive_threshold"].as_u64().filter(|span| *span > 0).map(Duration::from_nanos)
    }

    /// Says so, if the stream takes the messages of `subject` and stores them under another subject.
    pub fn renaming(&self, subject: &str) -> Option<String> {
        self.transform().filter(|source| names::covers(source, subject) && self.covers(subject))?;
        Some(format!("the stream {} stores {subject} under another subject: remove its subject_transform", self.name()))
    }

    /// The subjects that the stream's `subject_transform` changes.
    fn transform(&self) -> Option<&str> {
        let part = |field: &str| self.config["subject_transform"][field].as_str().filter(|text| !text.is_empty());
        let source = part("src").unwrap_or(">");
        part("dest").filter(|destination| *destination != source).map(|_| source)
    }

    /// Whether a size limit can push messages out.
    pub fn evicts(&self) -> bool {
        let limited = ["max_bytes", "max_msgs", "max_msgs_per_subject"].iter().any(|field| self.limit(field).is_some());
        (limited && self.config["discard"] == "old") || self.evicts_by_subject()
    }

    /// `discard: new` alone does not apply to the limit on each subject.
    fn evicts_by_subject(&self) -> bool {
        self.limit("max_msgs_per_subject").is_some() && self.config["discard_new_per_subject"] != true
    }

    /// Whether it may have done so.
    pub fn has_evicted(&self) -> bool {
        self.evicts() && self.state.last_seq > self.state.messages
    }

    /// By any of its limits. A stream that has pushed messages out is, and one that has been purged is not.
    pub fn is_half_full(&self) -> bool {
        let StreamState { messages, bytes, .. } = self.state;
        let used = [("max_bytes", bytes), ("max_msgs", messages), ("max_msgs_per_subject", messages)];
        used.into_iter().any(|(field, used)| self.limit(field).is_some_and(|limit| 2 * used >= limit))
    }

    /// Whether it will soon refuse messages.
    pub fn is_nearly_full(&self) -> bool {
        self.config["discard"] == "new" && self.limit("max_bytes").is_some_and(|max| self.state.bytes >= max / 5 * 4)
    }

    /// When its oldest message was stored. None if it is empty.
    pub fn oldest(&self) -> Option<Time> {
        self.state.first_ts.parse().ok().filter(|_| self.state.messages > 0)
    }

    /// Why a message of `size` bytes could not be stored now. A full or leaderless stream still answers.
    pub fn obstacle(&self, size: u64) -> Option<String> {
        let full = self.limit("max_bytes").is_some_and(|max| self.state.bytes + size >= max)
            || self.limit("max_msgs").is_some_and(|max| self.state.messages >= max);
        let is_refused = full && self.config["discard"] == "new";
        self.outage().or_else(|| is_refused.then(|| format!("stream {} is full", self.name())))
    }

    /// Why it can take no message, however much room it has.
    pub fn outage(&self) -> Option<String> {
        let peers = self.cluster["replicas"].as_array().map_or(&[][..], Vec::as_slice);
        // `active` is how long ago the leader last heard from the peer. It is 0 for "never" too.
        let alive = |peer: &&Value| match peer["active"].as_u64().unwrap_or(0) {
            _ if peer["offline"] == true => false,
            0 => peer["current"] == true,
            idle => idle < 3_000_000_000,
        };
        let cause = if self.is_replicated() && self.cluster["leader"].as_str().is_none_or(str::is_empty) {
            "has no leader"
        } else if 2 * (1 + peers.iter().filter(alive).count()) <= 1 + peers.len() {
            "has lost its quorum"
        } else if self.config["sealed"] == true || self.config["no_ack"] == true {
            "is sealed, or set to send no acknowledgements"
        } else {
            return None;
        };
        Some(format!("stream {} {cause}", self.name()))
    }

    /// The settings that weaken a promise of ours.
    pub fn weaknesses(&self, server_version: &[u32]) -> Vec<String> {
        let window = self.duplicate_window();
        let age = self.max_age().filter(|age| *age < RETRY_SPAN);
        let retention = self.config["retention"].as_str().unwrap_or_default();
        [
            (window < RETRY_SPAN).then(|| {
                format!("its de-duplication window (duplicate_window) is {}, and Stripe retries for 72h: a late retry is stored twice", rough(window))
            }),
            (self.config["discard"] == "old").then(|| "it discards old messages at its limits, delivered or not: set discard to new".into()),
            self.evicts_by_subject().then(|| {
                "it drops a subject's oldest events at max_msgs_per_subject, delivered or not: remove that limit".into()
            }),
            self.limit("max_msg_size").filter(|max| *max < LARGE_EVENT).map(|max| {
                format!("its max_msg_size is {max} bytes, and a larger event gets 413: raise it to 1 MiB")
            }),
            age.map(|age| format!("its max_age is {}: a longer outage of a consumer loses events", rough(age))),
            (!self.keeps_delivered()).then(|| {
                format!("it has {retention} retention: an event may vanish with no consumer, and a restart forgets de-duplication ids")
            }),
            self.transform().map(|source| {
                format!("it stores {source} under other subjects (subject_transform), so no destination on those gets events")
            }),
            self.consumer_lifetime().map(|span| {
                format!("NATS deletes its consumers after {} without a reader (consumer_limits): a destination then resumes from its stored position, and may repeat some deliveries", rough(span))
            }),
            (self.config["storage"] == "memory").then(|| "it is held in memory: a restart of NATS loses its events".into()),
            (self.is_replicated() && server_version < &[2, 11]).then(|| {
                "its cluster is older than nats-server 2.11: the retry of a refused publish can stay blocked for the whole de-duplication window".into()
            }),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

impl Api {
    pub async fn stream(&self, name: &str) -> Result<Option<StreamInfo>, BusError> {
        let info = optional(self.call(&format!("STREAM.INFO.{name}"), &Value::Null).await, &[code::STREAM_NOT_FOUND])?;
        self.seen_streams.lock().await.extend(info.is_some().then(|| name.to_owned()));
        Ok(info)
    }

    /// If another router has just created it, returns that one.
    pub(in crate::bus) async fn create_stream(&self, name: &str, config: &Value) -> Result<StreamInfo, BusError> {
        if self.seen_streams.lock().await.contains(name) {
            tokio::time::sleep(AFTER_DELETION).await;
            self.seen_streams.lock().await.remove(name);
        }
        let info = match self.call(&format!("STREAM.CREATE.{name}"), config).await {
            Err(error) if error.is(&[code::STREAM_EXISTS]) => self.stream(name).await?.ok_or(error),
            result => result,
        }?;
        self.seen_streams.lock().await.insert(name.to_owned());
        Ok(info)
    }

    /// Sets the fields in `changes`, where they differ.
    pub async fn update_stream(&self, info: &StreamInfo, changes: &Value) -> Result<StreamInfo, BusError> {
        let mut config = info.config.clone();
        for (field, value) in changes.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
            config[field] = value.clone();
        }
        if config == info.config {
            return Ok(info.clone());
        }
        self.call(&format!("STREAM.UPDATE.{}", info.name()), &config).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_died_before_the_election_does_not_count_towards_the_quorum() {
        let obstacle = |other_idle: u64| {
            let peers = json!([{"current": false, "active": 0}, {"current": true, "active": other_idle}]);
            let info =
                json!({"config": {"name": "a", "num_replicas": 3}, "cluster": {"leader": "n1", "replicas": peers}});
            serde_json::from_value::<StreamInfo>(info).unwrap().obstacle(0)
        };
        assert_eq!(obstacle(300_000_000), None);
        assert_eq!(obstacle(4_000_000_000).unwrap(), "stream a has lost its quorum");
    }
}
