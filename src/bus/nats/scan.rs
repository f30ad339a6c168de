//! Reading a range of a stream in order, in constant memory, leaving it as it was.
//!
//! A temporary consumer is the quick way. Where a stream can have none, the messages are fetched one by one.

use std::time::Duration;

use serde_json::{Value, json};

use super::api::{Api, Record};
use super::consumer::ConsumerInfo;
use super::error::{BusError, ConsumerFault, code};
use super::pull::{Next, Puller};
use super::stream_info::{StreamInfo, nanos};
use crate::clock::Time;

const BATCH: u64 = 128;
const BACKGROUND_BATCH: u64 = 8;
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// Up to this many messages are fetched one by one, which is cheaper than making a consumer.
const FEW: u64 = 16;
/// What [`Scan::next_batch`] gives at most, beside the message that passes the size.
const CHUNK: usize = 64;
const CHUNK_BYTES: usize = 1 << 20;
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
    batch: u64,
    /// After this long without a read, NATS deletes the consumer.
    idle_limit: Duration,
    one_by_one: bool,
    reader: Option<Reader>,
    /// The consumer has counted no more messages. NATS miscounts when some are deleted meanwhile, so the stream is asked.
    seems_over: bool,
}

/// The consumer's name, its puller, and how many messages it has handed out.
type Reader = (String, Puller, u64);

impl Scan {
    pub(in crate::bus) fn new(api: &Api, info: &StreamInfo) -> Self {
        let last = if info.state.messages == 0 { 0 } else { info.state.last_seq };
        Self {
            api: api.clone(),
            stream: info.name().into(),
            since: None,
            until: None,
            subject: None,
            next: info.state.first_seq.max(1),
            last,
            headers_only: false,
            batch: BATCH,
            idle_limit: info.consumer_lifetime().map_or(IDLE_LIMIT, |limit| limit.min(IDLE_LIMIT)),
            // A work queue allows no second consumer, and with interest retention one would change what is kept.
            one_by_one: !info.keeps_delivered(),
            reader: None,
            seems_over: false,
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
        self.next = self.next.max(first);
        self.last = self.last.min(last);
        self
    }

    pub fn headers_only(mut self) -> Self {
        self.headers_only = true;
        self
    }

    /// Reads a few messages at a time. Webhooks share the connection and the thread, and wait behind each batch.
    pub fn in_background(mut self) -> Self {
        self.batch = BACKGROUND_BATCH;
        self
    }

    /// How many messages the stream holds now from the scan's start on, whatever its end.
    pub async fn pending(mut self) -> Result<u64, BusError> {
        if let Some(pending) = self.open().await? {
            return Ok(pending);
        }
        self.last = self.api.stream(&self.stream).await?.map_or(0, |info| info.state.last_seq);
        self.until = None;
        let mut count = 0;
        while self.next().await?.is_some() {
            count += 1;
        }
        Ok(count)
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

    /// Some messages, to be worked on side by side. None at the end.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Record>>, BusError> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < CHUNK
            && bytes < CHUNK_BYTES
            && let Some(record) = self.next().await?
        {
            bytes += record.body.len();
            batch.push(record);
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }

    async fn step(&mut self) -> Result<Option<Record>, BusError> {
        if !std::mem::take(&mut self.seems_over) && self.reader.is_none() && self.last - self.next >= FEW {
            self.open().await?;
        }
        let Some((_, puller, handed_out)) = &mut self.reader else { return self.fetch().await };
        match puller.next_within(self.batch.min(self.last - self.next + 1) as usize, Duration::ZERO).await? {
            Next::Message(pulled) if pulled.consumer_seq != *handed_out + 1 => Err(ConsumerFault::Gap.into()),
            Next::Message(pulled) => {
                *handed_out += 1;
                self.since = None;
                let seq = pulled.record.seq;
                let is_late = self.until.is_some_and(|until| pulled.record.time > until);
                self.next = if is_late { u64::MAX } else { seq + 1 };
                if pulled.pending == 0 {
                    self.confirm_end();
                }
                Ok((seq <= self.last && !is_late).then_some(pulled.record))
            }
            Next::Partial => Ok(None),
            Next::Empty => {
                self.confirm_end();
                Ok(None)
            }
        }
    }

    fn confirm_end(&mut self) {
        self.release();
        self.seems_over = true;
    }

    /// The next message, without a consumer.
    async fn fetch(&mut self) -> Result<Option<Record>, BusError> {
        if let Some(since) = self.since {
            self.next = self.first_since(since).await?;
            self.since = None;
        }
        let record = self.api.next_record(&self.stream, self.subject.as_deref().unwrap_or(">"), self.next).await?;
        let record =
            record.filter(|record| record.seq <= self.last && self.until.is_none_or(|until| record.time <= until));
        self.next = record.as_ref().map_or(u64::MAX, |record| record.seq + 1);
        Ok(record)
    }

    /// Searches by halves for the sequence before which every message is older than `since`.
    async fn first_since(&self, since: Time) -> Result<u64, BusError> {
        let mut low = self.next;
        let mut high = self.last + 1;
        while low < high {
            let middle = low + (high - low) / 2;
            match self.api.next_record(&self.stream, ">", middle).await? {
                Some(record) if record.time < since => low = record.seq + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    /// Makes the consumer, and gives the number of messages before it. None if the stream can have none.
    async fn open(&mut self) -> Result<Option<u64>, BusError> {
        if self.one_by_one {
            return Ok(None);
        }
        let mut config = json!({
            "ack_policy": "none",
            "filter_subject": self.subject,
            "headers_only": self.headers_only,
            "inactive_threshold": nanos(self.idle_limit),
            // Left unset, it would take a stream's limit, which NATS then refuses for want of acknowledgements.
            "max_ack_pending": -1,
            "mem_storage": true,
            "num_replicas": 1,
        });
        let (policy, field, start) = match self.since {
            Some(since) => ("by_start_time", "opt_start_time", json!(since)),
            None => ("by_start_sequence", "opt_start_seq", json!(self.next)),
        };
        (config["deliver_policy"], config[field]) = (policy.into(), start);
        let request = json!({"stream_name": self.stream, "config": config});
        let info: ConsumerInfo = match self.api.call(&format!("CONSUMER.CREATE.{}", self.stream), &request).await {
            // Such as at the account's or the stream's limit of consumers.
            Err(error @ BusError::Api { .. }) if !error.is_outage() && !error.is(&[code::STREAM_NOT_FOUND]) => {
                self.one_by_one = true;
                return Ok(None);
            }
            info => info?,
        };
        let mut puller = Puller::new(&self.api, &self.stream, &info.name).await?;
        puller.is_scan = true;
        self.reader = Some((info.name, puller, 0));
        Ok(Some(info.num_pending))
    }

    /// The server removes an idle consumer by itself too, only later.
    fn release(&mut self) {
        if let Some((name, ..)) = self.reader.take() {
            let api = self.api.clone();
            let operation = format!("CONSUMER.DELETE.{}.{name}", self.stream);
            tokio::spawn(async move { drop(api.call::<Value>(&operation, &Value::Null).await) });
        }
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        self.release();
    }
}
