//! A stream of our own, used as a map from key to record or as a queue. It is created on first write.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::header::{
    NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_SEQUENCE, NATS_STREAM, NATS_SUBJECT, NATS_TIME_STAMP,
};
use async_nats::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::api::{Api, Deletion, Record};
use super::error::{BusError, code, optional};
use super::headers::{self, Format};
use super::limits::Size;
use super::refused_size::RefusedSize;
use super::scan::Scan;
use super::stream_info::{StreamInfo, nanos};
use crate::clock::DAY;
use crate::config::nats::NatsSettings;

const DEFAULT_BOUND: u64 = 1 << 30;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Only a router brings existing streams in line with its settings. A command run from another shell, with
/// other settings, must not shorten what is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Router,
    Guest,
}

pub(in crate::bus) struct Spec {
    pub kind: &'static str,
    pub keeps: Keeps,
    pub format: Format,
    /// Its part of an account's storage, in percent, where NATS requires a size.
    pub share: u64,
}

#[derive(Clone, Copy)]
pub enum Keeps {
    /// The latest record of each key, for this long.
    Latest(Duration),
    /// The same, refusing writes past a size.
    Bounded(Duration, Option<u64>),
    /// Each record until it is acknowledged.
    Queue,
}

pub struct Store {
    pub(in crate::bus) api: Api,
    pub name: String,
    prefix: String,
    spec: Spec,
    role: Role,
    replicas: Option<usize>,
    ready: AtomicBool,
    /// NATS has let us publish, and has refused no write since.
    permitted: AtomicBool,
    /// Direct reads are quicker, but any replica may answer one, however stale.
    direct: AtomicBool,
    /// A mirror has answered a direct read, and it may lag too.
    mirrored: AtomicBool,
    refused: RefusedSize,
    failed: Mutex<Option<(Instant, BusError)>>,
}

impl Store {
    pub(in crate::bus) fn new(api: Api, settings: &NatsSettings, role: Role, spec: Spec) -> Self {
        Self {
            api,
            name: format!("{}-{}", settings.namespace, spec.kind),
            prefix: format!("{}._internal.{}", settings.namespace, spec.kind),
            spec,
            role,
            replicas: settings.replicas,
            ready: AtomicBool::new(false),
            permitted: AtomicBool::new(false),
            direct: AtomicBool::new(false),
            mirrored: AtomicBool::new(false),
            refused: RefusedSize::default(),
            failed: Mutex::new(None),
        }
    }

    pub fn subject(&self, key: &str) -> String {
        [&self.prefix, key].join(".")
    }

    pub async fn info(&self) -> Result<Option<StreamInfo>, BusError> {
        let info = self.api.stream(&self.name).await?;
        let is_direct = |info: &StreamInfo| info.config["allow_direct"] == true && !info.is_replicated();
        self.direct.store(info.as_ref().is_some_and(is_direct), Relaxed);
        if info.is_none() {
            self.ready.store(false, Relaxed);
        }
        Ok(info)
    }

    /// What is wrong with the stream, as `info` describes it. A bounded one fills up so that the others need not.
    pub(in crate::bus) fn fault(&self, info: &StreamInfo) -> Option<String> {
        match self.spec.keeps {
            Keeps::Bounded(..) => info.outage(),
            Keeps::Latest(_) | Keeps::Queue => info.obstacle(self.refused.room_needed()),
        }
    }

    /// Fails if this user may not write to the store, or read it.
    pub(in crate::bus) async fn check_permission(&self) -> Result<(), BusError> {
        if !self.permitted.load(Relaxed) {
            self.api.try_subject(&self.subject("probe")).await?;
            self.get("probe").await?;
            self.permitted.store(true, Relaxed);
        }
        Ok(())
    }

    /// Whether this process has found or made the stream, as it does before it writes.
    pub(in crate::bus) fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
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
        if let Err(cause) = &result
            && cause.is(&[code::TOO_MANY_STREAMS])
            && failed.is_none()
        {
            tracing::error!(stream = self.name, %cause, "the NATS account allows no more streams: `doctor` says what needs this one");
        }
        *failed = result.clone().err().map(|error| (Instant::now(), error));
        self.ready.store(result.is_ok(), Relaxed);
        result
    }

    async fn create_or_update(&self) -> Result<(), BusError> {
        let (max_age, max_bytes) = match self.spec.keeps {
            Keeps::Latest(age) => (age, None),
            Keeps::Bounded(age, bytes) => (age, bytes),
            Keeps::Queue => (Duration::ZERO, None),
        };
        let queue = matches!(self.spec.keeps, Keeps::Queue);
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
        let config = json!({
            "name": self.name,
            "description": format!("stripe-router: {}", self.spec.kind),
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
        let default = matches!(self.spec.keeps, Keeps::Bounded(..)).then_some(DEFAULT_BOUND);
        self.api.create_within_limits(config, Size { given: max_bytes, default, share: self.spec.share }).await?;
        self.info().await.map(drop)
    }

    pub async fn put(&self, key: &str, headers: HeaderMap, body: Bytes) -> Result<u64, BusError> {
        self.write(key, || headers.clone(), body).await
    }

    /// Each try uses up its headers, and nearly every write needs only one try.
    async fn write(&self, key: &str, headers: impl Fn() -> HeaderMap, body: Bytes) -> Result<u64, BusError> {
        if matches!(self.spec.keeps, Keeps::Bounded(..)) {
            self.api.check_disk()?;
        }
        let subject = self.subject(key);
        let mut tries = 0;
        loop {
            tries += 1;
            self.ensure().await?;
            match self.api.publish(&subject, headers(), body.clone()).await {
                // The stream may have been deleted.
                Err(BusError::NoResponders) if tries == 1 => self.ready.store(false, Relaxed),
                // In a cluster another write to the key may be under way, and may yet fail: only its end tells.
                Err(error) if error.is(&[code::SAME_SUBJECT_IN_FLIGHT]) && tries < 60 => {
                    tokio::time::sleep(Duration::from_millis(tries)).await;
                }
                Err(error @ BusError::Denied(_)) => {
                    self.permitted.store(false, Relaxed);
                    return Err(error);
                }
                Err(error) if error.is_out_of_room() => {
                    self.refused.set(body.len() as u64 + 512);
                    return Err(error);
                }
                result => return result.map(|ack| ack.seq).inspect(|_| self.refused.set(0)),
            }
        }
    }

    /// Compare and set: None if the key's record is not the one at `seq`, where 0 stands for none.
    pub async fn put_if(
        &self,
        key: &str,
        seq: u64,
        headers: impl Fn() -> HeaderMap,
        body: Bytes,
    ) -> Result<Option<u64>, BusError> {
        let headers = || {
            let mut headers = headers();
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, seq.to_string());
            headers
        };
        optional(self.write(key, headers, body).await, &[code::WRONG_LAST_SEQUENCE])
    }

    pub async fn get(&self, key: &str) -> Result<Option<Record>, BusError> {
        let subject = self.subject(key);
        let is_direct = self.direct.load(Relaxed) && !self.mirrored.load(Relaxed);
        let record = if is_direct { self.get_direct(&subject).await } else { Err(BusError::NoResponders) };
        let record = match record {
            Err(BusError::NoResponders | BusError::Denied(_)) => {
                self.direct.store(false, Relaxed);
                Box::pin(self.api.record(&self.name, &json!({"last_by_subj": subject}))).await?
            }
            other => other?,
        };
        record.as_ref().map(|record| self.spec.format.check(&record.headers)).transpose()?;
        Ok(record)
    }

    async fn get_direct(&self, subject: &str) -> Result<Option<Record>, BusError> {
        let query = json!({"last_by_subj": subject}).to_string();
        let answer =
            self.api.request(&self.api.subject(&format!("DIRECT.GET.{}", self.name)), None, query.into()).await?;
        if answer.status == Some(StatusCode::NOT_FOUND) {
            return Ok(None);
        }
        let stored = answer.headers.unwrap_or_default();
        if headers::text(&stored, NATS_STREAM).is_some_and(|stream| stream != self.name) {
            self.mirrored.store(true, Relaxed);
            return Err(BusError::NoResponders);
        }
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
        self.each(pattern).try_collect().await
    }

    /// The same, oldest first, for a caller that may stop early.
    pub(in crate::bus) fn each<'a>(&'a self, pattern: &'a str) -> BoxStream<'a, Result<Record, BusError>> {
        let next = move |after| async move {
            let Some(record) = self.next(pattern, after + 1).await? else { return Ok(None) };
            let seq = record.seq;
            Ok(Some((record, seq)))
        };
        stream::try_unfold(0, next).boxed()
    }

    /// The first record from `seq` on whose key the pattern covers.
    pub(in crate::bus) async fn next(&self, pattern: &str, seq: u64) -> Result<Option<Record>, BusError> {
        let record = self.api.next_record(&self.name, &self.subject(pattern), seq).await?;
        record.as_ref().map(|record| self.spec.format.check(&record.headers)).transpose()?;
        Ok(record)
    }

    /// False if the record was already gone.
    pub async fn delete(&self, seq: u64) -> Result<bool, BusError> {
        self.api.delete(&self.name, seq, Deletion::Mark).await
    }

    pub async fn remove(&self, key: &str) -> Result<(), BusError> {
        let Some(record) = self.get(key).await? else { return Ok(()) };
        self.delete(record.seq).await.map(drop)
    }

    pub fn key_of<'r>(&self, record: &'r Record) -> &'r str {
        &record.subject[self.prefix.len() + 1..]
    }

    /// The records whose keys the pattern covers. None if the store does not exist.
    pub async fn scan(&self, pattern: &str) -> Result<Option<Scan>, BusError> {
        Ok(self.info().await?.map(|info| Scan::new(&self.api, &info).on(&self.subject(pattern))))
    }

    /// The keys that the pattern covers. The server has them in memory, so this reads no record.
    pub async fn keys(&self, pattern: &str) -> Result<Vec<String>, BusError> {
        let mut keys = Vec::new();
        loop {
            let request = json!({"subjects_filter": self.subject(pattern), "offset": keys.len()});
            let info = self.api.call::<Value>(&format!("STREAM.INFO.{}", self.name), &request).await;
            let info = optional(info, &[code::STREAM_NOT_FOUND])?.unwrap_or_default();
            let page = info["state"]["subjects"].as_object().filter(|page| !page.is_empty());
            let subjects = page.into_iter().flat_map(|page| page.keys());
            keys.extend(subjects.map(|subject| subject[self.prefix.len() + 1..].to_owned()));
            if page.is_none() || keys.len() as u64 >= info["total"].as_u64().unwrap_or(0) {
                return Ok(keys);
            }
        }
    }

    /// Changes a record by compare-and-set, until no other writer comes between. Nothing is written unless `change`
    /// returns true. Gives the record, and whether it was written.
    pub async fn update<T: Default + Serialize + DeserializeOwned>(
        &self,
        key: &str,
        mut change: impl FnMut(&mut T) -> bool,
    ) -> Result<(T, bool), BusError> {
        loop {
            let (version, mut value) = self.get_json(key).await?.unwrap_or_default();
            let is_changed = change(&mut value);
            if !is_changed || self.swap_json(key, version, &value).await?.is_some() {
                return Ok((value, is_changed));
            }
        }
    }

    /// The default value if there is no record, which for an `Option` is `None`.
    pub async fn value<T: Default + DeserializeOwned>(&self, key: &str) -> Result<T, BusError> {
        Ok(self.get_json(key).await?.map(|(_, value)| value).unwrap_or_default())
    }

    /// The value, and the sequence to pass to [`Self::swap_json`].
    pub async fn get_json<T: DeserializeOwned>(&self, key: &str) -> Result<Option<(u64, T)>, BusError> {
        self.get(key).await?.map(|record| Ok((record.seq, serde_json::from_slice(&record.body)?))).transpose()
    }

    pub async fn put_json(&self, key: &str, value: &impl Serialize) -> Result<(), BusError> {
        self.put(key, self.spec.format.headers(), serde_json::to_vec(value)?.into()).await.map(drop)
    }

    pub async fn swap_json(&self, key: &str, seq: u64, value: &impl Serialize) -> Result<Option<u64>, BusError> {
        self.put_if(key, seq, || self.spec.format.headers(), serde_json::to_vec(value)?.into()).await
    }
}
