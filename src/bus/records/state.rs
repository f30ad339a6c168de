//! The state stream: the server's clock, each destination's positions and status, and unfinished resends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::bus::nats::error::BusError;
use crate::bus::nats::headers;
use crate::bus::nats::names::{digest, token};
use crate::bus::nats::store::Store;
use crate::clock::{DAY, Time, shortened};

/// Large bodies are kept in two halves, so that each fits the bus with its headers.
const BODY_PARTS: usize = 2;
/// One that is no older than this outlasts a new dead letter.
const BODY_LASTS: Duration = DAY.saturating_mul(29);
/// A destination is behind once an event has waited this long.
const BEHIND: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct State {
    pub(in crate::bus) store: Arc<Store>,
    /// The server's time at one moment of our monotonic clock.
    clock: Arc<ArcSwap<(Time, Instant)>>,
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
    /// False until what an earlier format stored of its deliveries is being migrated.
    #[serde(default)]
    pub has_records: bool,
    /// Set while some accounts' events keep `done` from moving on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ahead: Option<Ahead>,
}

/// How far a consumer has come with each account, so that one tenant's failing event keeps no other's in the stream.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ahead {
    /// Nothing up to this sequence is left to deliver, except of these accounts, each from that sequence on.
    pub done: u64,
    pub pending: BTreeMap<String, u64>,
}

impl Ahead {
    pub fn done_for(&self, account: &str) -> u64 {
        self.pending.get(account).map_or(self.done, |first| first - 1)
    }
}

/// A destination as its worker last saw it, for processes that do not deliver to it.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub destination: String,
    /// Several are joined by spaces.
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
    /// How another process differs on what the name means, while one does.
    pub conflict: Option<String>,
    /// Why the outcomes of attempts cannot be stored, while they cannot.
    pub unrecorded: Option<String>,
    /// The types that it has been getting, of those that a later event waits for.
    pub expected: Vec<String>,
    /// Only where it serves laptops or previews, which may be away.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<TagsStatus>,
    pub removed: bool,
    pub updated: Time,
    /// The accounts whose latest attempt failed.
    pub failing: BTreeMap<String, AccountFailure>,
    /// How many more there are than the record has room for.
    pub more_failing: u64,
    /// Since when. It is stored with the controls, and `ops` fills it in from there.
    #[serde(skip)]
    pub paused: Option<Time>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountFailure {
    pub time: Time,
    pub event: String,
    pub error: String,
    /// Its handler is down, rather than refusing that event.
    #[serde(default)]
    pub down: bool,
    /// The first failure since its last success.
    #[serde(default)]
    pub since: Option<Time>,
    /// The backlog has been empty since, so none of its events is left to try.
    #[serde(default)]
    pub idle: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TagsStatus {
    /// Without it, the one listener's tag is empty.
    pub by: Option<String>,
    pub listed: BTreeMap<String, TagStatus>,
    pub more: u64,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TagStatus {
    pub backlog: u64,
    pub listening_since: Option<Time>,
    pub last_success: Option<Time>,
    /// Of its latest attempt, if that failed.
    pub error: Option<String>,
}

impl Status {
    pub fn subjects(&self) -> impl Iterator<Item = &str> {
        self.subject.split_whitespace()
    }

    /// How long its oldest event has waited, if it is behind.
    pub fn lateness(&self, now: Time) -> Option<Duration> {
        self.oldest.map(|oldest| now.after(oldest)).filter(|age| *age > shortened(BEHIND) && self.tags.is_none())
    }

    pub fn reads(&self, subject: &str) -> bool {
        self.subjects().any(|own| own == subject)
    }
}

/// How far a resend has come. It is deleted at the resend's end.
#[derive(Serialize, Deserialize)]
pub struct Resend {
    /// Part of each letter's de-duplication id.
    pub id: String,
    pub started: Time,
    pub since: Time,
    pub until: Option<Time>,
    /// Everything up to this sequence is queued, of this stream and of those before it by name.
    pub done: (String, u64),
    pub queued: u64,
}

impl State {
    pub(in crate::bus) fn new(store: Arc<Store>) -> Self {
        Self { store, clock: Arc::new(ArcSwap::from_pointee((Time::now(), Instant::now()))) }
    }

    /// The server's time, which all processes share and no change to this machine's clock moves. Until
    /// [`Self::set_clock`] has succeeded, it runs on from this machine's time at the start.
    pub fn now(&self) -> Time {
        let (time, at) = **self.clock.load();
        time.plus(at.elapsed())
    }

    /// NATS tells its time by stamping a message.
    pub async fn set_clock(&self) -> Result<(), BusError> {
        let seq = self.store.put("clock", headers::versioned(), Bytes::new()).await?;
        let written = Instant::now();
        if let Some(record) = self.store.get("clock").await? {
            let at = if record.seq == seq { written } else { Instant::now() };
            self.clock.store(Arc::new((record.time, at)));
        }
        Ok(())
    }

    pub async fn resend(&self, key: &str) -> Result<Option<Resend>, BusError> {
        self.store.value(&format!("resend.{key}")).await
    }

    pub async fn put_resend(&self, key: &str, resend: &Resend) -> Result<(), BusError> {
        self.store.put_json(&format!("resend.{key}"), resend).await
    }

    pub async fn delete_resend(&self, key: &str) -> Result<(), BusError> {
        self.store.remove(&format!("resend.{key}")).await
    }

    pub async fn position(&self, consumer: &str) -> Result<Option<Position>, BusError> {
        self.store.value(&format!("position.{consumer}")).await
    }

    pub async fn put_position(&self, consumer: &str, position: &Position) -> Result<(), BusError> {
        self.store.put_json(&format!("position.{consumer}"), position).await
    }

    pub async fn status(&self, destination: &str) -> Result<Option<Status>, BusError> {
        self.store.value(&format!("status.{}", token(destination))).await
    }

    /// By name, those that were removed included.
    pub async fn statuses(&self) -> Result<Vec<Status>, BusError> {
        let mut all = BTreeMap::new();
        for record in self.store.find("status.*").await? {
            all.insert(record.subject, serde_json::from_slice(&record.body)?);
        }
        Ok(all.into_values().collect())
    }

    pub async fn put_status(&self, status: &Status) -> Result<(), BusError> {
        self.store.put_json(&format!("status.{}", token(&status.destination)), status).await
    }

    pub(in crate::bus) async fn put_body(&self, body: &Bytes) -> Result<String, BusError> {
        let key = digest(body);
        for part in 0..BODY_PARTS {
            let bytes = body.slice(body.len() * part / BODY_PARTS..body.len() * (part + 1) / BODY_PARTS);
            let name = format!("body.{key}.{part}");
            // A message that is replaced stays readable on the disk, where erasing no longer finds it.
            if self.store.get(&name).await?.is_none_or(|stored| self.now().after(stored.time) > BODY_LASTS) {
                self.store.put(&name, headers::versioned(), bytes).await?;
            }
        }
        Ok(key)
    }

    pub(in crate::bus) async fn body(&self, key: &str) -> Result<Bytes, BusError> {
        let mut body = Vec::new();
        for part in 0..BODY_PARTS {
            let record = self.store.get(&format!("body.{}.{part}", token(key))).await?;
            body.extend(record.ok_or_else(|| BusError::BodyMissing(self.store.name.clone()))?.body);
        }
        Ok(body.into())
    }
}
