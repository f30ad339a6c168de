//! A stream of our own, used as a map from key to record or as a queue. It is created on first write.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_SEQUENCE, NATS_SUBJECT, NATS_TIME_STAMP};
use async_nats::{HeaderMap, StatusCode};
use bytes::Bytes;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::api::{Api, Record};
use super::error::{BusError, code, optional};
use super::headers::{self, Format};
use super::role::Role;
use super::stream_info::{StreamInfo, nanos};
use crate::clock::DAY;
use crate::config::nats::NatsSettings;

const DEFAULT_BOUND: u64 = 1 << 30;
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Spec {
    /// The latest record of each key, for this long.
    Latest(Duration),
    /// The same, refusing writes past a size.
    Bounded(Duration, Option<u64>),
    /// Each record until it is acknowledged.
    Queue,
}

pub struct Store {
    pub(super) api: Api,
    pub name: String,
    kind: String,
    prefix: String,
    spec: Spec,
    format: Format,
    role: Role,
    replicas: Option<usize>,
    ready: AtomicBool,
    /// Direct reads are quicker, but any replica may answer one, however stale.
    direct: AtomicBool,
    /// The size of the last record refused for lack of room; 0 once one is stored.
    refused: AtomicU64,
    failed: Mutex<Option<(Instant, BusError)>>,
}

impl Store {
    pub(super) fn new(api: Api, settings: &NatsSettings, role: Role, kind: &str, spec: Spec) -> Self {
        Self {
            api,
            name: format!("{}-{kind}", settings.namespace),
            kind: kind.to_owned(),
            prefix: format!("{}._internal.{kind}", settings.namespace),
            spec,
            format: Format::One,
            role,
            replicas: settings.replicas,
            ready: AtomicBool::new(false),
            direct: AtomicBool::new(false),
            refused: AtomicU64::new(0),
            failed: Mutex::new(None),
        }
    }

    /// For a store whose records are written in a later format than the first.
    pub(super) fn in_format(self, format: Format) -> Self {
        Self { format, ..self }
    }

    pub fn subject(&self, key: &str) -> String {
        [&self.prefix, key].join(".")
    }

    pub async fn info(&self) -> Result<Option<StreamInfo>, BusError> {
        let info = self.api.stream(&self.name).await?;
        self.direct.store(
            info.as_ref().is_some_and(|info| info.config["allow_direct"] == true && !info.is_replicated()),
            Relaxed,
        );
        if info.is_none() {
            self.ready.store(false, Relaxed);
        }
        Ok(info)
    }

    /// Why the stream, as `info` describes it, cannot take records now.
    pub(super) fn obstacle(&self, info: &StreamInfo) -> Option<String> {
        info.obstacle(self.refused.load(Relaxed).min(64 << 10))
    }

    pub async fn count(&self) -> Result<u64, BusError> {
        Ok(self.info().await?.map_or(0, |info| info.state.messages))
    }

    pub async fn ensure(&self) -> Result<(), BusError> {
        if self.ready.load(Relaxed) {
            return Ok(());
        }
        Box::pin(self.set_up()).await
    }

    async fn set_up(&self) -> Result<(), BusError> {
        self.api.connected()?;
        let mut failed = self.failed.lock().await;
        match &*failed {
            _ if self.ready.load(Relaxed) => return Ok(()),
            Some((when, error)) if when.elapsed() < RETRY_AFTER => return Err(error.clone()),
            _ => {}
        }
        let result = self.create_or_update().await;
        *failed = result.clone().err().map(|error| (Instant::now(), error));
        self.ready.store(result.is_ok(), Relaxed);
        result
    }

    async fn create_or_update(&self) -> Result<(), BusError> {
        let (max_age, max_bytes) = match self.spec {
            Spec::Latest(age) => (age, None),
            Spec::Bounded(age, bytes) => (age, bytes),
            Spec::Queue => (Duration::ZERO, None),
        };
        let queue = matches!(self.spec, Spec::Queue);
        let window = if queue { 3 * DAY } else { max_age.min(Duration::from_secs(1)) };
        if let Some(info) = self.info().await? {
            if self.role == Role::Router {
                // Lowering the limit below what is stored would make NATS delete the oldest records.
                let max_bytes = max_bytes.filter(|max| *max >= info.state.bytes);
                let changes = json!({"max_age": nanos(max_age), "max_bytes": max_bytes, "num_replicas": self.replicas});
                if let Err(error) = self.api.update_stream(&info, &changes).await {
                    tracing::warn!(stream = self.name, cause = %error, "the stream keeps its old limits");
                }
            }
            return self.info().await.map(drop);
        }
        let mut config = json!({
            "name": self.name,
            "description": format!("stripe-router: {}", self.kind),
            "subjects": [self.subject(">")],
            "storage": "file",
            "retention": if queue { "workqueue" } else { "limits" },
            "discard": "new",
            "max_age": nanos(max_age),
            "max_msgs_per_subject": if queue { -1 } else { 1 },
            "duplicate_window": nanos(window),
            "num_replicas": self.replicas.unwrap_or(1),
            "allow_direct": true,
        });
        match self.spec {
            Spec::Bounded(_, None) => self.create_within_reason(config).await?,
            _ => {
                config["max_bytes"] = json!(max_bytes.map_or(-1, u64::cast_signed));
                self.api.create_stream(&self.name, &config).await?;
            }
        }
        self.info().await.map(drop)
    }

    /// Takes the default size, or a quarter of a smaller server. NATS tells its size only by refusing more.
    async fn create_within_reason(&self, mut config: Value) -> Result<(), BusError> {
        let mut room = 4 * DEFAULT_BOUND;
        loop {
            config["max_bytes"] = json!(room);
            match self.api.create_stream(&self.name, &config).await {
                Ok(info) if info.limit("max_bytes") == Some(room) => {
                    return self.api.update_stream(&info, &json!({"max_bytes": room / 4})).await.map(drop);
                }
                Ok(_) => return Ok(()),
                Err(error) if room > 1 << 18 && is_over_capacity(&error) => room /= 2,
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn put(&self, key: &str, headers: HeaderMap, body: Bytes) -> Result<u64, BusError> {
        let subject = self.subject(key);
        let mut tries = 0;
        loop {
            tries += 1;
            self.ensure().await?;
            match self.api.publish(&subject, headers.clone(), body.clone()).await {
                // The stream may have been deleted.
                Err(BusError::NoResponders) if tries == 1 => self.ready.store(false, Relaxed),
                // In a cluster another write to the key may be under way, and may yet fail: only its end tells.
                Err(error) if error.is(&[code::SAME_SUBJECT_IN_FLIGHT]) && tries < 60 => {
                    tokio::time::sleep(Duration::from_millis(tries)).await;
                }
                Err(error) if error.is_out_of_room() => {
                    self.refused.store(body.len() as u64 + 512, Relaxed);
                    return Err(error);
                }
                result => return result.map(|ack| ack.seq).inspect(|_| self.refused.store(0, Relaxed)),
            }
        }
    }

    /// Compare and set: None if the key's record is not the one at `seq`, where 0 stands for none.
    pub async fn put_if(
        &self,
        key: &str,
        seq: u64,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Option<u64>, BusError> {
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, seq.to_string());
        optional(self.put(key, headers, body).await, &[code::WRONG_LAST_SEQUENCE])
    }

    pub async fn get(&self, key: &str) -> Result<Option<Record>, BusError> {
        let subject = self.subject(key);
        let record = match self.direct.load(Relaxed) {
            true => self.get_direct(&subject).await,
            false => Err(BusError::NoResponders),
        };
        let record = match record {
            Err(BusError::NoResponders | BusError::Denied(_)) => {
                self.direct.store(false, Relaxed);
                Box::pin(self.api.record(&self.name, &json!({"last_by_subj": subject}))).await?
            }
            other => other?,
        };
        record.as_ref().map(|record| self.format.check(&record.headers)).transpose()?;
        Ok(record)
    }

    async fn get_direct(&self, subject: &str) -> Result<Option<Record>, BusError> {
        let query = json!({"last_by_subj": subject}).to_string();
        let answer = self.api.request(&format!("$JS.API.DIRECT.GET.{}", self.name), None, query.into()).await?;
        if answer.status == Some(StatusCode::NOT_FOUND) {
            return Ok(None);
        }
        let stored = answer.headers.unwrap_or_default();
        let seq =
            headers::text(&stored, NATS_SEQUENCE).and_then(|seq| seq.parse().ok()).ok_or(BusError::NoResponders)?;
        let time = headers::text(&stored, NATS_TIME_STAMP).and_then(|time| time.parse().ok());
        Ok(Some(Record {
            subject: headers::text(&stored, NATS_SUBJECT).unwrap_or(subject).to_owned(),
            time: time.ok_or(BusError::NoResponders)?,
            seq,
            headers: stored,
            body: answer.payload,
        }))
    }

    /// The records of the few keys that a pattern such as `*.evt_1` covers.
    pub async fn find(&self, pattern: &str) -> Result<Vec<Record>, BusError> {
        let subject = self.subject(pattern);
        let mut found: Vec<Record> = Vec::new();
        while let Some(record) =
            self.api.next_record(&self.name, &subject, found.last().map_or(1, |last| last.seq + 1)).await?
        {
            self.format.check(&record.headers)?;
            found.push(record);
        }
        Ok(found)
    }

    /// False if the record was already gone.
    pub async fn delete(&self, seq: u64) -> Result<bool, BusError> {
        let request = json!({"seq": seq, "no_erase": true});
        match self.api.call::<IgnoredAny>(&format!("STREAM.MSG.DELETE.{}", self.name), &request).await {
            Err(error) if error.is(&[code::DELETE_FAILED]) => {
                self.api.record(&self.name, &json!({"seq": seq})).await?.map_or(Ok(false), |_| Err(error))
            }
            result => {
                Ok(optional(result, &[code::NO_MESSAGE, code::SEQUENCE_NOT_FOUND, code::STREAM_NOT_FOUND])?.is_some())
            }
        }
    }

    /// The value, and the sequence to pass to [`Self::swap_json`].
    pub async fn get_json<T: DeserializeOwned>(&self, key: &str) -> Result<Option<(u64, T)>, BusError> {
        self.get(key).await?.map(|record| Ok((record.seq, serde_json::from_slice(&record.body)?))).transpose()
    }

    pub async fn put_json(&self, key: &str, value: &impl Serialize) -> Result<(), BusError> {
        self.put(key, self.format.headers(), serde_json::to_vec(value)?.into()).await.map(drop)
    }

    pub async fn swap_json(&self, key: &str, seq: u64, value: &impl Serialize) -> Result<Option<u64>, BusError> {
        self.put_if(key, seq, self.format.headers(), serde_json::to_vec(value)?.into()).await
    }
}

/// A cluster reports lack of room as finding no peers for the stream.
fn is_over_capacity(error: &BusError) -> bool {
    error.is(&[code::STORAGE_EXCEEDED, code::INSUFFICIENT_RESOURCES])
        || error.to_string().contains("insufficient storage")
}
