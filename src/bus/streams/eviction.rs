//! Making room in the router's own stream, by deleting the oldest events that every consumer is done with.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};

use super::floors::Floors;
use crate::bus::nats::api::Deletion;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names::token;
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::quota::bytes_by_account::stored_size;
use crate::stripe::account_id::AccountId;

/// How full a limit must be for eviction to begin, and how full it leaves it, in tenths.
const BEGIN_AT: u64 = 8;
const END_AT: u64 = 7;
/// The most messages that are chosen by one reading of the consumers' floors.
const STRETCH: u64 = 20_000;
const DELETES_AT_ONCE: usize = 32;
/// After a refusal that freed nothing, the next ones do not try for this many times as long as that took.
const REST: u32 = 4;

pub struct Eviction {
    /// None where `NATS_STREAM` names a stream, which is never ours to change.
    stream: Option<String>,
    marks: Arc<Store>,
    searched: Mutex<Searched>,
    /// When the last eviction for a refused event ended, and until when the next must wait.
    after_refusal: Mutex<Option<(Instant, Instant)>>,
    /// How many more bytes this process may store before the limits should be looked at again.
    bytes_until_due: AtomicU64,
    due: Notify,
    is_half_full: AtomicBool,
}

/// Up to which sequence each subject has nothing left to evict, so that a backlog is not read again and again.
#[derive(Default)]
struct Searched {
    created: String,
    by_subject: HashMap<String, u64>,
    /// By subject and account, the first message that was passed over because it was still pending.
    passed: BTreeMap<(String, AccountId), u64>,
}

/// Stored for each subject: those of its messages up to `seq` that are gone were delivered.
#[derive(Serialize, Deserialize)]
struct Mark {
    /// Tells the stream from an earlier one of its name.
    created: String,
    seq: u64,
}

fn mark_key(subject: &str) -> String {
    format!("evicted.{}", token(subject))
}

fn excess((used, limit): (u64, u64)) -> u64 {
    if used > limit / 10 * BEGIN_AT { used - limit / 10 * END_AT } else { 0 }
}

impl Eviction {
    pub(in crate::bus) fn new(stream: Option<String>, marks: Arc<Store>) -> Self {
        Self {
            stream,
            marks,
            searched: Mutex::default(),
            after_refusal: Mutex::default(),
            bytes_until_due: AtomicU64::new(0),
            due: Notify::new(),
            is_half_full: AtomicBool::new(false),
        }
    }

    pub(in crate::bus) fn note_stored(&self, bytes: u64) {
        let left = self.bytes_until_due.load(Relaxed).saturating_sub(bytes);
        self.bytes_until_due.store(left, Relaxed);
        if left == 0 {
            self.due.notify_one();
        }
    }

    /// Whether an event that is stored now may well be evicted before it expires.
    pub(in crate::bus) fn is_likely(&self) -> bool {
        self.is_half_full.load(Relaxed)
    }

    /// Returns when [`Self::make_room`] should not wait for its time.
    pub async fn due(&self) {
        self.due.notified().await;
    }

    /// Evicts if the stream, or the storage that it lies in, is nearly full. Gives the bytes freed.
    pub async fn make_room(
        &self,
        storage: impl Future<Output = Result<Option<(u64, u64)>, BusError>>,
    ) -> Result<u64, BusError> {
        self.bytes_until_due.store(u64::MAX, Relaxed);
        let Some(info) = self.stream_info().await? else { return Ok(0) };
        let of_stream = info.limit("max_bytes").map(|limit| (info.state.bytes, limit));
        let limits = Vec::from_iter(of_stream.into_iter().chain(storage.await?));
        let smallest = limits.iter().map(|(_, limit)| *limit).min();
        self.bytes_until_due.store(smallest.map_or(u64::MAX, |limit| limit / 32), Relaxed);
        self.is_half_full.store(limits.iter().any(|(used, limit)| *used > limit / 2), Relaxed);
        self.evict(limits.into_iter().map(excess).max().unwrap_or(0)).await
    }

    async fn stream_info(&self) -> Result<Option<StreamInfo>, BusError> {
        let Some(name) = &self.stream else { return Ok(None) };
        self.marks.api.stream(name).await
    }

    pub(in crate::bus) fn applies_to(&self, stream: &str) -> bool {
        self.stream.as_deref() == Some(stream)
    }

    /// For an event that NATS has refused for lack of room. True if it is worth another try.
    pub(in crate::bus) async fn evict_for_refused(&self, bytes: u64) -> bool {
        let refused = Instant::now();
        self.due.notify_one();
        let mut last = self.after_refusal.lock().await;
        match *last {
            Some((ended, rest_until)) if rest_until > ended && rest_until > refused => return false,
            Some((ended, _)) if ended > refused => return true,
            _ => {}
        }
        let began = Instant::now();
        let has_freed = self.evict(bytes).await.is_ok_and(|freed| freed > 0);
        let ended = Instant::now();
        *last = Some((ended, if has_freed { ended } else { ended + (ended - began) * REST }));
        has_freed
    }

    /// Whether a message that is missing from the stream was evicted, and so was delivered.
    pub(in crate::bus) async fn was_evicted(&self, stream: &str, subject: &str, seq: u64) -> bool {
        if !self.applies_to(stream) {
            return false;
        }
        match self.marks.get_json::<Mark>(&mark_key(subject)).await {
            Ok(Some((_, mark))) if seq <= mark.seq => {
                self.stream_info().await.is_ok_and(|info| info.is_some_and(|info| info.created == mark.created))
            }
            _ => false,
        }
    }

    /// Frees `bytes` if it can, and gives how many it did. Any number of processes may do so at once.
    async fn evict(&self, bytes: u64) -> Result<u64, BusError> {
        let mut freed = 0;
        while freed < bytes {
            let Some(more) = self.evict_stretch(bytes - freed).await? else { break };
            freed += more;
        }
        Ok(freed)
    }

    /// None if there is nothing more to search.
    async fn evict_stretch(&self, bytes: u64) -> Result<Option<u64>, BusError> {
        let mut searched = self.searched.lock().await;
        let Some(info) = self.stream_info().await? else { return Ok(None) };
        let floors = Floors::read(&self.marks, &info).await?;
        if searched.created != info.created {
            *searched = Searched { created: info.created.clone(), ..Searched::default() };
        }
        let Searched { by_subject, passed, .. } = &mut *searched;
        for ((subject, _), seq) in
            passed.extract_if(.., |(subject, account), seq| *seq <= floors.done_for(subject, account))
        {
            by_subject.entry(subject).and_modify(|after| *after = (*after).min(seq - 1));
        }
        // Each subject's span of sequences that its consumers are done with, and that has not been searched.
        let span = |subject| {
            let after = by_subject.get(subject).copied().unwrap_or(0);
            (subject, after, floors.reached(subject).min(info.state.last_seq))
        };
        let spans: Vec<(&str, u64, u64)> = info.subjects().map(span).filter(|(_, after, done)| after < done).collect();
        let Some(after) = spans.iter().map(|(_, after, _)| *after).min() else { return Ok(None) };
        let last = spans.iter().map(|(_, _, done)| *done).max().unwrap_or(0);

        let mut scan = Scan::new(&self.marks.api, &info).between(after + 1, last).headers_only();
        let mut chosen: BTreeMap<String, Vec<u64>> = BTreeMap::new();
        let mut freed = 0;
        let mut reached = after;
        for _ in 0..STRETCH {
            let Some(record) = scan.next().await? else {
                reached = last;
                break;
            };
            reached = record.seq;
            let account = RoutedHeaders::read(&record.headers).account;
            if record.seq <= floors.done_for(&record.subject, &account) {
                freed += stored_size(&record);
                chosen.entry(record.subject).or_default().push(record.seq);
            } else if record.seq <= floors.reached(&record.subject) {
                let first = passed.entry((record.subject, account)).or_insert(record.seq);
                *first = record.seq.min(*first);
            }
            if freed >= bytes {
                break;
            }
        }
        for (subject, seqs) in &chosen {
            let are_oldest = seqs.last().is_some_and(|last| *last <= floors.done(subject));
            self.delete(&info, subject, seqs, are_oldest && floors.may_purge(subject)).await?;
        }
        for (subject, after, done) in spans {
            by_subject.insert(subject.into(), after.max(done.min(reached)));
        }
        Ok(Some(freed))
    }

    /// `seqs` are in order. With `may_purge`, the subject has no other message before them.
    async fn delete(&self, info: &StreamInfo, subject: &str, seqs: &[u64], may_purge: bool) -> Result<(), BusError> {
        let Some(&last) = seqs.last() else { return Ok(()) };
        let stream = info.name();
        if may_purge {
            self.marks.api.purge(stream, Some(subject), last + 1).await?;
        } else {
            for some in seqs.chunks(DELETES_AT_ONCE) {
                try_join_all(some.iter().map(|seq| self.marks.api.delete(stream, *seq, Deletion::Mark))).await?;
            }
        }
        // It comes last, as it needs room too. Without it a repeat of these events is stored again, which loses nothing.
        let old = self.marks.get_json::<Mark>(&mark_key(subject)).await.ok().flatten();
        let old = old.filter(|(_, mark)| mark.created == info.created).map_or(0, |(_, mark)| mark.seq);
        let mark = Mark { created: info.created.clone(), seq: last.max(old) };
        let _ = self.marks.put_json(&mark_key(subject), &mark).await;
        Ok(())
    }
}
