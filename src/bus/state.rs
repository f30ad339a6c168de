//! What delivery remembers beside JetStream's own consumer state.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::api::Record;
use super::error::BusError;
use super::headers;
use super::names::{digest, event_key, token};
use super::store::Store;
use crate::clock::Time;

/// Large bodies are kept in two halves, so that each fits the bus with its headers.
const BODY_PARTS: usize = 2;

#[derive(Clone)]
pub struct State(pub(super) Arc<Store>);

/// The history of one message for one destination. A success at the first attempt leaves none.
#[derive(Clone, Serialize, Deserialize)]
pub struct Attempts {
    pub count: u32,
    pub first: Time,
    pub last: Time,
    pub last_error: String,
    pub next: Option<Time>,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pending,
    Delivered,
    Dead,
}

/// How far a consumer has come. It outlives the consumer, and the messages.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub stream: String,
    pub stream_created: String,
    /// The first sequence that was ever the destination's.
    pub start: u64,
    /// Nothing up to this sequence is left to deliver.
    pub done: u64,
}

/// A destination as its worker last saw it, for processes that do not deliver to it.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub destination: String,
    pub subject: String,
    /// The URL's scheme, host and port.
    pub origin: String,
    pub backlog: u64,
    pub oldest: Option<Time>,
    pub last_success: Option<Time>,
    pub last_failure: Option<Time>,
    pub last_error: Option<String>,
    /// Why it is not delivering at all.
    pub off: Option<String>,
    pub removed: bool,
    pub updated: Time,
}

/// The time tells apart messages that have one sequence in a stream that was deleted and made again.
fn attempts_key(consumer: &str, record: &Record) -> String {
    format!("attempts.{consumer}.{}-{}", record.seq, record.time.secs())
}

fn redelivery_key(destination: &str, account: &str, id: &str) -> String {
    format!("redelivery.{}.{}", token(destination), event_key(account, id))
}

impl State {
    pub async fn attempts(&self, consumer: &str, record: &Record) -> Result<Option<Attempts>, BusError> {
        Ok(self.0.get_json(&attempts_key(consumer, record)).await?.map(|(_, attempts)| attempts))
    }

    pub async fn put_attempts(&self, consumer: &str, record: &Record, attempts: &Attempts) -> Result<(), BusError> {
        self.0.put_json(&attempts_key(consumer, record), attempts).await
    }

    /// How a replayed letter was delivered. Its queue forgets it at that moment.
    pub async fn redelivery(&self, destination: &str, account: &str, id: &str) -> Result<Option<Attempts>, BusError> {
        Ok(self.0.get_json(&redelivery_key(destination, account, id)).await?.map(|(_, attempts)| attempts))
    }

    pub async fn put_redelivery(
        &self,
        destination: &str,
        account: &str,
        id: &str,
        attempts: &Attempts,
    ) -> Result<(), BusError> {
        self.0.put_json(&redelivery_key(destination, account, id), attempts).await
    }

    pub async fn position(&self, consumer: &str) -> Result<Option<Position>, BusError> {
        Ok(self.0.get_json(&format!("position.{consumer}")).await?.map(|(_, position)| position))
    }

    pub async fn put_position(&self, consumer: &str, position: &Position) -> Result<(), BusError> {
        self.0.put_json(&format!("position.{consumer}"), position).await
    }

    pub async fn status(&self, destination: &str) -> Result<Option<Status>, BusError> {
        Ok(self.0.get_json(&format!("status.{}", token(destination))).await?.map(|(_, status)| status))
    }

    /// By name, those that were removed included.
    pub async fn statuses(&self) -> Result<Vec<Status>, BusError> {
        let mut all = std::collections::BTreeMap::new();
        for record in self.0.find("status.*").await? {
            all.insert(record.subject, serde_json::from_slice(&record.body)?);
        }
        Ok(all.into_values().collect())
    }

    pub async fn put_status(&self, status: &Status) -> Result<(), BusError> {
        self.0.put_json(&format!("status.{}", token(&status.destination)), status).await
    }

    pub(super) async fn put_body(&self, body: &Bytes) -> Result<String, BusError> {
        let key = digest(body);
        for part in 0..BODY_PARTS {
            let bytes = body.slice(body.len() * part / BODY_PARTS..body.len() * (part + 1) / BODY_PARTS);
            self.0.put(&format!("body.{key}.{part}"), headers::versioned(), bytes).await?;
        }
        Ok(key)
    }

    pub(super) async fn body(&self, key: &str) -> Result<Bytes, BusError> {
        let mut body = Vec::new();
        for part in 0..BODY_PARTS {
            let record = self.0.get(&format!("body.{}.{part}", token(key))).await?;
            body.extend(
                record.ok_or_else(|| BusError::Other(format!("a letter's body is missing from {}", self.0.name)))?.body,
            );
        }
        Ok(body.into())
    }

    pub(super) async fn probe(&self, size: usize) -> Result<(), BusError> {
        self.0.put("probe", headers::versioned(), vec![b' '; size].into()).await.map(drop)
    }
}
