//! Durable consumers.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::error::{BusError, ConsumerFault, code, optional};
use super::names;
use super::pull::Puller;
use super::stream_info::nanos;

pub struct Durable<'a> {
    pub stream: &'a str,
    pub name: &'a str,
    pub description: &'a str,
    pub filter: &'a str,
    pub ack_wait: Duration,
}

#[derive(Deserialize)]
pub struct ConsumerInfo {
    pub name: String,
    config: Value,
    pub delivered: Sequence,
    pub ack_floor: Sequence,
    pub num_ack_pending: u64,
    pub num_pending: u64,
    /// Open pull requests.
    pub num_waiting: u64,
}

#[derive(Deserialize)]
pub struct Sequence {
    pub consumer_seq: u64,
    pub stream_seq: u64,
}

impl ConsumerInfo {
    pub fn backlog(&self) -> u64 {
        self.num_pending + self.num_ack_pending
    }

    /// Nothing up to this sequence is left to acknowledge.
    pub fn done(&self) -> u64 {
        if self.num_ack_pending == 0 { self.delivered.stream_seq } else { self.ack_floor.stream_seq }
    }

    pub fn is_durable(&self) -> bool {
        self.config["durable_name"].as_str().is_some_and(|name| !name.is_empty())
    }

    /// For a consumer of ours, its destination's name.
    pub fn description(&self) -> &str {
        self.config["description"].as_str().unwrap_or_default()
    }

    /// For a consumer of ours, its subject.
    pub fn filter(&self) -> &str {
        self.config["filter_subject"].as_str().unwrap_or_default()
    }

    pub fn first_seq(&self) -> u64 {
        self.config["opt_start_seq"].as_u64().unwrap_or(1)
    }

    /// The patterns of the subjects that it reads.
    pub(in crate::bus) fn filters(&self) -> Vec<&str> {
        match self.config["filter_subjects"].as_array().filter(|several| !several.is_empty()) {
            Some(several) => several.iter().filter_map(Value::as_str).collect(),
            None => vec![if self.filter().is_empty() { ">" } else { self.filter() }],
        }
    }

    pub fn reads(&self, subject: &str) -> bool {
        self.filters().iter().any(|filter| names::covers(filter, subject))
    }

    /// As the consumers of our own scans do.
    pub(in crate::bus) fn only_looks(&self) -> bool {
        !self.is_durable() && self.config["ack_policy"] == "none"
    }
}

#[derive(Clone)]
pub struct Consumers(pub(in crate::bus) Api);

impl Consumers {
    pub async fn puller(&self, stream: &str, name: &str) -> Result<Puller, BusError> {
        Puller::new(&self.0, stream, name).await
    }

    pub async fn get(&self, stream: &str, name: &str) -> Result<Option<ConsumerInfo>, BusError> {
        let info = self.0.call(&format!("CONSUMER.INFO.{stream}.{name}"), &Value::Null).await;
        optional(info, &[code::CONSUMER_NOT_FOUND, code::STREAM_NOT_FOUND])
    }

    pub async fn list(&self, stream: &str) -> Result<Vec<ConsumerInfo>, BusError> {
        let all = self.0.list(&format!("CONSUMER.LIST.{stream}"), json!({}), "consumers").await?;
        Ok(serde_json::from_value(all.into())?)
    }

    /// A short one makes JetStream hand out again, in order and before any new one, all that is not acknowledged.
    pub async fn set_ack_wait(&self, stream: &str, consumer: &ConsumerInfo, wait: Duration) -> Result<(), BusError> {
        let mut config = consumer.config.clone();
        config["ack_wait"] = nanos(wait);
        let request = json!({"stream_name": stream, "config": config, "action": "update"});
        self.0.call::<Value>(&format!("CONSUMER.CREATE.{stream}.{}", consumer.name), &request).await.map(drop)
    }

    /// Creates the consumer at `start`, or at the oldest message. One that exists keeps its position.
    pub async fn ensure(&self, durable: &Durable<'_>, start: Option<u64>) -> Result<ConsumerInfo, BusError> {
        let Durable { stream, name, description, filter, ack_wait } = *durable;
        let mut config = match self.get(stream, name).await? {
            Some(info) if info.config["filter_subject"] != filter => {
                return Err(ConsumerFault::WrongFilter { name: name.into(), filter: filter.into() }.into());
            }
            Some(info) if info.config["ack_wait"] == nanos(ack_wait) => return Ok(info),
            Some(info) => info.config,
            None => json!({
                "durable_name": name,
                "description": description,
                "filter_subject": filter,
                "deliver_policy": if start.is_some() { "by_start_sequence" } else { "all" },
                "opt_start_seq": start,
                "ack_policy": "explicit",
                "max_deliver": -1,
                // A message that waits for its retry keeps its place among the pending, so any limit would
                // let failing events block good ones. Each worker bounds what it pulls instead.
                "max_ack_pending": -1,
            }),
        };
        config["ack_wait"] = nanos(ack_wait);
        let request = json!({"stream_name": stream, "config": config});
        match self.0.call(&format!("CONSUMER.CREATE.{stream}.{name}"), &request).await {
            // Another process may have created it first, at a slightly different start.
            Err(error @ BusError::Api { .. }) => self.get(stream, name).await?.ok_or(error),
            result => result,
        }
    }
}
