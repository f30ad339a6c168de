//! Requests to JetStream, in its own JSON.
//!
//! The client library's typed calls drop the fields that they do not know. Sending only the fields that we mean
//! works on every server, and an update keeps whatever else an operator has set.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, HeaderMap, HeaderName, HeaderValue, Message, Request, RequestErrorKind};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::{Mutex, watch};

use super::error::{BusError, code, optional};
use super::notices::Notices;
use super::unanswered::Unanswered;
use super::version;
use crate::clock::Time;
use crate::config::data_dir::{DataDir, Disk};

const TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct Api {
    pub(in crate::bus) client: Client,
    pub(in crate::bus) notices: Arc<watch::Sender<Notices>>,
    /// What the subjects of JetStream's API start with.
    prefix: Arc<str>,
    /// The streams that we have known to exist.
    pub(in crate::bus) seen_streams: Arc<Mutex<HashSet<String>>>,
    pub(in crate::bus) unanswered: Arc<Unanswered>,
    /// Where the server stores, if it is our own.
    pub(in crate::bus) data_dir: Option<Arc<DataDir>>,
    /// For each request.
    pub(in crate::bus) timeout: Duration,
    /// The number of the last connection whose server was found new enough.
    version_checked: Arc<AtomicU64>,
}

/// A stored message.
#[derive(Clone)]
pub struct Record {
    pub subject: String,
    pub seq: u64,
    pub time: Time,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deletion {
    /// The bytes stay in NATS's file for as long as that holds any other message.
    Mark,
    /// NATS overwrites them. From 2.11 on it writes the whole file for that, up to 8 MiB.
    Overwrite,
}

#[derive(Deserialize)]
pub struct Ack {
    #[serde(default)]
    pub stream: String,
    #[serde(default)]
    pub seq: u64,
    #[serde(default)]
    pub duplicate: bool,
    error: Option<ApiError>,
}

#[derive(Deserialize)]
struct ApiError {
    #[serde(default)]
    err_code: u32,
    #[serde(default)]
    description: String,
}

impl From<ApiError> for BusError {
    fn from(error: ApiError) -> Self {
        match error.err_code {
            code::MESSAGE_TOO_LARGE => Self::TooLarge,
            code => Self::Api { code, description: error.description },
        }
    }
}

impl Api {
    pub(in crate::bus) fn new(client: Client, notices: Arc<watch::Sender<Notices>>, domain: Option<&str>) -> Self {
        let prefix = domain.map_or_else(|| "$JS.API".into(), |domain| format!("$JS.{domain}.API").into());
        Self {
            seen_streams: Arc::default(),
            unanswered: Arc::default(),
            data_dir: None,
            timeout: TIMEOUT,
            version_checked: Arc::default(),
            client,
            notices,
            prefix,
        }
    }

    /// The subject of a request to JetStream, such as `STREAM.INFO.name`.
    pub(in crate::bus) fn subject(&self, operation: &str) -> String {
        [&self.prefix, operation].join(".")
    }

    /// Fails at once while disconnected: the client would queue the request and send it much later.
    pub fn connected(&self) -> Result<(), BusError> {
        let notices = self.notices.borrow();
        match self.client.connection_state() {
            State::Connected => {
                notices.inbox_denied.clone().map_or_else(|| self.check_version(), Err).map_err(BusError::Disconnected)
            }
            _ => Err(BusError::Disconnected(notices.cause.clone().unwrap_or_else(|| "still connecting".into()))),
        }
    }

    /// How often a connection has been made. Each new one has lost the requests that were open.
    pub fn connection(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    fn check_version(&self) -> Result<(), String> {
        let connection = self.connection();
        if self.version_checked.load(Relaxed) != connection {
            let found = self.client.server_info().version;
            version::check(&found)?;
            self.version_checked.store(connection, Relaxed);
        }
        Ok(())
    }

    /// Fails if our own server's disk should take no more events.
    pub(in crate::bus) fn check_disk(&self) -> Result<(), BusError> {
        let disk = self.data_dir.as_deref().and_then(DataDir::disk);
        if disk.is_some_and(Disk::is_nearly_full) { Err(BusError::DiskFull) } else { Ok(()) }
    }

    /// Returns once there is no connection.
    pub async fn disconnected(&self) {
        let mut notices = self.notices.subscribe();
        while self.connected().is_ok() && notices.changed().await.is_ok() {}
    }

    /// Waits until the first attempts to connect have had their chance.
    pub async fn first_contact(&self, servers: usize) -> Result<(), BusError> {
        let mut notices = self.notices.subscribe();
        let wait = async {
            let mut failures = usize::from(notices.borrow().cause.is_some());
            while self.connected().is_err() && failures < servers && notices.changed().await.is_ok() {
                failures += 1;
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(3), wait).await;
        self.connected()
    }

    /// Such as `[2, 10]`.
    pub fn server_version(&self) -> Vec<u32> {
        version::numbers(&self.client.server_info().version)
    }

    /// Sends what is queued, such as acknowledgements, before the process ends.
    pub async fn flush(&self) {
        if self.connected().is_ok() {
            let _ = tokio::time::timeout(Duration::from_secs(1), self.client.flush()).await;
        }
    }

    pub(in crate::bus) async fn request(
        &self,
        subject: &str,
        headers: Option<HeaderMap>,
        body: Bytes,
    ) -> Result<Message, BusError> {
        self.connected()?;
        let mut notices = self.notices.subscribe();
        if notices.borrow().denies(subject) {
            return Err(BusError::Denied(subject.to_owned()));
        }
        let request = Request { payload: Some(body), headers, timeout: Some(None), inbox: None };
        tokio::select! {
            biased;
            answer = self.client.send_request(subject.to_owned(), request) => answer.map_err(|error| match error.kind() {
                RequestErrorKind::NoResponders => BusError::NoResponders,
                RequestErrorKind::MaxPayloadExceeded => BusError::TooLarge,
                _ => BusError::Client(error.to_string()),
            }),
            () = async { drop(notices.wait_for(|notices| notices.denies(subject) || notices.inbox_denied.is_some()).await) } => {
                self.connected().and(Err(BusError::Denied(subject.to_owned())))
            }
            () = tokio::time::sleep(self.timeout) => Err(BusError::Timeout),
        }
    }

    pub(in crate::bus) async fn call<T: DeserializeOwned>(&self, operation: &str, body: &Value) -> Result<T, BusError> {
        #[derive(Deserialize)]
        struct Failure {
            error: Option<ApiError>,
        }
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        let answer = self.request(&self.subject(operation), None, body).await?.payload;
        match serde_json::from_slice::<Failure>(&answer)?.error {
            Some(error) => Err(error.into()),
            None => Ok(serde_json::from_slice(&answer)?),
        }
    }

    /// Every item under `field` of a paged list.
    pub(in crate::bus) async fn list(
        &self,
        operation: &str,
        mut query: Value,
        field: &str,
    ) -> Result<Vec<Value>, BusError> {
        let mut all = Vec::new();
        loop {
            query["offset"] = all.len().into();
            let mut page: Value = self.call(operation, &query).await?;
            let items: Vec<Value> = serde_json::from_value(page[field].take()).unwrap_or_default();
            let last = items.is_empty() || (all.len() + items.len()) as u64 >= page["total"].as_u64().unwrap_or(0);
            all.extend(items);
            if last {
                return Ok(all);
            }
        }
    }

    /// Succeeds only if JetStream confirms that it holds the message.
    pub(in crate::bus) async fn publish(
        &self,
        subject: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Ack, BusError> {
        let pending = self.unanswered.begin();
        let answer = self.request(subject, Some(headers), body).await;
        if !matches!(answer, Err(BusError::Timeout)) {
            pending.answered();
        }
        let answer = answer?;
        let ack = serde_json::from_slice::<Ack>(&answer.payload)
            .ok()
            .filter(|ack| ack.error.is_some() || !ack.stream.is_empty());
        match ack {
            None => Err(BusError::NotJetStream(subject.into())),
            Some(Ack { error: Some(error), .. }) => Err(error.into()),
            // A cluster before 2.11 calls the retry of a refused publish a duplicate, and has stored neither.
            Some(Ack { seq: 0, .. }) => Err(BusError::SequenceZero),
            Some(ack) => Ok(ack),
        }
    }

    /// False if the message was already gone.
    pub async fn delete(&self, stream: &str, seq: u64, deletion: Deletion) -> Result<bool, BusError> {
        let request = json!({"seq": seq, "no_erase": deletion == Deletion::Mark});
        match self.call::<IgnoredAny>(&format!("STREAM.MSG.DELETE.{stream}"), &request).await {
            Err(error) if error.is(&[code::DELETE_FAILED]) => {
                self.record(stream, &json!({"seq": seq})).await?.map_or(Ok(false), |_| Err(error))
            }
            result => {
                Ok(optional(result, &[code::NO_MESSAGE, code::SEQUENCE_NOT_FOUND, code::STREAM_NOT_FOUND])?.is_some())
            }
        }
    }

    /// Deletes every message before `seq`. NATS removes the files that this leaves empty.
    pub async fn purge(&self, stream: &str, filter: Option<&str>, seq: u64) -> Result<(), BusError> {
        self.call::<IgnoredAny>(&format!("STREAM.PURGE.{stream}"), &json!({"filter": filter, "seq": seq}))
            .await
            .map(drop)
    }

    /// The first message at or after `seq` on a subject that `filter` covers.
    pub async fn next_record(&self, stream: &str, filter: &str, seq: u64) -> Result<Option<Record>, BusError> {
        self.record(stream, &json!({"seq": seq.max(1), "next_by_subj": filter})).await
    }

    /// Asks the stream's leader, so the answer is never stale.
    pub(in crate::bus) async fn record(&self, stream: &str, query: &Value) -> Result<Option<Record>, BusError> {
        #[derive(Deserialize)]
        struct Answer {
            message: Stored,
        }
        #[derive(Deserialize)]
        struct Stored {
            subject: String,
            seq: u64,
            time: Time,
            #[serde(default)]
            hdrs: String,
            #[serde(default)]
            data: String,
        }
        let answer = self.call::<Answer>(&format!("STREAM.MSG.GET.{stream}"), query).await;
        let Some(Answer { message }) = optional(answer, &[code::NO_MESSAGE, code::STREAM_NOT_FOUND])? else {
            return Ok(None);
        };
        let bytes = |text: &str| BASE64_STANDARD.decode(text).map_err(|_| BusError::Garbled);
        let headers = String::from_utf8_lossy(&bytes(&message.hdrs)?)
            .lines()
            .filter_map(|line| line.split_once(':'))
            .filter_map(|(name, value)| Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_lossy(value.trim()))))
            .collect();
        Ok(Some(Record {
            body: bytes(&message.data)?.into(),
            subject: message.subject,
            seq: message.seq,
            time: message.time,
            headers,
        }))
    }
}
