//! What became of each event at each destination. There is one record for each, and nothing else says so.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::bus::nats::store::Store;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;
use crate::stripe::order::{Key, Position};

/// The first and the latest are kept.
const MAX_RUNS: usize = 50;

#[derive(Clone)]
pub struct Deliveries(pub(in crate::bus) Arc<Store>);

/// Names a record. The object is part of it, so that the last record of an object can be found.
#[derive(Clone, Copy)]
pub struct DeliveryKey<'a> {
    pub account: &'a AccountId,
    pub object: Key,
    pub event: &'a str,
    pub destination: &'a str,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DeliveryRecord {
    pub destination: String,
    /// Oldest first.
    pub runs: Vec<Run>,
    /// The newest event of the object that had been delivered when this was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latest: Option<Position>,
    /// When the last dead letter was stored that has since been replayed, rerouted or discarded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed: Option<Time>,
}

/// The attempts to deliver one message: the routed event, or a letter that replays it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub message: MessageId,
    pub subject: String,
    pub kind: RunKind,
    /// Is the same on every subject that one `replay --id` stored the event on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ticket: Option<String>,
    pub outcome: Outcome,
    pub attempts: u32,
    pub first: Time,
    pub last: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<Time>,
    /// The last attempt that failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<RunFailure>,
    /// A newer event of its object had been delivered before it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RunFailure {
    pub error: String,
    /// The start of the handler's answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply: Option<String>,
    /// The event was the cause, and not the handler.
    pub refused: bool,
}

/// The time tells apart messages that have one sequence in a stream that was deleted and made again.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MessageId {
    pub stream: String,
    pub seq: u64,
    pub stored: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunKind {
    Routed,
    /// Of a dead letter.
    Replay,
    Resend,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pending,
    /// The handler answered with a 2xx.
    Delivered,
    /// It was stale, and the destination leaves those out.
    Skipped,
    Dead,
    /// It was dead, and its dead letter was discarded then.
    Discarded(Time),
}

impl Run {
    /// Before its first attempt.
    pub fn new(message: MessageId, subject: &str, kind: RunKind, now: Time) -> Self {
        Self {
            message,
            subject: subject.to_owned(),
            kind,
            ticket: None,
            outcome: Outcome::Pending,
            attempts: 0,
            first: now,
            last: now,
            next: None,
            failure: None,
            stale: false,
        }
    }

    pub fn reply(&self) -> Option<&String> {
        self.failure.as_ref()?.reply.as_ref()
    }

    /// Returns whether there was one.
    pub fn clear_reply(&mut self) -> bool {
        self.failure.as_mut().and_then(|failure| failure.reply.take()).is_some()
    }
}

impl DeliveryRecord {
    pub fn run(&self, message: &MessageId) -> Option<&Run> {
        self.runs.iter().find(|run| run.message == *message)
    }

    /// Whether a dead letter that was stored then has been closed or delivered since.
    pub fn has_settled(&self, died: Time) -> bool {
        self.closed >= Some(died) || self.runs.iter().any(|run| run.outcome == Outcome::Delivered && run.last >= died)
    }

    /// Adds the run, or brings it up to date. A write that comes late takes nothing back.
    pub fn set(&mut self, mut run: Run) {
        if run.kind != RunKind::Routed && run.outcome != Outcome::Pending {
            // Fifty of them would not fit, and a dead letter has its own.
            run.clear_reply();
        }
        let progress =
            |run: &Run| (matches!(run.outcome, Outcome::Discarded(_)), run.outcome != Outcome::Pending, run.attempts);
        match self.runs.iter_mut().find(|old| old.message == run.message) {
            Some(old) if progress(old) > progress(&run) => {}
            Some(old) => *old = Run { failure: run.failure.or(old.failure.take()), ..run },
            None => self.runs.insert(self.runs.partition_point(|old| old.first <= run.first), run),
        }
        if self.runs.len() > MAX_RUNS {
            self.runs.remove(1);
        }
    }
}

impl DeliveryKey<'_> {
    fn with_event(self, event: &str) -> String {
        format!("{}.{}.{event}.{}", token(self.account), self.object, token(self.destination))
    }

    fn text(self) -> String {
        self.with_event(&token(self.event))
    }
}

impl Deliveries {
    pub async fn get(&self, key: DeliveryKey<'_>) -> Result<Option<DeliveryRecord>, BusError> {
        self.0.value(&key.text()).await
    }

    /// For an event whose body is gone, and with it the name of its object.
    pub async fn find(&self, account: &AccountId, event: &str) -> Result<Vec<DeliveryRecord>, BusError> {
        let found = self.0.find(&format!("{}.*.{}.*", token(account), token(event))).await?;
        found.iter().map(|record| Ok(serde_json::from_slice(&record.body)?)).collect()
    }

    /// The newest event of the key's object that its destination has had.
    pub async fn latest(&self, key: DeliveryKey<'_>) -> Result<Option<Position>, BusError> {
        Ok(self.0.value::<DeliveryRecord>(&key.with_event("*")).await?.latest)
    }

    /// For the destination's worker, which knows `latest`. A first attempt costs one write and no read.
    pub async fn put(&self, key: DeliveryKey<'_>, run: &Run, latest: Option<Position>) -> Result<(), BusError> {
        let subject = key.text();
        let mut stored = None;
        loop {
            let (version, mut record): (u64, DeliveryRecord) = stored.unwrap_or_default();
            record.destination = key.destination.to_owned();
            record.set(run.clone());
            record.latest = latest.map(|latest| latest.or_newer(record.latest)).or(record.latest);
            if self.0.swap_json(&subject, version, &record).await?.is_some() {
                return Ok(());
            }
            stored = self.0.get_json(&subject).await?;
        }
    }

    /// For any other writer. Nothing is written unless `change` returns true.
    pub async fn change(
        &self,
        key: DeliveryKey<'_>,
        change: impl Fn(&mut DeliveryRecord) -> bool,
    ) -> Result<bool, BusError> {
        let with_name = |record: &mut DeliveryRecord| {
            record.destination = key.destination.to_owned();
            change(record)
        };
        self.change_at(&key.text(), with_name).await
    }

    /// The record becomes its object's last, so it takes over `latest` from the one that was.
    pub(in crate::bus) async fn change_at(
        &self,
        key: &str,
        change: impl Fn(&mut DeliveryRecord) -> bool,
    ) -> Result<bool, BusError> {
        let [account, object, _, destination] = key.split('.').collect::<Vec<_>>()[..] else { return Ok(false) };
        loop {
            let (version, mut record): (u64, DeliveryRecord) = self.0.get_json(key).await?.unwrap_or_default();
            if !change(&mut record) {
                return Ok(false);
            }
            let DeliveryRecord { latest, .. } = self.0.value(&[account, object, "*", destination].join(".")).await?;
            record.latest = latest.map(|latest| latest.or_newer(record.latest)).or(record.latest);
            if self.0.swap_json(key, version, &record).await?.is_some() {
                return Ok(true);
            }
        }
    }
}
