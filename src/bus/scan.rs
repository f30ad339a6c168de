//! Reading a range of a stream in order, in constant memory, leaving it as it was.

use std::time::Duration;

use serde_json::{Value, json};

use super::api::{Api, Record};
use super::consumer::ConsumerInfo;
use super::error::BusError;
use super::pull::{Next, Puller};
use super::stream_info::{StreamInfo, nanos};
use crate::clock::Time;

const BATCH: u64 = 128;
const MAX_FAILURES: u32 = 3;

pub struct Scan {
    api: Api,
    stream: String,
    since: Option<Time>,
    until: Option<Time>,
    subject: Option<String>,
    next: u64,
    last: u64,
    headers_only: bool,
    /// The consumer's name, its puller, and how many messages it has handed out.
    reader: Option<(String, Puller, u64)>,
}

impl Scan {
    pub(super) fn new(api: &Api, info: &StreamInfo) -> Self {
        let last = if info.state.messages == 0 { 0 } else { info.state.last_seq };
        Self {
            api: api.clone(),
            stream: info.name().into(),
            since: None,
            until: None,
            subject: None,
            next: 1,
            last,
            headers_only: false,
            reader: None,
        }
    }

    pub fn since(mut self, since: Option<Time>) -> Self {
        self.since = since;
        self
    }

    pub fn until(mut self, until: Time) -> Self {
        self.until = Some(until);
        self
    }

    pub fn on(mut self, subject: &str) -> Self {
        self.subject = Some(subject.to_owned());
        self
    }

    /// From `first` to `last`, both included.
    pub fn between(mut self, first: u64, last: u64) -> Self {
        (self.next, self.last) = (first.max(1), self.last.min(last));
        self
    }

    pub fn headers_only(mut self) -> Self {
        self.headers_only = true;
        self
    }

    pub async fn next(&mut self) -> Result<Option<Record>, BusError> {
        let mut failures = 0;
        while self.next <= self.last {
            match self.step().await {
                Ok(None) => {}
                Ok(record) => return Ok(record),
                Err(error) if failures == MAX_FAILURES => return Err(error),
                // The consumer timed out behind a slow reader, or the connection dropped: go on with a new one.
                Err(_) => {
                    failures += 1;
                    self.release();
                    tokio::time::sleep(Duration::from_millis(100) * failures).await;
                }
            }
        }
        self.release();
        Ok(None)
    }

    async fn step(&mut self) -> Result<Option<Record>, BusError> {
        let (_, puller, handed_out) = match &mut self.reader {
            Some(reader) => reader,
            None => self.reader.insert(self.open().await?),
        };
        match puller.next_stored(BATCH.min(self.last - self.next + 1) as usize).await? {
            Next::Message(pulled) if pulled.consumer_seq != *handed_out + 1 => {
                Err(BusError::Other("a message was lost in transit".into()))
            }
            Next::Message(pulled) => {
                *handed_out += 1;
                self.since = None;
                let seq = pulled.record.seq;
                let is_late = self.until.is_some_and(|until| pulled.record.time > until);
                self.next = if pulled.pending == 0 || is_late { u64::MAX } else { seq + 1 };
                Ok((seq <= self.last && !is_late).then_some(pulled.record))
            }
            Next::Partial => Ok(None),
            Next::Empty => {
                self.next = u64::MAX;
                Ok(None)
            }
        }
    }

    async fn open(&self) -> Result<(String, Puller, u64), BusError> {
        let mut config = json!({
            "ack_policy": "none",
            "headers_only": self.headers_only,
            "inactive_threshold": nanos(Duration::from_secs(30)),
            "mem_storage": true,
            "num_replicas": 1,
        });
        let (policy, field, start) = match self.since {
            Some(since) => ("by_start_time", "opt_start_time", json!(since)),
            None => ("by_start_sequence", "opt_start_seq", json!(self.next)),
        };
        (config["deliver_policy"], config[field]) = (policy.into(), start);
        if let Some(subject) = &self.subject {
            config["filter_subject"] = json!(subject);
        }
        let request = json!({"stream_name": self.stream, "config": config});
        let info: ConsumerInfo = self.api.call(&format!("CONSUMER.CREATE.{}", self.stream), &request).await?;
        let puller = Puller::new(&self.api, &self.stream, &info.name).await?;
        Ok((info.name, puller, 0))
    }

    /// The server removes an idle consumer by itself too, only later.
    fn release(&mut self) {
        if let Some((name, ..)) = self.reader.take() {
            let (api, operation) = (self.api.clone(), format!("CONSUMER.DELETE.{}.{name}", self.stream));
            tokio::spawn(async move { drop(api.call::<Value>(&operation, &Value::Null).await) });
        }
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        self.release();
    }
}
