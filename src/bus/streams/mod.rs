//! Which stream holds each route's subject, and publishing into it.

pub mod acked;
pub mod eviction;
pub mod floors;
pub mod mixed_versions;
pub mod modes;
pub mod own_stream;
pub mod renaming;
pub mod repeat;
pub mod subject_stream;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use async_nats::header::{NATS_EXPECTED_STREAM, NATS_MESSAGE_ID};
use bytes::Bytes;
use serde_json::json;
use tokio::sync::Mutex;

use super::nats::api::{Ack, Api, Record};
use super::nats::error::{BusError, StreamFault, code, unless_denied};
use super::nats::headers::{Marks, RoutedHeaders};
use super::nats::locate::{covered, uncovered_by};
use super::nats::refused_size::RefusedSize;
use super::nats::scan::Scan;
use super::nats::store::{Role, Store};
use super::nats::stream_info::StreamInfo;
use crate::config::nats::NatsSettings;
use crate::telemetry::metrics;
use acked::Acked;
use eviction::Eviction;
use own_stream::{Extension, SlowExtension};
use renaming::Renamings;
use subject_stream::SubjectStream;

/// About what NATS stores with an event, beside its body.
const OVERHEAD_BYTES: u64 = 256;
/// Other events can take the room that was made for one.
const EVICTION_TRIES: u32 = 8;
/// How long a failed look-up stands, so that a flood of events does not repeat it.
const RETRY_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Memory {
    warned: HashSet<String>,
    failed: HashMap<String, (Instant, BusError)>,
    extension: SlowExtension,
}

pub struct Streams {
    pub(in crate::bus) api: Api,
    pub(in crate::bus) settings: NatsSettings,
    /// The messages that this process has stored with a record in the ledger.
    pub acked: Acked,
    role: Role,
    own: String,
    by_subject: ArcSwap<HashMap<String, Arc<SubjectStream>>>,
    memory: Mutex<Memory>,
    renamings: Renamings,
    pub eviction: Eviction,
    pub(in crate::bus) refused: RefusedSize,
}

impl Streams {
    pub(in crate::bus) fn new(api: Api, settings: &NatsSettings, role: Role, state: Arc<Store>) -> Self {
        let own = own_stream::name(settings);
        Self {
            eviction: Eviction::new(settings.stream.is_none().then(|| own.clone()), state),
            api,
            own,
            settings: settings.clone(),
            acked: Acked::default(),
            role,
            by_subject: ArcSwap::default(),
            memory: Mutex::default(),
            renamings: Renamings::default(),
            refused: RefusedSize::default(),
        }
    }

    /// Stores a message that the ledger does not list.
    pub async fn publish(
        &self,
        subject: &str,
        message_id: &str,
        routing: &RoutedHeaders,
        body: &Bytes,
    ) -> Result<Ack, BusError> {
        self.send(subject, message_id, routing, body, Marks::default()).await
    }

    pub(in crate::bus) async fn send(
        &self,
        subject: &str,
        message_id: &str,
        routing: &RoutedHeaders,
        body: &Bytes,
        marks: Marks,
    ) -> Result<Ack, BusError> {
        self.api.check_disk()?;
        let started = Instant::now();
        let size = body.len() as u64 + OVERHEAD_BYTES;
        let mut tries = 0;
        loop {
            let target = self.stream_of(subject).await?;
            let mut headers = routing.write();
            headers.insert(NATS_MESSAGE_ID, message_id);
            marks.write(&mut headers, &self.settings.namespace);
            if !target.is_checked {
                headers.insert(NATS_EXPECTED_STREAM, &*target.stream);
            }
            tries += 1;
            match self.api.publish(subject, headers, body.clone()).await {
                Ok(ack) if self.settings.stream.as_ref().is_some_and(|named| *named != ack.stream) => {
                    self.by_subject.store(Arc::default());
                    return Err(StreamFault::Elsewhere { subject: subject.into(), stream: ack.stream }.into());
                }
                Ok(ack) => {
                    self.refused.set(0);
                    self.eviction.note_stored(size);
                    self.renamings.check(&self.api, subject, &ack);
                    if marks.recorded && !ack.duplicate {
                        self.acked.add(&ack.stream, ack.seq);
                    }
                    metrics::get().publish_seconds.observe(started.elapsed().as_secs_f64());
                    return Ok(ack);
                }
                // The stream was deleted, or has lost the subject.
                Err(BusError::NoResponders) if tries == 1 => self.by_subject.store(Arc::default()),
                Err(error) if error.is(&[code::SAME_ID_IN_FLIGHT]) && tries < 100 => {
                    tokio::time::sleep(Duration::from_millis(20)).await
                }
                Err(error) if error.is_out_of_room() => {
                    if tries > EVICTION_TRIES
                        || !self.eviction.applies_to(&target.stream)
                        || !Box::pin(self.eviction.evict_for_refused(size)).await
                    {
                        self.refused.set(size);
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The other subject under which NATS has stored this process's last message for `subject`.
    pub fn renamed_to(&self, subject: &str) -> Option<String> {
        self.renamings.of(subject)
    }

    /// Fails if no stream holds the subject, and none can be made to.
    pub async fn check(&self, subject: &str) -> Result<(), BusError> {
        self.stream_of(subject).await.map(drop)
    }

    fn known(&self, subject: &str) -> Option<Arc<SubjectStream>> {
        self.by_subject.load().get(subject).cloned()
    }

    pub(in crate::bus) async fn stream_of(&self, subject: &str) -> Result<Arc<SubjectStream>, BusError> {
        match self.known(subject) {
            Some(target) => Ok(target),
            // Boxed, so that every publish does not carry the state of this rare step.
            None => Box::pin(self.find_stream(subject)).await,
        }
    }

    /// The name of the stream that the router creates.
    pub fn own(&self) -> &str {
        &self.own
    }

    /// Whether no router with another namespace has used this NATS account, as far as we may see.
    pub async fn is_only_deployment(&self) -> Result<bool, BusError> {
        let own = format!("{}-state", self.settings.namespace);
        let names = self.api.stream_names("*._internal.state.*".into()).await;
        unless_denied(names.map(|names| names.iter().all(|name| *name == own || !name.ends_with("-state"))))
    }

    /// The streams that this process publishes to, and its own.
    pub fn in_use(&self) -> BTreeSet<String> {
        let by_subject = self.by_subject.load();
        let names: BTreeSet<&String> = by_subject.values().map(|target| &target.stream).collect();
        names.into_iter().chain(self.settings.stream.is_none().then_some(&self.own)).cloned().collect()
    }

    async fn find_stream(&self, subject: &str) -> Result<Arc<SubjectStream>, BusError> {
        self.api.connected()?;
        let mut memory = self.memory.lock().await;
        memory.failed.retain(|_, (when, _)| when.elapsed() < RETRY_AFTER);
        let failed = || memory.failed.get(subject).map(|(_, error)| Err(error.clone()));
        if let Some(result) = self.known(subject).map(Ok).or_else(failed) {
            return result;
        }
        let uncovered = match self.settings.stream {
            Some(_) => StreamFault::NotCovered(subject.into()),
            None => StreamFault::StillAdding { subject: subject.into(), stream: self.own.clone() },
        };
        let found = self.place(&[subject], &mut memory).await.and_then(|_| self.known(subject).ok_or(uncovered.into()));
        found.inspect_err(|error| drop(memory.failed.insert(subject.to_owned(), (Instant::now(), error.clone()))))
    }

    /// Makes sure that each subject has a stream, as far as we may, and returns those streams as they are now.
    pub async fn cover(&self, subjects: &[&str]) -> Result<Vec<StreamInfo>, BusError> {
        self.place(subjects, &mut *self.memory.lock().await).await
    }

    async fn place(&self, subjects: &[&str], memory: &mut Memory) -> Result<Vec<StreamInfo>, BusError> {
        let streams = match &self.settings.stream {
            Some(name) => match self.api.stream(name).await {
                Ok(Some(info)) => vec![info],
                Ok(None) => {
                    self.by_subject.store(Arc::default());
                    return Err(StreamFault::NamedIsMissing(name.clone()).into());
                }
                Err(BusError::Denied(_)) => {
                    memory
                        .warn(name, "this user may not read its settings, so they are unchecked, and so is its health");
                    let target = Arc::new(SubjectStream { stream: name.clone(), ..SubjectStream::default() });
                    self.remember(subjects.iter().map(|subject| (*subject, Some(target.clone()))));
                    return Ok(Vec::new());
                }
                Err(error) => return Err(error),
            },
            None => self.find_or_create(subjects, memory).await?,
        };
        let mut by_subject: HashMap<&str, Option<Arc<SubjectStream>>> =
            subjects.iter().map(|subject| (*subject, None)).collect();
        for info in &streams {
            let target = Arc::new(SubjectStream::of(info));
            covered(info, subjects).for_each(|subject| drop(by_subject.insert(subject, Some(target.clone()))));
            info.weaknesses(&self.api.server_version()).iter().for_each(|weakness| memory.warn(info.name(), weakness));
        }
        if let Some(stream) = &self.settings.stream {
            for (subject, _) in by_subject.iter().filter(|(_, target)| target.is_none()) {
                memory.warn(stream, &format!("it does not cover {subject}, so events for that route get 500"));
            }
        }
        self.remember(by_subject.into_iter());
        Ok(streams)
    }

    fn remember<'s>(&self, found: impl Iterator<Item = (&'s str, Option<Arc<SubjectStream>>)>) {
        let mut by_subject = HashMap::clone(&self.by_subject.load());
        for (subject, target) in found {
            match target {
                Some(target) => by_subject.insert(subject.to_owned(), target),
                None => by_subject.remove(subject),
            };
        }
        self.by_subject.store(Arc::new(by_subject));
    }

    async fn find_or_create(&self, subjects: &[&str], memory: &mut Memory) -> Result<Vec<StreamInfo>, BusError> {
        let by_subject = self.by_subject.load_full();
        let names: BTreeSet<&str> =
            subjects.iter().filter_map(|subject| Some(&*by_subject.get(*subject)?.stream)).collect();
        let mut streams = Vec::new();
        for name in names {
            streams.extend(self.api.stream(name).await?);
        }
        if uncovered_by(&streams, subjects).is_empty() {
            return Ok(streams);
        }
        streams = self.api.streams_for(&self.own, subjects).await?;
        let missing = uncovered_by(&streams, subjects);
        let own = streams.iter().position(|info| info.name() == self.own).map(|position| streams.swap_remove(position));
        streams.extend(self.extend_own(own, missing, memory).await?);
        streams.retain(|info| covered(info, subjects).next().is_some());
        Ok(streams)
    }

    async fn extend_own(
        &self,
        own: Option<StreamInfo>,
        missing: Vec<&str>,
        memory: &mut Memory,
    ) -> Result<Option<StreamInfo>, BusError> {
        let mut info = match own {
            Some(info) if missing.is_empty() => info,
            None if missing.is_empty() => return Ok(None),
            own => {
                let subjects = missing.into_iter().map(Into::into).collect();
                let extension = Extension { settings: self.settings.clone(), stream: own.clone(), subjects };
                if extension.is_slow() && self.role == Role::Router {
                    memory.extension.start(extension, &self.api).await?;
                    let creating = || StreamFault::StillCreating(self.own.clone()).into();
                    return own.map(Some).ok_or_else(creating);
                }
                extension.run(self.api.clone()).await?
            }
        };
        if self.role == Role::Router {
            // Lowering the limit below what is stored would make NATS delete the oldest events.
            let max_bytes = self.settings.stream_max_bytes.filter(|max| *max >= info.state.bytes);
            if max_bytes != self.settings.stream_max_bytes {
                memory.warn(&self.own, "STREAM_MAX_BYTES is not applied: the stream already holds more");
            }
            let changes = json!({"max_bytes": max_bytes, "num_replicas": self.settings.replicas});
            match self.api.update_stream(&info, &changes).await {
                Ok(updated) => info = updated,
                Err(error) => {
                    memory.warn(&self.own, &format!("STREAM_MAX_BYTES and NATS_REPLICAS are not applied: {error}"))
                }
            }
        }
        Ok(Some(info))
    }

    pub async fn info(&self, stream: &str) -> Result<Option<StreamInfo>, BusError> {
        self.api.stream(stream).await
    }

    /// The first message at or after `seq` on a subject that `filter` covers.
    pub async fn next_record(&self, stream: &str, filter: &str, seq: u64) -> Result<Option<Record>, BusError> {
        self.api.next_record(stream, filter, seq).await
    }

    pub async fn record(&self, stream: &str, seq: u64) -> Result<Option<Record>, BusError> {
        self.api.record(stream, &json!({"seq": seq})).await
    }

    /// Reads everything that the stream held when `info` was taken.
    pub fn scan(&self, info: &StreamInfo) -> Scan {
        Scan::new(&self.api, info)
    }

    /// The stream that holds `subject`. Changes nothing.
    pub async fn locate(&self, subject: &str) -> Result<Option<StreamInfo>, BusError> {
        Ok(self.holding(&[subject]).await?.into_iter().find(|info| info.covers(subject)))
    }

    /// Every stream that may hold events of ours: our own, and those that cover one of `subjects`.
    pub async fn holding(&self, subjects: &[&str]) -> Result<Vec<StreamInfo>, BusError> {
        if let Some(name) = &self.settings.stream {
            return Ok(self.api.stream(name).await?.into_iter().collect());
        }
        self.api.streams_for(&self.own, subjects).await
    }
}

impl Memory {
    fn warn(&mut self, stream: &str, problem: &str) {
        if self.warned.insert(format!("{stream} {problem}")) {
            tracing::warn!(stream, "stream {stream}: {problem}");
        }
    }
}
